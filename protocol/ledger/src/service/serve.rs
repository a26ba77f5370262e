//! The requests that members make about ledgers: sending one, and answering each kind.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{MAX_CHUNK_BYTES, Overlay, linear};
use skep_host::channel::{CallError, Channel};
use skep_host::members::Linked;
use skep_host::refusal::{field, malformed, refuse, unsupported, word};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::ledger::{Answer, Ask, Draw, Fragments, Greeting, Tail, answer, ask};
use skep_proto::limits::{BATCH_CHUNKS, FRAGMENT_BYTES_PER_REPLY};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};

use crate::holdings::Keep;
use crate::liars::{message, statement};
use crate::state::Ledger;
use crate::{LedgerId, Library};

pub(crate) async fn ask(channel: &Channel, ledger: LedgerId, body: ask::Body) -> Result<answer::Body, CallError> {
    let ask = Ask { ledger: field(ledger.as_bytes()), body: Some(body) };
    match channel.call(request::Body::Ledger(ask)).await? {
        reply::Body::Ledger(Answer { body: Some(body) }) => Ok(body),
        _ => Err(CallError::Garbled),
    }
}

fn lacking() -> Refusal {
    refuse(Reason::Other, "this node does not have that")
}

#[async_trait]
impl Service for Library {
    fn answer_bytes(&self, request: &request::Body) -> Option<usize> {
        matches!(request, request::Body::Ledger(_)).then_some(BATCH_CHUNKS / 4 * MAX_CHUNK_BYTES)
    }

    async fn answer(self: Arc<Self>, link: Link, request: request::Body, _: &dyn Responder) -> Answered {
        let request::Body::Ledger(request) = request else { return Err(unsupported()) };
        let from = self.members.on_link(&link).await.ok_or_else(|| refuse(Reason::NotAMember, "no handshake yet"))?;
        Ok(Some(reply::Body::Ledger(answer(&self, from, request).await?)))
    }

    async fn relies_on(&self, leaving: &BTreeSet<Overlay>) -> Vec<Overlay> {
        self.relied_on(leaving).await
    }
}

async fn answer(library: &Library, Linked { overlay, channel }: Linked, request: Ask) -> Result<Answer, Refusal> {
    let id = word(&request.ledger, "ledger id")?;
    let ledger = library.known(&id);
    let body = match (request.body.ok_or_else(unsupported)?, ledger) {
        (ask::Body::Search(search), _) => answer::Body::Followers(library.providers.answer(id, search).await),
        (ask::Body::Greeting(_), None) => answer::Body::Greeting(Greeting::default()),
        (ask::Body::Greeting(theirs), Some(ledger)) => {
            ledger.take_greeting(overlay, &theirs).await;
            answer::Body::Greeting(ledger.greeting())
        }
        (_, None) => return Err(lacking()),
        (body, Some(ledger)) => {
            let _turns = (channel.reads.acquire().await, library.reads.acquire().await);
            match body {
                ask::Body::Find(find) => {
                    let block = find.block.ok_or_else(|| malformed("block"))?;
                    answer::Body::Place(ledger.own_place(&block).await.ok_or_else(lacking)?)
                }
                ask::Body::Draw(draw) => answer::Body::Fragments(ledger.signed_fragments(&draw).await?),
                ask::Body::Tail(tail) => answer::Body::Tail(ledger.part_of_tail(&tail).await?),
                ask::Body::Search(_) | ask::Body::Greeting(_) => return Err(unsupported()),
            }
        }
    };
    Ok(Answer { body: Some(body) })
}

impl Ledger {
    /// Only what passes its check: a node that signed what its disk had spoiled would be taken for a liar.
    pub(crate) async fn own_fragments(&self, draw: &Draw) -> Result<Fragments, Refusal> {
        let (group, size) = (draw.group, self.charter.shape.fragment_bytes());
        let holdings = self.holdings().filter(|holdings| group < holdings.groups).ok_or_else(lacking)?;
        let keep = holdings.keeping.at(group);
        let count = (draw.count as usize).min(FRAGMENT_BYTES_PER_REPLY / size);
        let end = keep.rows(self.charter.shape.k()).min((draw.first as usize).saturating_add(count));
        let rows = end.min(draw.first as usize)..end;
        let seal = self.archive.seal(group).await;
        let (intact, data): (Vec<u8>, Bytes) = match (keep, seal.first_chunk()) {
            (Keep::Full, Some(digest)) if let Some(bytes) = self.own_group(group, *digest).await => (
                rows.clone().map(|row| row as u8).collect(),
                linear::pieces(&bytes, self.charter.shape.k(), rows.clone()),
            ),
            (Keep::Fragments(_), Some(_)) => {
                let (intact, fragments): (_, Vec<Bytes>) =
                    self.archive.fragments(group, rows.clone()).await.into_iter().unzip();
                (intact, fragments.concat().into())
            }
            _ => Default::default(),
        };
        if intact.len() < rows.len() {
            self.note_damage(group..group + 1);
        }
        Ok(Fragments { seal, plain: keep == Keep::Full, rows: intact.into(), data, signature: Bytes::new() })
    }

    async fn signed_fragments(&self, draw: &Draw) -> Result<Fragments, Refusal> {
        let mut fragments = self.own_fragments(draw).await?;
        let (id, group, own, key) = (self.charter.id, draw.group, self.announcement(), self.host.key.clone());
        let sign = self.host.offload(move || {
            fragments.signature = field(key.sign(&message(&statement(id, group, &own, &fragments))).as_bytes());
            fragments
        });
        Ok(sign.await)
    }

    /// The asker checks it against its head.
    async fn part_of_tail(&self, tail: &Tail) -> Result<Bytes, Refusal> {
        let holdings = self.holdings().ok_or_else(lacking)?;
        let length = (tail.length as usize).min(FRAGMENT_BYTES_PER_REPLY);
        if tail.offset.saturating_add(length as u64) > holdings.checked.offset {
            return Err(lacking());
        }
        let group = self.charter.split(tail.offset).0;
        let bytes = self.archive.whole(holdings.keeping.newest, tail.offset, length).await;
        Ok(bytes.inspect_err(|_| self.note_damage(group..group + 1))?)
    }
}
