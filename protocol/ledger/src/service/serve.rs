//! Answers the requests that members make about ledgers, and the host's question of who may leave.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use skep_coding::{MAX_CHUNK_BYTES, Overlay};
use skep_host::members::Linked;
use skep_host::refusal::{field, malformed, refuse, unsupported, word};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::ledger::{Answer, Ask, Draw, Fragments, Greeting, Tail, answer, ask};
use skep_proto::limits::{BATCH_CHUNKS, FRAGMENT_BYTES_PER_REPLY};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::registry::Registry;
use crate::chain::assess;
use crate::followers::{signed_message, statement};
use crate::{Ledger, gossip};

/// Requests that read the disk, for all peers together. Each may hold a group in memory.
const READS_AT_ONCE: usize = 8;

pub(super) struct Server {
    registry: Arc<Registry>,
    reads: Semaphore,
}

#[async_trait]
impl Service for Server {
    fn answer_bytes(&self, request: &request::Body) -> Option<usize> {
        matches!(request, request::Body::Ledger(_)).then_some(BATCH_CHUNKS / 4 * MAX_CHUNK_BYTES)
    }

    async fn answer(self: Arc<Self>, link: Link, request: request::Body, _: &dyn Responder) -> Answered {
        let request::Body::Ledger(request) = request else { return Err(unsupported()) };
        let from = self.registry.shared().peer.members.on_link(&link).await;
        let from = from.ok_or_else(|| refuse(Reason::NotAMember, "no handshake yet"))?;
        Ok(Some(reply::Body::Ledger(Answer { body: Some(self.answer_member(from, request).await?) })))
    }

    async fn relies_on(&self, leaving: &BTreeSet<Overlay>) -> Vec<Overlay> {
        if leaving.is_empty() {
            return Vec::new();
        }
        join_all(self.registry.followed().iter().map(|ledger| relied_on(ledger, leaving))).await.concat()
    }
}

impl Server {
    pub fn new(registry: Arc<Registry>) -> Server {
        Server { registry, reads: Semaphore::new(READS_AT_ONCE) }
    }

    async fn answer_member(&self, from: Linked, request: Ask) -> Result<answer::Body, Refusal> {
        let id = word(&request.ledger, "ledger id")?;
        let providers = &self.registry.shared().providers;
        Ok(match (request.body.ok_or_else(unsupported)?, self.registry.known(&id)) {
            (ask::Body::Search(search), _) => answer::Body::Followers(providers.answer(id, search).await),
            (ask::Body::Greeting(_), None) => answer::Body::Greeting(Greeting::default()),
            (ask::Body::Greeting(theirs), Some(ledger)) => {
                gossip::take_greeting(&ledger, from.overlay, &theirs).await;
                answer::Body::Greeting(gossip::own_greeting(&ledger))
            }
            (_, None) => return Err(lacking()),
            (body, Some(ledger)) => {
                // The peer's own permit first, so that one peer's queue cannot hold all the shared ones.
                let _peers_permit = from.channel.reads.acquire().await;
                let _shared_permit = self.reads.acquire().await;
                match body {
                    ask::Body::Find(find) => {
                        let block = find.block.ok_or_else(|| malformed("block"))?;
                        answer::Body::Place(ledger.storage.place(&block).await.ok_or_else(lacking)?)
                    }
                    ask::Body::Draw(draw) => answer::Body::Fragments(signed_fragments(&ledger, &draw).await?),
                    ask::Body::Tail(tail) => answer::Body::Tail(part_of_tail(&ledger, &tail).await?),
                    ask::Body::Search(_) | ask::Body::Greeting(_) => return Err(unsupported()),
                }
            }
        })
    }
}

fn lacking() -> Refusal {
    refuse(Reason::Other, "this node does not have that")
}

async fn signed_fragments(ledger: &Ledger, draw: &Draw) -> Result<Fragments, Refusal> {
    let fragments = ledger.storage.fragments(draw).await.ok_or_else(lacking)?;
    let id = ledger.charter.id;
    let group = draw.group;
    let own = ledger.followers.own_announcement();
    let key = ledger.host.key.clone();
    let sign = ledger.host.offload(move || {
        let signature = key.sign(&signed_message(&statement(id, group, &own, &fragments)));
        Fragments { signature: field(signature.as_bytes()), ..fragments }
    });
    Ok(sign.await)
}

/// The asker checks it against its head.
async fn part_of_tail(ledger: &Ledger, tail: &Tail) -> Result<Bytes, Refusal> {
    let length = (tail.length as usize).min(FRAGMENT_BYTES_PER_REPLY);
    let end = tail.offset.saturating_add(length as u64);
    let stored = ledger.state.stored().filter(|stored| end <= stored.checked.offset).ok_or_else(lacking)?;
    let group = ledger.charter.group_of(tail.offset);
    let bytes = ledger.files.whole(stored.retention.newest(), tail.offset, length).await;
    Ok(bytes.inspect_err(|_| ledger.state.note_damage(group..group + 1))?)
}

/// Those of `leaving` that follow the ledger, if the other followers in reach cannot give every block.
async fn relied_on(ledger: &Arc<Ledger>, leaving: &BTreeSet<Overlay>) -> Vec<Overlay> {
    // One that is leaving may stall the search, but the followers that are known have answered by then.
    let _ = timeout(ledger.host.settings.request_timeout, gossip::poll(ledger)).await;
    let mut relied_on = Vec::new();
    let mut staying = Vec::from_iter(ledger.state.stored().map(|stored| (ledger.host.key.public(), stored)));
    for (follower, stored) in ledger.followers.all() {
        let overlay = follower.announcement.overlay;
        if !leaving.contains(&overlay) {
            staying.extend(stored.map(|stored| (follower.announcement.key, stored)));
        } else if !ledger.members.has_left(&overlay) {
            relied_on.push(overlay);
        }
    }
    if relied_on.is_empty() {
        return relied_on;
    }
    let charter = ledger.charter;
    let head = ledger.state.latest();
    let safety = ledger.host.offload(move || assess(&charter, &head, &staying, |_| true)).await;
    if safety.lost.is_some() { relied_on } else { Vec::new() }
}
