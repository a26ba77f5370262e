//! Gets the newest bytes, which followers keep whole until their group is full.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use skep_host::hedge::{Event, Hedge};
use skep_proto::ledger::{Tail, answer, ask};
use skep_proto::limits::FRAGMENT_BYTES_PER_REPLY;

use crate::LedgerError;
use crate::circle::Contact;
use crate::draw::Breadth;
use crate::error::Result;
use crate::holdings::Holdings;
use crate::names::sha256;
use crate::signed::Head;
use crate::state::Ledger;

/// Each may bring as much as a group.
const TAILS_AT_ONCE: usize = 8;

impl Ledger {
    /// The tail that this node keeps, with its head, if it is intact.
    pub async fn own_tail(&self) -> Option<(Head, Bytes)> {
        let holdings = self.holdings()?;
        let head = holdings.tail(&self.charter)?;
        let (group, length) = self.charter.split(head.end.offset);
        let bytes = self.archive.whole(holdings.keeping.newest, self.charter.start_of(group), length).await;
        Some((head, self.if_tail_of(&head, bytes.ok()?).await?))
    }

    /// The part of `bytes`, which start a group, that is the tail of `head`, if they begin with it.
    pub async fn if_tail_of(&self, head: &Head, bytes: Bytes) -> Option<Bytes> {
        let (length, digest) = (self.charter.split(head.end.offset).1, head.tail_digest);
        self.host
            .offload(move || Some(bytes.slice_ref(bytes.get(..length)?)).filter(|tail| sha256(tail) == digest))
            .await
    }

    /// The bytes of `head` after its last full group.
    pub async fn tail(self: &Arc<Self>, head: &Head) -> Result<Bytes> {
        let (group, length) = self.charter.split(head.end.offset);
        let own = self.own_tail().await.filter(|(own, _)| self.charter.split(own.end.offset).0 == group);
        let known = own.map(|(_, bytes)| bytes).unwrap_or_default();
        if let Some(tail) = self.if_tail_of(head, known.clone()).await {
            return Ok(tail);
        }
        // After a fork the new tail does not begin with the old one.
        let starts =
            if known.is_empty() || known.len() >= length { vec![Bytes::new()] } else { vec![known, Bytes::new()] };
        let (mut inquiry, mut has_news, mut tried) = (self.inquiry(), true, BTreeSet::new());
        let mut requests = Hedge::new(&self.host, &self.usual_delay);
        while has_news || !requests.is_idle() {
            let has_it = |holdings: &Holdings| {
                holdings.groups == group
                    && holdings.tail(&self.charter).is_some_and(|theirs| theirs.end.offset >= head.end.offset)
            };
            if requests.expected() == 0
                && requests.pending() < TAILS_AT_ONCE
                && let Some((contact, _)) = self
                    .sources()
                    .into_iter()
                    .find(|(contact, holdings)| has_it(holdings) && tried.insert(contact.follower.overlay))
            {
                requests.send(contact.clone(), 1, self.fetch_tail(contact, head, &starts));
            }
            tokio::select! {
                biased;
                Some(event) = requests.next(), if !requests.is_idle() => match event {
                    Event::Answered(_, Some(tail)) => return Ok(tail),
                    Event::Answered(..) => has_news = true,
                    Event::Late(contact) => contact.suspect(&self.members),
                },
                news = inquiry.news(), if has_news && requests.expected() == 0 => has_news = news,
            }
        }
        // The chain has grown meanwhile, and that group is full.
        if group < self.charter.split(self.latest().end.offset).0
            && let Some(tail) = self.if_tail_of(head, self.draw(group, Breadth::Enough).await?.bytes).await
        {
            return Ok(tail);
        }
        Err(LedgerError::Unreachable("the newest blocks, which are kept whole until their group is full"))
    }

    async fn fetch_tail(&self, contact: Contact, head: &Head, starts: &[Bytes]) -> Option<Bytes> {
        let (group, length) = self.charter.split(head.end.offset);
        for start in starts {
            if let Some(tail) = self.if_tail_of(head, self.extend(&contact, group, start, length).await?).await {
                return Some(tail);
            }
        }
        None
    }

    async fn extend(&self, contact: &Contact, group: u64, start: &[u8], length: usize) -> Option<Bytes> {
        let mut bytes = start.to_vec();
        while bytes.len() < length {
            let wanted = FRAGMENT_BYTES_PER_REPLY.min(length - bytes.len());
            let tail = Tail { offset: self.charter.start_of(group) + bytes.len() as u64, length: wanted as u32 };
            match contact.ask(&self.members, self.charter.id, ask::Body::Tail(tail)).await {
                Ok(answer::Body::Tail(more)) if more.len() == wanted => bytes.extend_from_slice(&more),
                _ => return None,
            }
        }
        Some(bytes.into())
    }
}
