//! What one end knows about each path, apart from the blocks on it.

use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::error::{SessionError, describe_refusal};
use super::limits::MAX_ROUND_TRIP;
use crate::code::{Params, PathSet};
use crate::wire::frame::Refuse;

/// Why a path has no stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outage {
    Down(String),
    /// The other end closed the stream, and the connection stands.
    Ended(String),
    /// A key was refused.
    Refused(String),
    /// The path sent something that is not a frame, which no honest one does.
    Garbled(String),
}

impl Outage {
    fn text(&self) -> &str {
        let (Self::Down(text) | Self::Ended(text) | Self::Refused(text) | Self::Garbled(text)) =
            self;
        text
    }
}

/// "path 2" or "paths 1, 3".
pub(crate) fn name_paths(paths: PathSet) -> String {
    format!("path{} {paths}", if paths.len() == 1 { "" } else { "s" })
}

pub(super) struct Paths {
    params: Params,
    /// The session is bonded at T = 0, so any one path is enough for it.
    pub is_one_enough: bool,
    each: Vec<PathState>,
}

#[derive(Clone, Default)]
pub(super) struct PathState {
    /// Since when the path has had its present stream.
    pub up_since: Option<Instant>,
    /// Whether this end has sent its first frame on that stream.
    pub is_greeted: bool,
    /// What last went wrong, until the other end is heard on this path again.
    pub trouble: Option<Outage>,
    pub refusal: Option<Refuse>,
    pub is_heard: bool,
    /// When anything last came on the path.
    pub heard_at: Option<Instant>,
    /// The longest frame that fits one of the path's datagrams, if it has datagrams.
    pub datagram_room: Option<usize>,
    /// Whether the handshake's answer has ever come on this path.
    pub has_answered: bool,
    /// The handshake's answer on the path's present stream.
    pub answer: Option<Bytes>,
    /// The round trip of the nearest hop, and what the delay of the handshake's answer shows of the further hops.
    pub hop_round_trip: Option<Duration>,
    pub answer_delay: Duration,
    /// Whether this stream has had its answer. A repeated answer must not lengthen `answer_delay`.
    pub is_timed: bool,
    /// Lies that no inbound flow has counted.
    pub lies: u64,
}

impl PathState {
    pub fn round_trip(&self) -> Option<Duration> {
        Some(self.hop_round_trip?.max(self.answer_delay).min(MAX_ROUND_TRIP))
    }
}

impl Paths {
    pub fn new(params: Params, is_bonded: bool) -> Self {
        let is_one_enough = is_bonded && params.tolerate() == 0;
        Self { params, is_one_enough, each: vec![PathState::default(); params.paths()] }
    }

    pub fn iter(&self) -> impl Iterator<Item = &PathState> {
        self.each.iter()
    }

    pub fn with(&self, test: impl Fn(&PathState) -> bool) -> PathSet {
        (0..self.each.len()).filter(|&path| test(&self.each[path])).collect()
    }

    /// The round trip within which enough of `paths` answer. No T paths can lengthen it.
    pub fn quorum_round_trip(&self, paths: PathSet) -> Duration {
        let mut times: Vec<_> = paths.iter().map(|path| self.each[path].round_trip()).collect();
        times.sort_unstable();
        match self.is_one_enough {
            true => times.into_iter().flatten().next(),
            false => times.get(self.params.quorum() - 1).copied().flatten(),
        }
        .unwrap_or_default()
    }

    /// Whether bad news from `paths` ends the session. Of more than T paths at least one is honest, but where
    /// one path is enough, every other path must have failed too.
    pub fn are_decisive(&self, paths: PathSet) -> bool {
        let hopeful = self.with(|path| path.trouble.is_none() && path.refusal.is_none()) - paths;
        paths.len() > self.params.tolerate() && (!self.is_one_enough || hopeful.is_empty())
    }

    /// The refusal that ends the session, if there is one.
    pub fn refusal(&self) -> Option<SessionError> {
        let are_many = |paths: &PathSet| self.are_decisive(*paths);
        let mut refusals = self.each.iter().filter_map(|path| path.refusal);
        if let Some(refusal) =
            refusals.find(|&it| are_many(&self.with(|path| path.refusal == Some(it))))
        {
            return Some(SessionError::Refused(refusal));
        }
        let refused = self.with(|path| matches!(path.trouble, Some(Outage::Refused(_))));
        are_many(&refused)
            .then(|| SessionError::KeysRefused(self.describe(refused, false).join("; ")))
    }

    /// What is wrong with each of `paths`, as the end that dials sees it.
    pub fn describe(&self, paths: PathSet, is_dialling: bool) -> Vec<String> {
        // The other end answers no path until T + 1 have reached it.
        let sound = self.with(|path| path.up_since.is_some() && path.trouble.is_none());
        let are_too_few = is_dialling && sound.len() <= self.params.tolerate();
        let describe = |number: usize| {
            let path = &self.each[number];
            let why = match (path.refusal, &path.trouble) {
                (Some(refusal), _) => describe_refusal(refusal),
                (_, Some(outage)) => outage.text().to_owned(),
                _ if path.up_since.is_none() => "no answer yet".to_owned(),
                _ if are_too_few => "connected, and waiting for the other paths".to_owned(),
                _ if !path.is_heard => "connected, but nothing comes back".to_owned(),
                _ => return None,
            };
            Some(format!("path {}: {why}", number + 1))
        };
        paths.iter().filter_map(describe).collect()
    }

    /// Why each path that has no stream has none, as the end that accepts sees it.
    pub fn describe_absent(&self) -> Vec<String> {
        let absent = (1..).zip(&self.each).filter(|(_, path)| path.up_since.is_none());
        let describe = |(number, path): (usize, &PathState)| {
            let why = path.trouble.as_ref().map_or("it has not connected", Outage::text);
            format!("path {number}: {why}")
        };
        absent.map(describe).collect()
    }
}

impl Index<usize> for Paths {
    type Output = PathState;

    fn index(&self, path: usize) -> &PathState {
        &self.each[path]
    }
}

impl IndexMut<usize> for Paths {
    fn index_mut(&mut self, path: usize) -> &mut PathState {
        &mut self.each[path]
    }
}
