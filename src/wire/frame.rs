//! The frames on a path's stream. No frame names its path: the key that it came through does.

use bytes::{Buf, BufMut, Bytes};

use super::{Malformed, VERSION};
use crate::code::Params;
use crate::code::plan::PACKET_TARGET;

const MAGIC: &[u8; 4] = b"vpec";
const SERIAL_BYTES: usize = 6;
/// What a frame adds to its packet.
pub(crate) const PACKET_HEAD: usize = 10 + SERIAL_BYTES;

/// The longest first frame. Nothing longer is read before the peer has shown the secret.
pub(crate) const MAX_FIRST_FRAME: usize = 1 << 10;

/// The longest frame from an end that sends no packets.
pub(crate) const MAX_CONTROL_FRAME: usize = 65 << 10;

/// The longest packet of round 0: its target size, with room for carries and the header.
pub(crate) const MAX_PACKET: usize = PACKET_TARGET + PACKET_TARGET / 4;

/// The longest frame of all. A repair is longer than the packet that it replaces.
pub(crate) fn max_frame(params: Params) -> usize {
    MAX_PACKET * params.quorum() / (params.quorum() - params.tolerate()) + PACKET_HEAD + 6
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    /// Starts every stream of a transfer. `rejoin` says that the handshake is already done.
    Open {
        version: u16,
        rejoin: bool,
        hello: Bytes,
    },
    /// The receiver's half of the handshake.
    Accept(Bytes),
    /// The receiver will not use this stream. Nothing authenticates a refusal.
    Refuse(Refuse),
    /// Starts a stream that only shows the path to be up, and is echoed. Elsewhere it is ignored.
    Probe,
    /// This end needs the spare path that the frame comes on, and asks the other end to use that path too.
    Call,
    /// A control message, numbered and sealed once for all paths.
    Control {
        number: u64,
        sealed: Bytes,
    },
    Packet(PacketFrame),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refuse {
    /// The receiver speaks only this version.
    Version(u16),
    /// The hello was not made with a secret that belongs with this path's key.
    Secret,
    /// The receiver has no such transfer, most likely because it restarted.
    Forgotten,
    /// The hello was made with the right secret, and its terms cannot be read.
    Terms,
}

/// What a block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    /// Bulk, in the code that the sender chose.
    Data,
    /// Short, and never in doubt: records of files, or a tunnel's prompt messages.
    Metadata,
    /// Datagrams. Each channel numbers these blocks by itself.
    Live,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PacketFrame {
    pub block: u64,
    pub kind: Kind,
    /// 0 at first, and one more for each repair.
    pub round: u8,
    /// The number of a piece or a live packet among those sent on its path, and otherwise 0.
    pub serial: u64,
    /// The packet. A parsed frame has it in one piece.
    pub chunks: Vec<Bytes>,
}

impl PacketFrame {
    /// The packet in one piece, copied only where it has several.
    pub fn packet(&self) -> Bytes {
        match &self.chunks[..] {
            [whole] => whole.clone(),
            pieces => pieces.concat().into(),
        }
    }
}

impl Frame {
    pub fn open(rejoin: bool, hello: Bytes) -> Self {
        Self::Open { version: VERSION, rejoin, hello }
    }

    pub fn is_live(&self) -> bool {
        matches!(self, Self::Packet(PacketFrame { kind: Kind::Live, .. }))
    }

    /// The frame's bytes in pieces, without the length that precedes them on a stream.
    pub fn encode(self) -> Vec<Bytes> {
        let mut head = Vec::with_capacity(16);
        let mut chunks = vec![Bytes::new()];
        match self {
            Self::Open { version, rejoin, hello } => {
                head.put_u8(0);
                head.put_slice(MAGIC);
                head.put_u16_le(version);
                head.put_u8(rejoin.into());
                chunks.push(hello);
            }
            Self::Refuse(Refuse::Version(version)) => {
                head.put_slice(&[1, 0]);
                head.put_u16_le(version);
            }
            Self::Refuse(Refuse::Secret) => head.put_slice(&[1, 1]),
            Self::Refuse(Refuse::Forgotten) => head.put_slice(&[1, 2]),
            Self::Refuse(Refuse::Terms) => head.put_slice(&[1, 3]),
            Self::Accept(answer) => {
                head.put_u8(2);
                chunks.push(answer);
            }
            Self::Probe => head.put_u8(3),
            Self::Call => head.put_u8(8),
            Self::Control { number, sealed } => {
                head.put_u8(4);
                head.put_u64_le(number);
                chunks.push(sealed);
            }
            Self::Packet(packet) => {
                head.put_u8(match packet.kind {
                    Kind::Data => 5,
                    Kind::Metadata => 6,
                    Kind::Live => 7,
                });
                head.put_u64_le(packet.block);
                head.put_u8(packet.round);
                head.put_uint_le(packet.serial, SERIAL_BYTES);
                chunks.extend(packet.chunks);
            }
        }
        chunks[0] = head.into();
        chunks
    }

    pub fn parse(bytes: Bytes) -> Result<Self, Malformed> {
        Self::read(bytes).ok_or(Malformed("frame"))
    }

    fn read(mut bytes: Bytes) -> Option<Self> {
        Some(match bytes.try_get_u8().ok()? {
            0 if bytes.starts_with(MAGIC) => {
                bytes.advance(MAGIC.len());
                let version = bytes.try_get_u16_le().ok()?;
                // Only the version is common to all versions, so the rest may be missing.
                let rejoin = bytes.try_get_u8().is_ok_and(|flag| flag != 0);
                Self::Open { version, rejoin, hello: bytes }
            }
            1 => Self::Refuse(match bytes.try_get_u8().ok()? {
                0 => Refuse::Version(bytes.try_get_u16_le().ok()?),
                1 => Refuse::Secret,
                2 => Refuse::Forgotten,
                3 => Refuse::Terms,
                _ => return None,
            }),
            2 => Self::Accept(bytes),
            3 => Self::Probe,
            4 => Self::Control { number: bytes.try_get_u64_le().ok()?, sealed: bytes },
            tag @ 5..=7 => Self::Packet(PacketFrame {
                kind: [Kind::Data, Kind::Metadata, Kind::Live][usize::from(tag - 5)],
                block: bytes.try_get_u64_le().ok()?,
                round: bytes.try_get_u8().ok()?,
                serial: bytes.try_get_uint_le(SERIAL_BYTES).ok()?,
                chunks: vec![bytes],
            }),
            8 => Self::Call,
            _ => return None,
        })
    }
}
