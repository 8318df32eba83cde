//! Where a read puts its stripes.

use std::io;

use tokio::sync::mpsc;

use super::error::StoreError;
use super::report::Moved;

/// Takes whole stripes in order, and passes on the bytes that are wanted of them.
pub(super) struct Sink<'a> {
    pub output: &'a mpsc::Sender<Vec<u8>>,
    pub progress: &'a (dyn Fn(u64, u64) + Sync),
    /// The bytes before the first that is wanted, and how many are wanted.
    pub skip: usize,
    pub len: u64,
    pub moved: Moved,
}

impl Sink<'_> {
    pub async fn take(&mut self, mut stripe: Vec<u8>) -> Result<(), StoreError> {
        stripe.drain(..std::mem::take(&mut self.skip).min(stripe.len()));
        stripe.truncate((self.len - self.moved.bytes).min(stripe.len() as u64) as usize);
        self.moved.bytes += stripe.len() as u64;
        (self.progress)(self.moved.bytes, self.len);
        let sent = self.output.send(stripe).await;
        sent.map_err(|_| StoreError::Output(io::ErrorKind::BrokenPipe.into()))
    }
}
