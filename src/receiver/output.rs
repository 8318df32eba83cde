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
use super::inlet::{Inlet, TICK, take_transfer};
use super::transfers::{Transfer, Transfers};
use crate::files::Stopped;
use crate::files::sink::{
    Authority, Mapped, Order, Replier, Sink, SinkError, StreamOut, StreamSink, Surroundings,
    open_folder,
};
use crate::runtime::Driver;
use crate::session::{Delivery, Event, SessionError, Standing};
use crate::sync::Lock;
use crate::sys::{Admission, Blocking, real_path, standard_output, sync_stream};
use crate::transfer::Files;
use crate::transfer::socket::{Outgoing, SocketAddress};
use crate::wire::frame::Kind;
use crate::wire::receipt::Receipt;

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
        take_transfer(&SessionInlet { output: self, transfer }, &self.authority)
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
            Destination::Stdout => stdout_sink(replier)?,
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

struct SessionInlet<'a> {
    output: &'a Output,
    transfer: &'a Arc<Transfer>,
}

impl Inlet for SessionInlet<'_> {
    fn next(
        &self,
        limit: Duration,
        sink: Option<&mut dyn Sink>,
    ) -> Result<Option<Delivery>, SinkError> {
        let driver = &self.transfer.driver;
        let Some(next) = driver.block(limit, Event::BlockToRead, |it, _| it.poll_delivery()) else {
            return Ok(None);
        };
        let block = next.ok_or(SinkError::Stopped)?;
        if let Some(sink) = sink.filter(|_| driver.look(|it| it.tally().protection.was_lowered)) {
            sink.distrust();
        }
        if block.kind == Kind::Data {
            self.output.written.fetch_add(block.bytes.len() as u64, Ordering::Relaxed);
        }
        Ok(Some(block))
    }

    fn open(&self, order: Order) -> Result<Box<dyn Sink>, SinkError> {
        self.output.open(self.transfer, order)
    }

    /// After a lowered quorum the ends compare what they took, if they can.
    fn await_verdict(&self) -> Result<bool, SinkError> {
        match self.transfer.driver.block(Duration::MAX, Event::Compared, |it, _| it.standing()) {
            Some(Standing::Sound | Standing::Lowered) => Ok(false),
            Some(Standing::Agreed) => Ok(true),
            Some(Standing::Comparing | Standing::AtOdds) | None => Err(SinkError::Stopped),
        }
    }

    fn fail(&self, error: SinkError) -> String {
        self.transfer.driver.fail(SessionError::Aborted(error.to_string()));
        self.transfer.why_ended()
    }
}

pub(crate) fn stdout_sink(replier: Replier) -> Result<Box<dyn Sink>, SinkError> {
    let stdout = standard_output().map(File::from).map(Blocking);
    stream_sink(stdout, "standard output".to_owned(), replier)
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
