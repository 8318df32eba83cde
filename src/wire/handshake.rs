//! The Noise handshake that turns the shared secret into fresh keys for one transfer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use snow::{Builder, HandshakeState};

use super::blocks::BlockKeys;
use super::control::ControlCipher;
use super::frame::{MAX_FIRST_FRAME, Refuse};
use super::{Malformed, Secret, serialize};
use crate::code::{Params, PathSet};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const HAS_PATTERN: &str = "the pattern is fixed and its parts are built in";
const PROLOGUE: &[u8] = b"vpec wire 2";

/// What protects file contents. Metadata always has both the cipher and the fingerprint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Mode {
    /// The cipher and the fingerprint.
    Default,
    /// Neither: the paper's code alone.
    Pure,
    /// The fingerprint alone, so that a drill's attacker can choose the bytes that enter the code.
    Unciphered,
}

/// What the sender asks for. It holds for the whole transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub paths: u8,
    pub tolerate: u8,
    pub mode: Mode,
    pub repair: bool,
    pub timeout: Duration,
    pub purpose: Purpose,
    /// Blocks go in pieces, each on one path, and the quorum may be lowered.
    pub is_bonded: bool,
    /// How long to wait for a late path, in place of the receiver's own choice.
    pub patience: Option<Duration>,
    pub spares: Spares,
}

/// The paths that are used only at need, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spares {
    /// These are used while the others are full, or too few work.
    pub overflow: u16,
    /// These are used while too few others work.
    pub backup: u16,
}

impl Spares {
    pub fn all(self) -> PathSet {
        PathSet(self.overflow | self.backup)
    }
}

/// What a session carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Files,
    /// Streams and live datagrams, both ways.
    Tunnel,
    /// Nothing: each path that carries the hello gets an answer at once, and no session begins.
    Ping,
    /// Blocks that the receiver only hashes. A metadata block ends them.
    Drill,
}

impl Terms {
    /// The terms of a coded transfer of files.
    pub fn new(params: Params, timeout: Duration) -> Self {
        Self {
            paths: params.paths() as u8,
            tolerate: params.tolerate() as u8,
            mode: Mode::Default,
            repair: true,
            timeout,
            purpose: Purpose::Files,
            is_bonded: false,
            patience: None,
            spares: Spares::default(),
        }
    }

    /// Whether a session is bonded, given whether the user has asked for that. At T = 0 there is no liar to code
    /// against, so a code would only tie the paths to the slowest.
    pub fn bonds(params: Params, mode: Mode, is_asked: bool) -> bool {
        is_asked || params.tolerate() == 0 && params.paths() > 1 && mode != Mode::Pure
    }

    /// How many paths must work for a session to start, and to have all its protection.
    pub fn paths_needed(params: Params, is_bonded: bool) -> usize {
        if is_bonded { params.tolerate() + 1 } else { params.quorum() }
    }

    pub fn tunnel(params: Params, timeout: Duration, asks_to_bond: bool) -> Self {
        let is_bonded = Self::bonds(params, Mode::Default, asks_to_bond);
        Self { purpose: Purpose::Tunnel, is_bonded, ..Self::new(params, timeout) }
    }

    pub fn is_ciphered(&self) -> bool {
        self.mode == Mode::Default
    }

    pub fn matches(&self, params: Params) -> bool {
        (self.paths.into(), self.tolerate.into()) == (params.paths(), params.tolerate())
    }
}

/// What the receiver grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    /// The sender may send the blocks below this.
    pub limit: u64,
    pub timeout: Duration,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Welcome {
    pub seed: [u8; 32],
    pub grant: Grant,
}

/// The keys of one transfer.
pub(crate) struct Keys {
    pub control: ControlCipher,
    /// Both flows number their blocks from 0, so each has keys of its own.
    pub forward: Arc<BlockKeys>,
    pub backward: Arc<BlockKeys>,
}

pub(super) fn builder(secret: &Secret) -> Result<Builder<'_>, snow::Error> {
    Builder::new(PATTERN.parse()?).prologue(PROLOGUE)?.psk(0, secret.expose())
}

pub(super) fn write(state: &mut HandshakeState, payload: &impl Serialize) -> Bytes {
    let payload = serialize(payload);
    let mut message = vec![0; payload.len() + 64];
    let len =
        state.write_message(&payload, &mut message).expect("it is our turn, and there is room");
    message.truncate(len);
    message.into()
}

fn read<T: for<'a> Deserialize<'a>>(
    state: &mut HandshakeState,
    message: &[u8],
) -> Result<T, Refuse> {
    let mut payload = [0; MAX_FIRST_FRAME];
    let len = state.read_message(message, &mut payload).map_err(|_| Refuse::Secret)?;
    postcard::from_bytes(&payload[..len]).map_err(|_| Refuse::Terms)
}

fn keys(state: HandshakeState, seed: [u8; 32], terms: &Terms) -> Keys {
    let root = Secret::from(*blake3::keyed_hash(&seed, state.get_handshake_hash()).as_bytes());
    let transport = state.into_stateless_transport_mode().expect("both messages have passed");
    Keys {
        control: ControlCipher::new(transport),
        forward: Arc::new(BlockKeys::new(&root, terms)),
        backward: Arc::new(BlockKeys::new(&root.derive("vpec 1 backward flow"), terms)),
    }
}

/// The sender's side, between its hello and the answer.
pub(crate) struct Initiator {
    state: Option<HandshakeState>,
    terms: Terms,
}

impl Initiator {
    pub fn start(secret: &Secret, terms: &Terms) -> (Self, Bytes) {
        let state = builder(secret).and_then(Builder::build_initiator);
        let mut state = state.expect(HAS_PATTERN);
        let hello = write(&mut state, terms);
        (Self { state: Some(state), terms: *terms }, hello)
    }

    /// Reads the receiver's answer. After a false answer, this can be called again with another.
    pub fn finish(&mut self, answer: &[u8]) -> Result<(Keys, Grant), Malformed> {
        let mut state = self.state.take().ok_or(Malformed("handshake"))?;
        match read(&mut state, answer) {
            Ok(Welcome { seed, grant }) => Ok((keys(state, seed, &self.terms), grant)),
            Err(_) => {
                self.state = Some(state);
                Err(Malformed("handshake"))
            }
        }
    }
}

/// The receiver's side. A hello can be a recording, so it proves nothing until a control message
/// arrives under the new keys.
pub(crate) struct Responder {
    state: HandshakeState,
    pub terms: Terms,
}

impl Responder {
    /// Reads a hello, if it was made with `secret`.
    pub fn read(secret: &Secret, hello: &[u8]) -> Result<Self, Refuse> {
        let mut state = builder(secret).and_then(Builder::build_responder).expect(HAS_PATTERN);
        let terms = read(&mut state, hello)?;
        Ok(Self { state, terms })
    }

    pub fn accept(mut self, grant: Grant) -> (Keys, Bytes) {
        let seed = super::random_bytes();
        let answer = write(&mut self.state, &Welcome { seed, grant });
        (keys(self.state, seed, &self.terms), answer)
    }
}
