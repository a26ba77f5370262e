//! Answers other devices, and keeps strangers out.

use std::sync::Arc;
use std::time::Duration;

use skep_proto::device::{Answer, Ask, Step, ask};
use skep_proto::wire::{Refusal, refusal::Reason};
use tokio::time::timeout;

use super::register::Register;
use crate::call::Line;
use crate::context::Cx;
use crate::refusal::{malformed, refuse};
use crate::world::Link;

/// A device's first request can overtake its answer to a hello.
const ADMISSION_WAIT: Duration = Duration::from_secs(2);

pub(crate) fn is_paired(cx: &Cx, link: &Link) -> bool {
    cx.devices().is_some_and(|core| core.state.lock().book.register.is_member(&link.remote_key()))
}

/// The line that `link` is, if it leads to a paired device and has passed the handshake.
pub(crate) async fn line_of(cx: &Cx, link: &Link) -> Option<Arc<Line>> {
    let (core, key) = (cx.devices()?, link.remote_key());
    let verdict = core.until(|state| match state.book.register.is_member(&key) {
        true => state.line_with_id(&key, link.id()).map(Some),
        false => Some(None),
    });
    timeout(ADMISSION_WAIT, verdict).await.ok()?
}

pub(crate) async fn answer(cx: &Cx, link: Link, ask: Ask) -> Result<Option<Answer>, Refusal> {
    let unsupported = || refuse(Reason::Unsupported, "this node does not know that request");
    let (core, from) = (cx.devices().ok_or_else(unsupported)?, link.remote_key());
    let not_paired = || refuse(Reason::NotAMember, "not a paired device");
    match ask.body.ok_or_else(unsupported)? {
        ask::Body::Step(Step { body }) => core.hear_step(link, body.ok_or_else(unsupported)?)?,
        ask::Body::Hello(hello) => return Ok(Some(Answer { body: Some(core.answer_hello(link, &hello)?) })),
        ask::Body::Register(register) => {
            line_of(cx, &link).await.ok_or_else(not_paired)?;
            let theirs = Register::decode(&register).ok_or_else(|| malformed("register"))?;
            core.update(|state| {
                // It may have been banned while this was decoded.
                if state.book.register.is_member(&from) {
                    state.book.register.merge(&core.key, &from, &theirs, |key| state.lines.contains_key(key));
                }
            });
        }
        ask::Body::Leave(_) => {
            line_of(cx, &link).await.ok_or_else(not_paired)?;
            core.update(|state| core.ban(state, from));
        }
    }
    Ok(None)
}
