//! Finds a version of an object, and reads stripes of it.

use std::ops::Range;

use super::NodeClient;
use crate::store::error::StoreError;
use crate::store::packet::Decoded;
use crate::store::reader::{Plan, Reader};
use crate::store::record::{Name, Object, Record};
use crate::store::report::{Blame, Found};
use crate::store::sink::Sink;

impl NodeClient {
    pub(in crate::store) async fn find(
        &self,
        name: &Name,
        version: Option<u64>,
    ) -> Result<Option<Found>, StoreError> {
        let survey = self.cluster.lookup(self.keys.id(name), 0).await?;
        self.settle(&survey).await;
        let is_wanted =
            |it: &Object| it.id == survey.id && version.is_none_or(|v| v == it.version());
        let current = survey.record.as_ref().and_then(Record::object).filter(is_wanted);
        if current.is_some() || version.is_none() {
            let (holders, blame) = (survey.holders, survey.blame());
            return Ok(current.map(|object| Found { object, holders, blame }));
        }
        let mut earlier = self.cluster.earlier(survey.id[0]).await?.into_iter();
        let found = earlier.find(|it| is_wanted(&it.object));
        Ok(found.map(|it| Found {
            object: it.object,
            holders: it.holders,
            blame: Blame::default(),
        }))
    }

    pub(in crate::store) async fn read(
        &self,
        found: &Found,
        stripes: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<(), StoreError> {
        let keys = self.keys.clone();
        let open = move |decoded: Decoded<'_>| Ok(decoded.open(&keys));
        let reader = Reader::new(&self.cluster, (found.object, found.holders), Plan::Read, open);
        let mut reader = reader.starting_at(stripes.start).ending_before(stripes.end);
        while let Some(data) = reader.next().await? {
            sink.take(data).await?;
        }
        sink.moved.wire_bytes += reader.wire_bytes;
        sink.moved.blame |= reader.blame;
        Ok(())
    }
}
