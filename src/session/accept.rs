//! Sorts new streams into sessions.
//!
//! Every stream of a session begins with the same hello. A stream is *held* until T + 1 paths have
//! carried its hello, since one of those is then honest. The session *begins*, and any later stream
//! with that hello *joins* it, until it is removed.
//!
//! To drive it, give each stream's first frame to [`Acceptor::on_open`], and do what that returns.
//! Call [`Acceptor::withdraw`] for a held stream that has closed, or has waited [`STRAY_TIMEOUT`].

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::paths::name_paths;
use crate::code::{Params, PathSet};
use crate::wire::frame::Refuse;
use crate::wire::handshake::{Grant, Purpose, Responder};
use crate::wire::{Secret, VERSION};

/// How long a stream may be outside any session.
pub(crate) const STRAY_TIMEOUT: Duration = Duration::from_secs(10);
/// A sender may have this many sessions even if others have taken every place.
const SURE_SESSIONS: usize = 4;

/// The caller's own handles for a `Stream` and a `Session` are kept here, and given back in an `Admission`.
pub(crate) struct Acceptor<Stream, Session> {
    params: Params,
    max_sessions: usize,
    held: HashMap<Bytes, Vec<Option<Stream>>>,
    /// Each session, and the secret that it was begun with.
    sessions: HashMap<Bytes, (Session, Secret)>,
    /// When each path last carried a new session's hello, good or bad.
    hellos_at: Vec<Option<Instant>>,
    /// Why the latest hello did not become an established session.
    pub last_trouble: String,
}

/// A stream's first frame, and the path that it came on.
pub(crate) struct Opening {
    pub path: usize,
    pub version: u16,
    pub rejoin: bool,
    pub hello: Bytes,
}

pub(crate) enum Admission<Stream, Session, Who> {
    /// Send this refusal on the stream, and close the stream.
    Refused(Refuse, Stream),
    /// Send this answer to a ping, and close the stream.
    Answered(Bytes, Stream),
    Held,
    Joins(Session, Stream),
    /// Answer with `responder`, and give the session these streams, each with its path.
    Begins {
        session: Session,
        who: Who,
        responder: Box<Responder>,
        streams: Vec<(usize, Stream)>,
    },
}

impl<Stream, Session: Clone + Default> Acceptor<Stream, Session> {
    pub fn new(params: Params, max_sessions: usize) -> Self {
        Self {
            params,
            max_sessions,
            held: HashMap::new(),
            sessions: HashMap::new(),
            hellos_at: vec![None; params.paths()],
            last_trouble: String::new(),
        }
    }

    /// `secrets` are the end-to-end secrets that may be used through this stream's key, each with its owner.
    pub fn on_open<'a, Who>(
        &mut self,
        Opening { path, version, rejoin, hello }: Opening,
        stream: Stream,
        secrets: impl IntoIterator<Item = (Who, &'a Secret)>,
        now: Instant,
    ) -> Admission<Stream, Session, Who> {
        if !rejoin {
            self.hellos_at[path] = Some(now);
        }
        let (who, secret, responder) = match identify(version, &hello, secrets) {
            Ok(sender) => sender,
            Err(refusal) => return Admission::Refused(self.refuse(path, refusal, version), stream),
        };
        if responder.terms.purpose == Purpose::Ping {
            let limit = responder.terms.matches(self.params).into();
            let (_, answer) = responder.accept(Grant { limit, timeout: STRAY_TIMEOUT });
            return Admission::Answered(answer, stream);
        }
        if let Some((session, _)) = self.sessions.get(&hello) {
            return Admission::Joins(session.clone(), stream);
        }
        if rejoin {
            return Admission::Refused(self.refuse(path, Refuse::Forgotten, version), stream);
        }
        let none = || (0..self.params.paths()).map(|_| None).collect();
        let streams = self.held.entry(hello.clone()).or_insert_with(none);
        streams[path] = Some(stream);
        let (paths, needed) = (PathSet::filled(streams), self.params.tolerate() + 1);
        let named = name_paths(paths);
        if paths.len() < needed {
            self.last_trouble =
                format!("only {named} carried the sender's hello, and {needed} paths must");
            return Admission::Held;
        }
        let own = self.sessions.values().filter(|(_, it)| it == secret);
        if self.sessions.len() >= self.max_sessions
            && own.count() >= SURE_SESSIONS.min(self.max_sessions)
        {
            self.last_trouble = format!("a sender waits, as {} are served", self.max_sessions);
            return Admission::Held;
        }
        self.last_trouble = format!("{named} carried a hello, but too few paths carried more");
        let held = self.held.remove(&hello).into_iter().flatten().enumerate();
        let streams = held.filter_map(|(path, stream)| Some((path, stream?))).collect();
        let session = Session::default();
        self.sessions.insert(hello, (session.clone(), secret.clone()));
        Admission::Begins { session, who, responder: responder.into(), streams }
    }

    fn refuse(&mut self, path: usize, refusal: Refuse, version: u16) -> Refuse {
        let why = match refusal {
            Refuse::Version(_) => format!(
                "it speaks wire version {version}, and this receiver speaks version {VERSION}"
            ),
            Refuse::Secret => "it does not have the end-to-end secret".to_owned(),
            Refuse::Terms => "its terms cannot be read; upgrade vpec here".to_owned(),
            Refuse::Forgotten => {
                "it tried to go on with a transfer that is not known here".to_owned()
            }
        };
        self.last_trouble = format!("refused a sender on path {}: {why}", path + 1);
        refusal
    }

    /// Drops the stream that is held for `path`, if `is_it`. Returns whether there was one.
    pub fn withdraw(
        &mut self,
        hello: &Bytes,
        path: usize,
        is_it: impl Fn(&Stream) -> bool,
    ) -> bool {
        let Some(streams) = self.held.get_mut(hello) else { return false };
        let was_held = streams[path].take_if(|stream| is_it(stream)).is_some();
        if PathSet::filled(streams).is_empty() {
            self.held.remove(hello);
        }
        was_held
    }

    pub fn remove(&mut self, hello: &Bytes) {
        self.sessions.remove(hello);
    }

    /// Whether a sender is there. Any T paths can send hellos at will, so it takes recent hellos on T + 1.
    pub fn has_caller(&self, now: Instant) -> bool {
        let recent = self.hellos_at.iter().flatten().filter(|&&at| now < at + STRAY_TIMEOUT);
        recent.count() > self.params.tolerate()
    }
}

fn identify<'a, Who>(
    version: u16,
    hello: &[u8],
    secrets: impl IntoIterator<Item = (Who, &'a Secret)>,
) -> Result<(Who, &'a Secret, Responder), Refuse> {
    if version != VERSION {
        return Err(Refuse::Version(VERSION));
    }
    let mut readings =
        secrets.into_iter().map(|(who, secret)| Ok((who, secret, Responder::read(secret, hello)?)));
    readings.find(|reading| !matches!(reading, Err(Refuse::Secret))).unwrap_or(Err(Refuse::Secret))
}
