//! The thread that writes one transfer to its destination.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::claims::Claims;
use super::folders;
use super::hooks;
use super::transfers::{Transfer, Transfers};
use crate::files::Stopped;
use crate::files::sink::{
    Authority, Mapped, Opener, Order, Replier, Sink, SinkError, StreamOut, StreamSink,
    Surroundings, Unpacker, open_folder,
};
use crate::runtime::Driver;
use crate::session::{Event, SessionError, Standing};
use crate::sync::Lock;
use crate::sys::{Admission, Blocking, real_path, standard_output, sync_stream};
use crate::transfer::socket::{Outgoing, SocketAddress};
use crate::transfer::{Files, without_log};
use crate::wire::control::bounded;
use crate::wire::frame::Kind;
use crate::wire::receipt::Receipt;

/// How often a sink that gets no blocks is given the time.
const TICK: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(crate) enum Destination {
    Folder(PathBuf),
    Stdout,
    Connect(SocketAddress),
    /// Every transfer is turned down, for this reason.
    Nowhere(String),
}

impl Destination {
    pub(super) fn objection(&self) -> Option<String> {
        if let Self::Nowhere(why) = self { Some(why.clone()) } else { None }
    }
}

pub(super) struct Output {
    pub transfers: Arc<Transfers>,
    pub destination: Destination,
    /// No transfer will follow.
    pub is_last: bool,
    pub map: Option<PathBuf>,
    pub share_with_group: bool,
    pub authority: Authority,
    pub written: AtomicU64,
    pub newest_file: Arc<Mutex<Option<String>>>,
}

impl Output {
    pub fn write(&self, transfer: &Arc<Transfer>) -> Receipt {
        let _admission = match self.wait_for_admission(transfer) {
            Ok(admission) => admission,
            Err(why) => return Receipt::failed(&why.to_string()),
        };
        let order = match self.read_order(&transfer.driver) {
            Ok(order) if order.options.deletes_first => {
                // The second listing meets most of the same trouble, and tells of it.
                let first = without_log(|| self.take_listing(transfer, Ok(order.only_deleting())));
                if first.failure.is_some() {
                    return first;
                }
                let order = self
                    .read_order(&transfer.driver)
                    .map(|it| it.after_deleting(first.deleted_entries));
                return self.take_listing(transfer, order).after(first);
            }
            order => order,
        };
        self.take_listing(transfer, order)
    }

    /// Takes all from an opening to its end.
    fn take_listing(&self, transfer: &Arc<Transfer>, order: Result<Order, SinkError>) -> Receipt {
        let explain = |error: SinkError| {
            // If the session has ended, its reason stands, since that is what stopped the sink.
            transfer.driver.fail(SessionError::Aborted(error.to_string()));
            bounded(&transfer.why_ended())
        };
        let is_last = order.as_ref().is_ok_and(|it| !it.options.deletes_first);
        let opened =
            order.and_then(|order| Ok((Unpacker::new(&order), self.open(transfer, order)?)));
        let (unpacker, mut sink) = match opened {
            Ok(opened) => opened,
            Err(error) => return Receipt::failed(&explain(error)),
        };
        let mut drained = self.drain(&transfer.driver, unpacker, &mut *sink);
        if is_last {
            drained = drained.and_then(|()| await_comparison(&transfer.driver, &mut *sink));
        }
        let (failure, receipt) = (drained.err().map(explain), sink.finish());
        Receipt { failure: failure.or(receipt.failure.as_deref().map(bounded)), ..receipt }
    }

    /// Under a low limit on open files, transfers into a folder take turns.
    fn wait_for_admission(&self, transfer: &Transfer) -> Result<Option<Admission>, SinkError> {
        while let Destination::Folder(_) = self.destination {
            if let Some(admission) = Admission::ask() {
                return Ok(Some(admission));
            }
            self.transfers.supersede_silent(transfer);
            if transfer.driver.block(TICK, Event::Ended, |_, _| ()).is_some() {
                let why = transfer.why_ended();
                return Err(SinkError::Abandoned(format!(
                    "{why}; it was waiting, as the receiver's limit on open files is low"
                )));
            }
        }
        Ok(None)
    }

    /// Reads the transfer's opening.
    fn read_order(&self, driver: &Driver<Files>) -> Result<Order, SinkError> {
        let mut opener = Opener::default();
        while !opener.is_done() {
            let next = driver.block(Duration::MAX, Event::BlockToRead, |it, _| it.poll_delivery());
            opener.take(next.flatten().ok_or(SinkError::Stopped)?)?;
        }
        opener.into_order(self.authority.clone())
    }

    fn drain(
        &self,
        driver: &Driver<Files>,
        mut unpacker: Unpacker,
        sink: &mut dyn Sink,
    ) -> Result<(), SinkError> {
        loop {
            if let Some(next) = driver.block(TICK, Event::BlockToRead, |it, _| it.poll_delivery()) {
                let block = next.ok_or(SinkError::Stopped)?;
                if driver.look(|session| session.tally().protection.was_lowered) {
                    sink.distrust();
                }
                if block.kind == Kind::Data {
                    self.written.fetch_add(block.bytes.len() as u64, Ordering::Relaxed);
                }
                if unpacker.unpack(block, sink)? {
                    return Ok(());
                }
            }
            sink.tick()?;
        }
    }

    fn open(&self, transfer: &Arc<Transfer>, order: Order) -> Result<Box<dyn Sink>, SinkError> {
        let replier = replier(transfer.driver.clone());
        let map = self.map.as_ref().filter(|_| !order.options.dry_run);
        let sink: Box<dyn Sink> = match &self.destination {
            Destination::Folder(out) => {
                let Transfer { config, account, .. } = &**transfer;
                let is_invited = config.invited_folders.contains(&account.folder);
                let open = || open_folder(out, order, self.surroundings(out, transfer, replier));
                if is_invited { Claims::open(out, &account.folder, open) } else { open() }?
            }
            _ if order.needs_folder() => {
                let why =
                    "this receiver hands on a stream; send without --to, --dry-run and --delete";
                return Err(SinkError::Abandoned(why.to_owned()));
            }
            Destination::Stdout => {
                let stdout = standard_output().map(File::from).map(Blocking);
                stream_sink(stdout, "standard output".to_owned(), replier)?
            }
            Destination::Connect(address) => {
                let driver = transfer.driver.clone();
                let is_stopped = Box::new(move || driver.has(Event::Ended));
                let out = Outgoing::connect(address, self.is_last, is_stopped);
                stream_sink(out, address.to_string(), replier)?
            }
            Destination::Nowhere(why) => return Err(SinkError::Abandoned(why.clone())),
        };
        match map {
            Some(path) => Ok(Box::new(Mapped::new(sink, path.clone())?)),
            None => Ok(sink),
        }
    }

    fn surroundings(&self, out: &Path, transfer: &Arc<Transfer>, replier: Replier) -> Surroundings {
        let (Transfer { config, account, driver, .. }, hooks) =
            (&**transfer, &self.transfers.hooks);
        let (transfers, contender) = (self.transfers.clone(), transfer.clone());
        let (newest_file, session) = (self.newest_file.clone(), driver.clone());
        let own_files =
            config.own_files.iter().cloned().chain(folders::record_in(out, &config.senders));
        let (folder, mut other_folders) = folders::of(account, &config.senders, out);
        other_folders.extend(config.former_folders.iter().filter(|it| **it != folder).cloned());
        let claims = Claims::read(out);
        other_folders.retain(|it| !config.invited_folders.contains(it) || !claims.is_occupied(it));
        let own_files = own_files.chain(config.invited_folders.first().map(|_| claims.record()));
        let real = |folder: &PathBuf| real_path(&out.join(folder));
        let quota =
            |limit| transfers.quota(real(&folder), other_folders.iter().map(real).collect(), limit);
        Surroundings {
            quota: account.quota.map(quota),
            folder,
            other_folders,
            replier,
            own_files: own_files.chain(hooks::files_of(&config.on_complete)).collect(),
            share_with_group: self.share_with_group,
            is_stopped: Some(Box::new(move || session.has(Event::Ended))),
            on_contention: Box::new(move || transfers.supersede_silent(&contender)),
            on_begin: Box::new(move |shown| *newest_file.locked() = Some(shown)),
            on_complete: hooks.caller(config.on_complete.clone().into(), account.name.clone()),
        }
    }
}

/// After a lowered quorum the receipt waits until the ends have compared what they took, if they can.
fn await_comparison(driver: &Driver<Files>, sink: &mut dyn Sink) -> Result<(), SinkError> {
    match driver.block(Duration::MAX, Event::Compared, |session, _| session.standing()) {
        Some(Standing::Sound | Standing::Lowered) => sink.conclude(false),
        Some(Standing::Agreed) => sink.conclude(true),
        Some(Standing::Comparing | Standing::AtOdds) | None => Err(SinkError::Stopped),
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

fn replier(driver: Arc<Driver<Files>>) -> Replier {
    Box::new(move |mut replies| {
        let sent = driver.block(Duration::MAX, Event::RoomForNote, |session, _| {
            session.ending().is_none().then(|| session.send_note(std::mem::take(&mut replies)))
        });
        sent.flatten().ok_or(Stopped)
    })
}

impl StreamOut for Blocking<File> {
    fn complete(&mut self) -> io::Result<()> {
        sync_stream(&self.0, Path::new("standard output"))
    }
}
