//! Gives a transfer's listings to their sinks, whatever carries the blocks.

use std::time::Duration;

use crate::files::sink::{Authority, Opener, Order, Sink, SinkError, Unpacker};
use crate::session::Delivery;
use crate::transfer::without_log;
use crate::wire::control::bounded;
use crate::wire::receipt::Receipt;

/// How often a sink that gets no blocks is given the time.
pub(super) const TICK: Duration = Duration::from_millis(200);

/// A transfer, as the thread that writes it sees it.
pub(crate) trait Inlet {
    /// The next block, if one comes within `limit`. Whatever else comes goes straight to `sink`.
    fn next(
        &self,
        limit: Duration,
        sink: Option<&mut dyn Sink>,
    ) -> Result<Option<Delivery>, SinkError>;

    fn open(&self, order: Order) -> Result<Box<dyn Sink>, SinkError>;

    /// Waits until what has come may count, and tells whether the two ends have compared it.
    fn await_verdict(&self) -> Result<bool, SinkError>;

    /// Ends the transfer, and returns why. If it had ended, that reason stands, since it is what stopped the sink.
    fn fail(&self, error: SinkError) -> String;
}

/// Takes a whole transfer, and returns once the data is on disk.
pub(crate) fn take_transfer(inlet: &impl Inlet, authority: &Authority) -> Receipt {
    let order = match read_order(inlet, authority) {
        Ok(order) if order.options.deletes_first => order,
        order => return take_listing(inlet, order),
    };
    // The second listing meets most of the same trouble, and tells of it.
    let first = without_log(|| take_listing(inlet, Ok(order.only_deleting())));
    let second = first.failure.is_none().then(|| {
        let order = read_order(inlet, authority);
        take_listing(inlet, order.map(|it| it.after_deleting(first.deleted_entries)))
    });
    let is_told = |notice: &&String| second.as_ref().is_some_and(|it| it.notices.contains(notice));
    first.notices.iter().filter(|it| !is_told(it)).for_each(|notice| tracing::warn!("{notice}"));
    match second {
        Some(second) => second.after(first),
        None => first,
    }
}

fn read_order(inlet: &impl Inlet, authority: &Authority) -> Result<Order, SinkError> {
    let mut opener = Opener::default();
    while !opener.is_done() {
        if let Some(block) = inlet.next(TICK, None)? {
            opener.take(block)?;
        }
    }
    opener.into_order(authority.clone())
}

/// Takes all from an opening to its end.
fn take_listing(inlet: &impl Inlet, order: Result<Order, SinkError>) -> Receipt {
    let is_last = order.as_ref().is_ok_and(|it| !it.options.deletes_first);
    let (unpacker, mut sink) = match order.and_then(|it| Ok((Unpacker::new(&it), inlet.open(it)?)))
    {
        Ok(opened) => opened,
        Err(error) => return Receipt::failed(&inlet.fail(error)),
    };
    let mut drained = drain(inlet, unpacker, &mut *sink);
    if is_last {
        drained = drained.and_then(|()| sink.conclude(inlet.await_verdict()?));
    }
    let (failure, receipt) = (drained.err().map(|error| inlet.fail(error)), sink.finish());
    Receipt { failure: failure.as_deref().or(receipt.failure.as_deref()).map(bounded), ..receipt }
}

fn drain(inlet: &impl Inlet, mut unpacker: Unpacker, sink: &mut dyn Sink) -> Result<(), SinkError> {
    loop {
        if let Some(block) = inlet.next(TICK, Some(sink))?
            && unpacker.unpack(block, sink)?
        {
            return Ok(());
        }
        sink.tick()?;
    }
}
