//! What `replay` remembers of one direction of one path.

use crate::wire::frame::{Frame, PacketFrame};

/// How many frames of the start of a transfer are kept.
const MAX_FRAMES: usize = 32;

#[derive(Default)]
pub(super) struct ReplayBuffer {
    transfer: u64,
    current: Vec<Frame>,
    /// The start of the transfer before this one.
    pub earlier: Vec<Frame>,
    pub last_packet: Option<PacketFrame>,
    pub last_control: Option<Frame>,
}

impl ReplayBuffer {
    /// Moves on to `transfer`, if it is a newer one.
    pub fn advance_to(&mut self, transfer: u64) {
        if transfer > self.transfer {
            *self =
                Self { transfer, earlier: std::mem::take(&mut self.current), ..Self::default() };
        }
    }

    pub fn push(&mut self, frame: &Frame) {
        if self.current.len() < MAX_FRAMES {
            self.current.push(frame.clone());
        }
        match frame {
            Frame::Packet(packet) => self.last_packet = Some(packet.clone()),
            Frame::Control { .. } => self.last_control = Some(frame.clone()),
            _ => {}
        }
    }
}
