//! Offers chunks by their addresses, so that a holder which has one is not sent it again.

use skep_proto::wire::{Refusal, refusal::Reason, reply};

use crate::call::Line;
use crate::context::Cx;
use crate::envelope::Envelope;
use crate::refusal::refuse;

pub(crate) async fn answer(_cx: &Cx, _line: &Line, _envelope: Envelope) -> Result<reply::Body, Refusal> {
    Err(refuse(Reason::Unsupported, "this release does not know that request"))
}
