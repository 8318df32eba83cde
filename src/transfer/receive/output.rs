//! The thread that writes one transfer to its destination.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::session::Session;
use super::{Context, Destination};
use crate::files::Stopped;
use crate::files::sink::{
    Mapped, Replier, Sink, SinkError, StreamOut, StreamSink, Surroundings, TreeSink, Unpacker,
};
use crate::session::Receiver;
use crate::sync::Lock;
use crate::sys::{Admission, Blocking, sync_stream};
use crate::transfer::driver::Driver;
use crate::transfer::socket::Outgoing;
use crate::wire::Capabilities;
use crate::wire::control::{Receipt, bounded};
use crate::wire::frame::Kind;

/// How often a sink that gets no blocks is given the time.
const TICK: Duration = Duration::from_millis(200);

pub(super) fn write(session: &Arc<Session>, context: &Arc<Context>) -> Receipt {
    let driver = &session.driver;
    let _admission = match wait_for_admission(session, context) {
        Ok(admission) => admission,
        Err(why) => return Receipt::failed(&why),
    };
    let mut sink = match open(session, context) {
        Ok(sink) => sink,
        Err(error) => return Receipt::failed(&error.to_string()),
    };
    let failure = drain(driver, context, &mut *sink).err().map(|error| {
        // The machine's reason comes first, since it is what stopped the sink.
        driver.update(|receiver, _| {
            receiver.stop(error.to_string());
            bounded(receiver.stopped().unwrap_or_default())
        })
    });
    let receipt = sink.finish();
    Receipt { failure: failure.or(receipt.failure.as_deref().map(bounded)), ..receipt }
}

/// Under a low limit on open files, transfers into a folder take turns.
fn wait_for_admission(session: &Session, context: &Context) -> Result<Option<Admission>, String> {
    while let Destination::Folder(_) = context.options.destination {
        if let Some(admission) = Admission::ask() {
            return Ok(Some(admission));
        }
        session.supersede_silent(context);
        if let Some(why) = session.driver.wait(TICK, |r| r.stopped().map(str::to_owned)) {
            return Err(format!(
                "{why}; it was waiting, as the receiver's limit on open files is low"
            ));
        }
    }
    Ok(None)
}

fn drain(
    driver: &Arc<Driver<Receiver>>,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<(), SinkError> {
    let mut unpacker = Unpacker::default();
    loop {
        if let Some(delivery) = driver.wait(TICK, Receiver::poll_delivery) {
            let block = delivery.map_err(|_| SinkError::Stopped)?;
            driver.update(|_, _| ());
            if block.kind == Kind::Data {
                context.progress.fetch_add(block.bytes.len() as u64, Ordering::Relaxed);
            }
            if unpacker.unpack(block, sink)? {
                return Ok(());
            }
        }
        sink.tick()?;
    }
}

fn open(session: &Arc<Session>, context: &Arc<Context>) -> Result<Box<dyn Sink>, SinkError> {
    let replier = replier(session.driver.clone());
    let sink: Box<dyn Sink> = match &context.options.destination {
        Destination::Folder(out) => {
            let (contender, shared) = (session.clone(), context.clone());
            let newest_file = context.newest_file.clone();
            let surroundings = Surroundings {
                folder: session.account().folder.clone(),
                replier,
                quota: session.policy.senders[session.sender].1.clone(),
                own_files: session.policy.own_files.clone(),
                share_with_group: context.options.share_with_group,
                knows_holes: session.capabilities.contains(Capabilities::ZERO_RUNS),
                on_contention: Box::new(move || contender.supersede_silent(&shared)),
                on_begin: Box::new(move |shown| *newest_file.locked() = Some(shown)),
                on_complete: context
                    .hooks
                    .caller(session.policy.on_complete.clone(), session.account().name.clone()),
            };
            Box::new(TreeSink::new(out, surroundings)?)
        }
        Destination::Stdout => {
            let stdout = io::stdout().as_fd().try_clone_to_owned().map(File::from).map(Blocking);
            stream_sink(stdout, "standard output".to_owned(), replier)?
        }
        Destination::Connect(address) => {
            let driver = session.driver.clone();
            let is_stopped = Box::new(move || driver.poll(|receiver| receiver.stopped().is_some()));
            let out = Outgoing::connect(address, context.options.once, is_stopped);
            stream_sink(out, address.to_string(), replier)?
        }
    };
    match &context.options.map {
        Some(path) => Ok(Box::new(Mapped::new(sink, path.clone())?)),
        None => Ok(sink),
    }
}

fn stream_sink(
    out: io::Result<impl StreamOut + 'static>,
    place: String,
    replier: Replier,
) -> Result<Box<dyn Sink>, SinkError> {
    let out = out.map_err(|source| SinkError::Io { place: format!("to {place}"), source })?;
    Ok(Box::new(StreamSink::new(Box::new(out), place, replier)))
}

fn replier(driver: Arc<Driver<Receiver>>) -> Replier {
    Box::new(move |replies| {
        let has_room = |r: &mut Receiver| {
            if r.stopped().is_some() { Some(false) } else { r.can_note().then_some(true) }
        };
        match driver.wait(Duration::MAX, has_room) {
            Some(true) => {
                driver.update(|receiver, _| receiver.note(replies));
                Ok(())
            }
            _ => Err(Stopped),
        }
    })
}

impl StreamOut for Blocking<File> {
    fn complete(&mut self) -> io::Result<()> {
        sync_stream(&self.0, Path::new("standard output"))
    }
}
