//! What the paths that the adversary holds do to frames, in either direction.

use bytes::Bytes;

use super::schedule::Schedule;
use crate::code::header::Layout;
use crate::code::scheme::Segment;
use crate::code::{PathSet, SYMBOL_BYTES};
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::{Frame, Kind, MAX_PACKET, PacketFrame, Refuse};
use crate::wire::piece::{MAX_BONDED_BLOCK, PIECE_LEN, Piece};

/// A forged block is made of this byte.
pub(super) const FORGED_BYTE: u8 = 0x5a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attack {
    /// Changes one bit of a packet's header or of its first symbol.
    Flip,
    /// Sends another packet with the same inner products.
    Forge,
    /// Sends a valid packet of another block. Within the budget the adversary even has the keys.
    Substitute,
    Truncate,
    SwapKind,
    Drop,
    /// Drops the parts of blocks, and passes every status on.
    Withhold,
    Duplicate,
    /// Sends an earlier frame again, from this transfer or from one before a crash.
    Replay,
    /// Adds junk packets for many blocks and rounds.
    Flood,
    Garble,
    Refuse,
    /// Sends a false receipt or a false abort. Within the budget it is validly sealed.
    FalseEnd,
    /// Answers audits as the receiver would like, in place of the sender.
    FalseAnswers,
    /// Says, in place of the sender, that every block has been sent.
    FalselySent,
    /// Forges the bonded block that is to be made next.
    Foretell,
    /// While the quorum is lowered, forges one bonded block and answers every audit.
    Outlast,
}

impl Attack {
    pub const ALL: [Self; 12] = {
        use Attack::*;
        [
            Flip, Forge, Substitute, Truncate, SwapKind, Drop, Duplicate, Replay, Flood, Garble,
            Refuse, FalseEnd,
        ]
    };

    /// Whether the attack spoils nothing but the packet that it is given.
    pub fn is_on_one_packet(self) -> bool {
        matches!(
            self,
            Self::Flip | Self::Forge | Self::Substitute | Self::Truncate | Self::SwapKind
        )
    }
}

/// What an attacker who knows the end-to-end secret can make.
#[derive(Default)]
pub(super) struct Stolen<'a> {
    pub keys: Option<&'a BlockKeys>,
    pub false_end: Option<Frame>,
    pub false_answers: Option<Frame>,
    pub falsely_sent: Option<Frame>,
    /// The number of the next block that the end will make.
    pub next_block: u64,
    /// Whether the receiver's quorum is lowered now.
    pub is_lowered: bool,
}

pub(super) struct Adversary<'a> {
    schedule: &'a Schedule,
    rng: fastrand::Rng,
    recorded: Vec<Frame>,
    /// The one block that `Outlast` forges.
    forged_block: Option<u64>,
    pub meddled: PathSet,
}

impl<'a> Adversary<'a> {
    pub fn new(schedule: &'a Schedule) -> Self {
        Self {
            schedule,
            rng: fastrand::Rng::with_seed(!schedule.seed),
            recorded: Vec::new(),
            forged_block: None,
            meddled: PathSet::default(),
        }
    }

    fn holds(&self, path: usize, frame: &Frame) -> bool {
        let paths = self.schedule.links.len();
        match frame {
            Frame::Packet(packet) if self.schedule.roams => {
                // A live block's repeats are decoded with its first packets, so they share one T.
                let round = if frame.is_live() { 0 } else { usize::from(packet.round) };
                self.schedule.faulty.contains((path + packet.block as usize + round) % paths)
            }
            _ => !self.schedule.roams && self.schedule.faulty.contains(path),
        }
    }

    /// The frames that `path` delivers in place of `frame`.
    pub fn pass(&mut self, path: usize, frame: Frame, stolen: Stolen<'_>) -> Vec<Frame> {
        if !self.holds(path, &frame) || self.rng.f64() >= self.schedule.zeal {
            return vec![frame];
        }
        let Some(&attack) = self.rng.choice(&self.schedule.attacks) else { return vec![frame] };
        self.meddled.insert(path);
        self.recorded.push(frame.clone());
        match (attack, frame) {
            (Attack::FalseAnswers, frame @ Frame::Control { .. }) => {
                vec![stolen.false_answers.unwrap_or(frame)]
            }
            (Attack::FalselySent, frame) => {
                [frame].into_iter().chain(stolen.falsely_sent).collect()
            }
            (Attack::Foretell, frame) => {
                let forged = stolen.keys.map(|keys| self.forge_piece(keys, stolen.next_block, 0));
                [frame].into_iter().chain(forged).collect()
            }
            (Attack::Outlast, frame) if stolen.is_lowered => vec![self.outlast(frame, stolen)],
            (attack, Frame::Packet(packet))
                if self.schedule.bond && (attack.is_on_one_packet() || attack == Attack::Flood) =>
            {
                self.spoil_piece(attack, packet)
            }
            (Attack::Drop, _) | (Attack::Withhold, Frame::Packet(_)) => Vec::new(),
            (Attack::Duplicate, frame) => vec![frame.clone(), frame],
            (Attack::Replay, frame) => {
                vec![self.rng.choice(&self.recorded).unwrap().clone(), frame]
            }
            (Attack::Refuse, frame) => {
                let refusal = self
                    .rng
                    .choice([Refuse::Forgotten, Refuse::Secret, Refuse::Version(9)])
                    .unwrap();
                vec![Frame::Refuse(refusal), frame]
            }
            (Attack::FalseEnd, frame) => stolen.false_end.into_iter().chain([frame]).collect(),
            (Attack::Garble, Frame::Control { number, sealed }) => {
                vec![Frame::Control { number: number + 1, sealed }]
            }
            (Attack::Garble, Frame::Accept(answer)) => vec![Frame::Accept(answer.slice(1..))],
            (Attack::Flood, Frame::Packet(packet)) => self.flood(&packet),
            (attack, Frame::Packet(packet)) if attack.is_on_one_packet() => {
                vec![Frame::Packet(self.spoil(attack, path, packet, stolen.keys))]
            }
            (_, frame) => vec![frame],
        }
    }

    fn outlast(&mut self, frame: Frame, stolen: Stolen<'_>) -> Frame {
        match (frame, stolen.keys) {
            (Frame::Packet(packet), Some(keys))
                if packet.kind == Kind::Data
                    && *self.forged_block.get_or_insert(packet.block) == packet.block =>
            {
                self.forge_piece(keys, packet.block, packet.serial)
            }
            (frame @ Frame::Control { .. }, _) => stolen.false_answers.unwrap_or(frame),
            (frame, _) => frame,
        }
    }

    /// The only piece of a false block, with a true fingerprint.
    fn forge_piece(&self, keys: &BlockKeys, block: u64, serial: u64) -> Frame {
        let (kind, bytes) = (Kind::Data, vec![FORGED_BYTE; self.schedule.blocks[0].len()]);
        Frame::Packet(keys.frame(
            &keys.seal(self.schedule.code, block, kind, bytes),
            0,
            0,
            0,
            serial,
        ))
    }

    fn flood(&mut self, packet: &PacketFrame) -> Vec<Frame> {
        static JUNK: [u8; MAX_PACKET + 1] = [0; MAX_PACKET + 1];
        let blocks = (packet.block..packet.block + 24).chain([1 << 40, u64::MAX]);
        let junk = |block| {
            let chunks = vec![Bytes::from_static(&JUNK[self.rng.usize(..2)..])];
            Frame::Packet(PacketFrame {
                block,
                kind: Kind::Data,
                round: self.rng.u8(..4) / 3,
                serial: 0,
                chunks,
            })
        };
        blocks.map(junk).collect()
    }

    fn spoil_piece(&mut self, attack: Attack, mut frame: PacketFrame) -> Vec<Frame> {
        let (mut piece, mut kind) = (Piece::parse(frame.kind, frame.packet()).unwrap(), frame.kind);
        let (mut bytes, mut blocks) = (piece.bytes.to_vec(), frame.block..frame.block + 1);
        match attack {
            Attack::SwapKind => kind = if kind == Kind::Data { Kind::Metadata } else { Kind::Data },
            // The start of a longer block, of which no more will come.
            Attack::Substitute => {
                (piece.shape.len, piece.index, bytes) = (MAX_BONDED_BLOCK, 0, vec![0; PIECE_LEN])
            }
            Attack::Truncate if piece.shape.pieces() == 1 => {
                bytes.truncate(self.rng.usize(..=bytes.len()));
                piece.shape.len = bytes.len();
            }
            Attack::Flood => blocks.end += 24,
            _ if self.rng.u8(..8) == 0 => frame.serial = self.rng.u64(..) >> self.rng.u8(..64),
            _ => bytes.iter_mut().take(1).for_each(|byte| *byte ^= 1),
        }
        let chunks = Piece { bytes: bytes.into(), ..piece }.encode();
        blocks
            .map(|block| {
                Frame::Packet(PacketFrame {
                    block,
                    kind,
                    round: frame.round,
                    serial: frame.serial,
                    chunks: chunks.clone(),
                })
            })
            .collect()
    }

    fn spoil(
        &mut self,
        attack: Attack,
        path: usize,
        frame: PacketFrame,
        keys: Option<&BlockKeys>,
    ) -> PacketFrame {
        let (code, mut bytes) = (self.schedule.code, frame.packet().to_vec());
        let layout = Layout::parse(code.params(), &bytes).unwrap();
        match (attack, keys, &layout.segments[0]) {
            (Attack::SwapKind, ..) => {
                return PacketFrame {
                    kind: if frame.kind == Kind::Data { Kind::Metadata } else { Kind::Data },
                    ..frame
                };
            }
            (Attack::Truncate, ..) => bytes.truncate(self.rng.usize(..bytes.len())),
            (Attack::Substitute, Some(keys), _) => {
                bytes = keys
                    .seal(code, frame.block, frame.kind, vec![FORGED_BYTE; layout.source_len()])
                    .packets()[path]
                    .to_vec();
            }
            // Path p carries the first source row of layer p.
            (Attack::Forge, _, Segment::Linear(linear))
                if linear.layers > 1 && linear.symbols > 1 =>
            {
                bytes[layout.header_len() + linear.row_offset(path, path)..][..2 * SYMBOL_BYTES]
                    .rotate_left(SYMBOL_BYTES);
            }
            _ => {
                bytes[if self.rng.bool() {
                    layout.header_len()
                } else {
                    self.rng.usize(..layout.header_len())
                }] ^= 1
            }
        }
        PacketFrame { chunks: vec![bytes.into()], ..frame }
    }
}
