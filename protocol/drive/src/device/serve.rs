//! Answers other devices, and keeps strangers out.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use skep_host::channel::Channel;
use skep_host::refusal::{malformed, refuse, unsupported};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::device::{Answer, Ask, Step, ask};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};
use tokio::time::timeout;

use super::DeviceManager;
use super::register::Register;

/// A device's first request can overtake its answer to a hello.
const ADMISSION_WAIT: Duration = Duration::from_secs(2);

/// The channel that `link` is, if it leads to a paired device and has passed the handshake.
pub(super) async fn channel_of(manager: &DeviceManager, link: &Link) -> Option<Arc<Channel>> {
    let key = link.remote_key();
    let verdict = manager.until(|state| match state.saved.register.is_member(&key) {
        true => state.channel_with_id(&key, link.id()).map(Some),
        false => Some(None),
    });
    timeout(ADMISSION_WAIT, verdict).await.ok()?
}

#[async_trait]
impl Service for DeviceManager {
    fn answer_bytes(&self, request: &request::Body) -> Option<usize> {
        matches!(request, request::Body::Device(_)).then_some(0)
    }

    async fn answer(self: Arc<Self>, link: Link, request: request::Body, _: &dyn Responder) -> Answered {
        let request::Body::Device(ask) = request else { return Err(unsupported()) };
        Ok(answer(&self, link, ask).await?.map(reply::Body::Device))
    }

    fn knows(&self, link: &Link) -> bool {
        self.state.lock().saved.register.is_member(&link.remote_key())
    }
}

async fn answer(manager: &Arc<DeviceManager>, link: Link, ask: Ask) -> Result<Option<Answer>, Refusal> {
    let from = link.remote_key();
    let not_paired = || refuse(Reason::NotAMember, "not a paired device");
    match ask.body.ok_or_else(unsupported)? {
        ask::Body::Step(Step { body }) => manager.hear_step(link, body.ok_or_else(unsupported)?)?,
        ask::Body::Hello(hello) => return Ok(Some(Answer { body: Some(manager.answer_hello(link, &hello)?) })),
        ask::Body::Register(register) => {
            channel_of(manager, &link).await.ok_or_else(not_paired)?;
            let theirs = Register::decode(&register).ok_or_else(|| malformed("register"))?;
            manager.update(|state| {
                // It may have been banned while this was decoded.
                if state.saved.register.is_member(&from) {
                    state.saved.register.merge(&manager.key, &from, &theirs, |key| state.channels.contains_key(key));
                }
            });
        }
        ask::Body::Leave(_) => {
            channel_of(manager, &link).await.ok_or_else(not_paired)?;
            manager.update(|state| manager.ban(state, from));
        }
    }
    Ok(None)
}
