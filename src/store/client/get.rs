//! Reads an object. Only bytes that the client's key has authenticated reach the output.

use std::io::Write;

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::{Client, Moved};
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::joined;
use crate::store::reader::{Decoded, Plan, Reader};
use crate::store::record::{Name, Object, Record};
use crate::store::survey::Survey;

/// How often to start again because a `put` replaced the object before its first stripe arrived.
const RESTARTS: usize = 8;

impl Client {
    /// Writes the object `name` to `output`. `progress` gets the bytes so far and the size.
    pub async fn get(
        &self,
        name: &Name,
        mut output: impl Write + Send + 'static,
        progress: impl Fn(u64, u64),
    ) -> Result<Moved, StoreError> {
        let (sender, mut stripes) = mpsc::channel::<Vec<u8>>(2);
        let writer = spawn_blocking(move || {
            while let Some(data) = stripes.blocking_recv() {
                output.write_all(&data)?;
            }
            output.flush()
        });
        let outcome = self.read_latest(name, sender, progress).await;
        joined(writer.await).await.map_err(StoreError::Output)?;
        outcome
    }

    async fn read_latest(
        &self,
        name: &Name,
        output: mpsc::Sender<Vec<u8>>,
        progress: impl Fn(u64, u64),
    ) -> Result<Moved, StoreError> {
        let id = self.keys.id(name);
        let (mut survey, mut restarts) = (self.cluster.lookup(id, 0).await?, 0);
        loop {
            self.settle(&survey).await;
            let object = survey.record.as_ref().and_then(Record::object);
            let object = object.ok_or_else(|| StoreError::NotFound(name.clone()))?;
            let mut moved = Moved { blame: survey.blame(), ..Moved::default() };
            let Err(error) = self.read(&survey, object, &output, &mut moved, &progress).await
            else {
                return Ok(moved);
            };
            if moved.bytes > 0 || restarts == RESTARTS {
                return Err(error);
            }
            match self.cluster.lookup(id, 0).await {
                Ok(later) if later.record != survey.record => survey = later,
                _ => return Err(error),
            }
            restarts += 1;
        }
    }

    async fn read(
        &self,
        survey: &Survey,
        object: Object,
        output: &mpsc::Sender<Vec<u8>>,
        moved: &mut Moved,
        progress: &impl Fn(u64, u64),
    ) -> Result<(), StoreError> {
        let keys = self.keys.clone();
        let open = move |decoded: Decoded<'_>| match decoded.finding {
            Finding::Source(source) => Ok(decoded.place.open(&keys, source)),
            Finding::Certified(_) => Ok(None),
        };
        let mut reader = Reader::new(&self.cluster, (object, survey.holders), Plan::Read, open);
        while let Some(data) = reader.next().await? {
            moved.bytes += data.len() as u64;
            progress(moved.bytes, object.size);
            if output.send(data).await.is_err() {
                // The writer has failed, and its error is the one that is returned.
                break;
            }
        }
        moved.wire_bytes = reader.wire_bytes;
        moved.blame |= self.with_down(reader.blame);
        Ok(())
    }
}
