//! Gets the newest bytes, which followers keep whole until their group is full.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use skep_host::hedge::{Event, Hedge};
use skep_proto::ledger::{Tail, answer, ask};
use skep_proto::limits::FRAGMENT_BYTES_PER_REPLY;

use super::Breadth;
use crate::chain::{Head, StoredPart};
use crate::followers::Follower;
use crate::gossip::FollowerWatch;
use crate::{Ledger, LedgerError, Result};

/// Each may bring as much as a group.
const TAILS_AT_ONCE: usize = 8;

/// The bytes of `head` after its last full group.
pub(crate) async fn tail(ledger: &Arc<Ledger>, head: &Head) -> Result<Bytes> {
    let Ledger { charter, storage, .. } = &**ledger;
    let group = charter.group_of(head.end.offset);
    let own = storage.tail().await.filter(|(own, _)| charter.group_of(own.end.offset) == group);
    let known = own.map(|(_, bytes)| bytes).unwrap_or_default();
    if let Some(tail) = storage.as_tail_of(head, known.clone()).await {
        return Ok(tail);
    }
    // Only the rest need be fetched, unless there was a fork: the new tail then does not begin with the old one.
    let may_continue = (1..charter.offset_in_group(head.end.offset)).contains(&known.len());
    let starts = if may_continue { vec![known, Bytes::new()] } else { vec![Bytes::new()] };
    let has_it = |stored: &StoredPart| {
        stored.groups == group && stored.tail(charter).is_some_and(|theirs| theirs.end.offset >= head.end.offset)
    };
    let mut watch = FollowerWatch::new(ledger);
    let mut has_news = true;
    let mut tried = BTreeSet::new();
    let mut requests = Hedge::new(&ledger.host, &ledger.usual_delay);
    while has_news || !requests.is_idle() {
        if requests.expected() == 0 && requests.pending() < TAILS_AT_ONCE {
            let mut holders = ledger.followers.sources().into_iter().filter(|(_, stored)| has_it(stored));
            if let Some((follower, _)) = holders.find(|(follower, _)| tried.insert(follower.announcement.overlay)) {
                requests.send(follower.clone(), 1, fetch_from(ledger, follower, head, &starts));
            }
        }
        tokio::select! {
            biased;
            Some(event) = requests.next(), if !requests.is_idle() => match event {
                Event::Answered(_, Some(tail)) => return Ok(tail),
                Event::Answered(..) => has_news = true,
                Event::Late(follower) => follower.mark_slow(),
            },
            news = watch.news(), if has_news && requests.expected() == 0 => has_news = news,
        }
    }
    // The chain has grown meanwhile, and that group is full.
    if group < ledger.full_groups()
        && let Some(tail) = storage.as_tail_of(head, super::group(ledger, group, Breadth::Enough).await?.bytes).await
    {
        return Ok(tail);
    }
    Err(LedgerError::Unreachable("the newest blocks, which are kept whole until their group is full"))
}

/// Has `follower` complete each of `starts` in turn, until one gives the tail of `head`.
async fn fetch_from(ledger: &Ledger, follower: Follower, head: &Head, starts: &[Bytes]) -> Option<Bytes> {
    let length = ledger.charter.offset_in_group(head.end.offset);
    for start in starts {
        let mut bytes = start.to_vec();
        while bytes.len() < length {
            let lacking = length - bytes.len();
            let wanted = lacking.min(FRAGMENT_BYTES_PER_REPLY);
            let tail = Tail { offset: head.end.offset - lacking as u64, length: wanted as u32 };
            match follower.ask(ask::Body::Tail(tail)).await {
                Ok(answer::Body::Tail(more)) if more.len() == wanted => bytes.extend_from_slice(&more),
                _ => return None,
            }
        }
        if let Some(tail) = ledger.storage.as_tail_of(head, bytes.into()).await {
            return Some(tail);
        }
    }
    None
}
