//! What only the simulation may see and do.

use super::*;
use crate::wire::control::{InboundMessage, InboundStatus, OutboundStatus};

impl<A: Application> Session<A> {
    /// The validly sealed last word that an attacker who has this end's keys could make.
    pub fn false_end(&self) -> Option<Frame> {
        let cipher = self.cipher.as_ref()?;
        let (number, sealed) = if self.handshake.has_dialled() {
            let farewell = Some(Farewell::Abort("false".to_owned()));
            cipher.seal_ahead(Flow::Forward, &OutboundStatus { farewell, ..Default::default() })
        } else {
            let receipt = Some(A::Receipt::default());
            let status = InboundStatus { receipt, ..self.inbound.as_ref()?.status() };
            cipher.seal_ahead(Flow::Forward, &InboundMessage::<(), _>::Status(status.into()))
        };
        Some(Frame::Control { number, sealed })
    }

    pub fn held_blocks(&self) -> usize {
        self.outbound.as_ref().map_or(0, Outbound::held_blocks)
    }

    pub fn held_bytes(&self) -> usize {
        self.inbound.as_ref().map_or(0, Inbound::held_bytes)
    }

    pub fn window(&self) -> u64 {
        self.inbound.as_ref().map_or(0, Inbound::window)
    }
}
