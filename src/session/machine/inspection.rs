//! What only the simulation may see and do.

use super::*;
use crate::wire::audit::Answer;
use crate::wire::control::{InboundMessage, InboundStatus, OutboundStatus};
use crate::wire::frame::Frame;

impl<A: Application> Session<A> {
    /// The validly sealed last word that an attacker who has this end's keys could make.
    pub fn false_end(&self) -> Option<Frame> {
        let cipher = self.cipher.as_ref()?;
        let (number, sealed) = if self.handshake.has_dialled() {
            let farewell = Some(Farewell::Abort("false".to_owned()));
            cipher.seal_ahead(Flow::Forward, 0, &OutboundStatus { farewell, ..Default::default() })
        } else {
            let receipt = Some(A::Receipt::default());
            let status = InboundStatus { receipt, ..self.inbound.as_ref()?.status() };
            cipher.seal_ahead(Flow::Forward, 0, &InboundMessage::<(), _>::Status(status.into()))
        };
        Some(Frame::Control { number, sealed })
    }

    /// The answers that would pass this end's audits.
    pub fn awaited_answers(&self) -> Vec<Answer> {
        self.inbound.iter().flat_map(Inbound::awaited_answers).collect()
    }

    /// A validly sealed status that gives `answers`, as an attacker with this end's keys could make it.
    pub fn false_answers(&self, answers: Vec<Answer>, count: &mut u64) -> Option<Frame> {
        let status = OutboundStatus { sent: u64::MAX, answers, ..Default::default() };
        *count += 1;
        let (number, sealed) = self.cipher.as_ref()?.seal_ahead(self.own_flow(), *count, &status);
        Some(Frame::Control { number, sealed })
    }

    /// The flow whose blocks this end sends.
    pub fn own_flow(&self) -> Flow {
        if self.handshake.has_dialled() { Flow::Forward } else { Flow::Backward }
    }

    /// Whether the blocks that come to this end now rest on too few paths.
    pub fn is_lowered(&self) -> bool {
        self.standing() == Standing::Lowered
    }

    /// How many of the blocks that came to this end were neither certain by their code nor audited.
    pub fn unprotected_blocks(&self) -> u64 {
        self.inbound.as_ref().map_or(0, |flow| flow.tally().protection.unprotected_blocks)
    }

    /// Lets a test show that an attack which audits stop would succeed without them.
    pub fn switch_off_audits(&mut self) {
        self.inbound.iter_mut().for_each(Inbound::switch_off_audits);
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
