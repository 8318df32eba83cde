//! What comes and goes on each path's stream.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Session;
use crate::session::handshake::Handshake;
use crate::session::paths::Outage;
use crate::session::{Application, Carriage, SessionError, Standing};
use crate::wire::control::{Farewell, Flow};
use crate::wire::frame::{Frame, MAX_CONTROL_FRAME, max_frame};

impl<A: Application> Session<A> {
    /// The longest frame that an honest path can bring.
    pub fn frame_limit(&self) -> usize {
        let gets_blocks = A::CARRIAGE == Carriage::Messages || !self.handshake.has_dialled();
        if gets_blocks { max_frame(self.params) } else { MAX_CONTROL_FRAME }
    }

    /// A new stream carries `path`. Whatever was in the old one may have been lost.
    pub fn stream_up(&mut self, path: usize, now: Instant) {
        let state = &mut self.paths[path];
        (state.up_since, state.is_greeted, state.is_heard) = (Some(now), false, false);
        (state.is_timed, state.heard_at) = (false, Some(now).filter(|_| state.trouble.is_none()));
        self.outbound.iter_mut().for_each(|flow| flow.on_stream(path, now));
        self.inbound.iter_mut().for_each(|flow| flow.on_stream(path, now));
    }

    pub fn stream_down(&mut self, path: usize, outage: Outage) {
        if matches!(outage, Outage::Garbled(_)) {
            self.note_lie(path, self.now);
        }
        self.outbound.iter_mut().for_each(|flow| flow.on_stream_down(path, self.now));
        // A receiver that waits in vain for the other paths closes the stream of a sound path.
        let is_sound = self.cipher.is_none() && matches!(outage, Outage::Ended(_));
        let state = &mut self.paths[path];
        (state.up_since, state.trouble) = (None, Some(outage).filter(|_| !is_sound));
        state.answer = None;
        self.count_refusals();
    }

    /// The shortest round trip so far of the hop at this end of `path`.
    pub fn set_round_trip(&mut self, path: usize, time: Duration) {
        self.paths[path].hop_round_trip = Some(time);
        if let (Some(inbound), Some(whole)) = (&mut self.inbound, self.paths[path].round_trip()) {
            inbound.set_round_trip(path, whole);
        }
    }

    /// Notes that a frame that is slow to arrive has grown by `bytes`. `bytes` is 0 if data came that is held
    /// up behind a lost packet.
    pub fn on_part(&mut self, path: usize, bytes: usize, now: Instant) {
        self.paths[path].heard_at = Some(now);
        self.inbound.iter_mut().for_each(|flow| flow.on_part(path, bytes, now));
    }

    /// A packet of `bytes` took `time` to arrive, from its first byte.
    pub fn on_carried(&mut self, path: usize, bytes: usize, time: Duration) {
        self.inbound.iter_mut().for_each(|flow| flow.on_carried(path, bytes, time));
    }

    pub fn on_frame(&mut self, path: usize, frame: Frame, now: Instant) {
        let is_honest = match frame {
            Frame::Packet(packet) => {
                self.inbound.as_mut().is_some_and(|flow| flow.on_packet(path, &packet, now))
            }
            Frame::Control { number, sealed } => self.on_control(path, number, sealed, now),
            Frame::Accept(answer) => self.on_answer(path, answer, now),
            Frame::Refuse(refusal) => {
                self.paths[path].refusal = Some(refusal);
                self.count_refusals();
                self.handshake.has_dialled()
            }
            Frame::Probe => true,
            Frame::Call => {
                self.roster.on_call(path, now);
                true
            }
            Frame::Open { .. } => false,
        };
        match is_honest {
            true if self.paths[path].refusal.is_none() => self.paths[path].heard_at = Some(now),
            true => {}
            false => self.note_lie(path, now),
        }
    }

    pub fn note_lie(&mut self, path: usize, now: Instant) {
        match &mut self.inbound {
            Some(inbound) => inbound.note_lie(path, now),
            None => self.paths[path].lies += 1,
        }
    }

    fn count_refusals(&mut self) {
        if let Some(error) = self.paths.refusal().filter(|_| self.handshake.has_dialled()) {
            self.fail(error);
        }
    }

    /// Returns whether an honest path could have carried this answer.
    fn on_answer(&mut self, path: usize, answer: Bytes, now: Instant) -> bool {
        let state = &mut self.paths[path];
        let up_since = state.up_since.unwrap_or(now);
        (state.has_answered, state.answer) = (true, Some(answer.clone()));
        let is_first = !std::mem::replace(&mut state.is_timed, true);
        if is_first && matches!(self.handshake, Handshake::Answered { .. }) {
            // A relay dials its next hop first, so an answer can take two round trips.
            state.answer_delay = (now - up_since.max(self.began)) / 2;
        }
        let settled = self.handshake.on_answer(path, answer);
        // A receiver that restarts during the handshake answers again, and a liar can cast the last
        // vote for its first answer.
        if let Handshake::Answered { answer: taken, .. } = &self.handshake {
            let differing = self.paths.with(|it| it.answer.as_ref().is_some_and(|it| it != taken));
            if self.paths.are_decisive(differing) {
                self.fail(SessionError::FORGOTTEN);
                return true;
            }
        }
        let Ok(settled) = settled else { return false };
        if let Some((keys, grant)) = settled {
            // Of the T + 1 paths that have answered, the one that came up last has waited least.
            let answered = self.paths.iter().filter(|path| path.has_answered);
            let asked = answered.filter_map(|path| path.up_since).max().unwrap_or(now);
            self.begin_flows(keys, grant, now - asked, now);
        }
        true
    }

    /// Returns whether an honest path could have carried this control message.
    fn on_control(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        // A fast path can be ahead of the vote on the handshake. Statuses come again, and there
        // are no notes before the first block.
        let Some(cipher) = &self.cipher else { return true };
        let is_ours = (Flow::of_control(number) == Flow::Forward) == self.handshake.has_dialled();
        let ending =
            match (&mut self.outbound, &mut self.inbound) {
                (Some(flow), _) if is_ours => flow
                    .on_control(cipher, path, number, sealed, now)
                    .map(|()| match flow.is_deceived {
                        true => Some(Err(SessionError::Deceived)),
                        false => flow.peer.receipt.clone().map(Ok),
                    }),
                (_, Some(flow)) if !is_ours => {
                    flow.on_control(cipher, path, number, sealed, now).map(|is_believed| {
                        if is_believed {
                            self.conductor.on_status(flow.peer.tempo, now);
                        }
                        if flow.standing() == Standing::AtOdds {
                            return Some(Err(SessionError::Deceived));
                        }
                        // The end that accepts says its last word in a receipt.
                        let farewell =
                            flow.peer.farewell.clone().filter(|_| !self.handshake.has_dialled());
                        farewell.map(|farewell| match farewell {
                            Farewell::Done => Err(SessionError::Closed),
                            Farewell::Abort(why) => Err(SessionError::PeerAborted(why)),
                        })
                    })
                }
                _ => return false,
            };
        let Ok(ending) = ending else { return false };
        let state = &mut self.paths[path];
        (state.trouble, state.refusal, state.is_heard) = (None, None, true);
        ending.into_iter().for_each(|ending| self.end(ending));
        true
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        if !std::mem::replace(&mut self.paths[path].is_greeted, true) {
            return Some(self.handshake.greeting());
        }
        if self.roster.take_call(path) {
            return Some(Frame::Call);
        }
        let control = self.inbound.as_mut().and_then(|flow| flow.poll_frame(path));
        control.or_else(|| self.outbound.as_mut()?.poll_frame(path))
    }
}
