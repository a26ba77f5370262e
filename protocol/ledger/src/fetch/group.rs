//! Gets one full group back: from this node's disk, from a full node, or from many followers' fragments.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures::stream::{self, BoxStream, StreamExt};
use skep_coding::{Overlay, Signature};
use skep_host::hedge::{Event, Hedge};
use skep_proto::ledger::{Draw, Fragments, answer, ask};

use super::decoder::GroupDecoder;
use crate::chain::{Group, Keep, Shape};
use crate::followers::Follower;
use crate::gossip::FollowerWatch;
use crate::tasks::run_ahead;
use crate::{Ledger, Result};

/// However many followers there are, one fetch asks for no more than this many times k rows.
const MOST_ROWS_IN_K: usize = 8;
/// That limit takes a smaller k for this, or a few liars could use it all up.
const LEAST_K_FOR_LIMIT: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Breadth {
    /// Only as many rows as it takes.
    Enough,
    /// Everyone's rows, each checked against the true group.
    Everyone,
}

/// The groups in order. The next few are fetched while the caller is busy with an earlier one.
pub(crate) fn groups(ledger: &Arc<Ledger>, numbers: Range<u64>, breadth: Breadth) -> BoxStream<'_, Result<Group>> {
    let fetches = stream::iter(numbers).map(move |number| {
        let owned = ledger.clone();
        run_ahead(&ledger.host, async move { group(&owned, number, breadth).await })
    });
    fetches.buffered(ledger.charter.shape.groups_at_once()).boxed()
}

/// If the first k rows give the wrong hash, it goes on to ask everyone.
pub(crate) async fn group(ledger: &Arc<Ledger>, number: u64, mut breadth: Breadth) -> Result<Group> {
    let mut decoder = GroupDecoder::new(ledger, number).await;
    let mut watch = FollowerWatch::new(ledger);
    let mut has_news = true;
    let requests = Hedge::new(&ledger.host, &ledger.usual_delay);
    let mut asker = RowAsker { ledger, group: number, asked: BTreeMap::new(), rows_taken: 0, requests };
    loop {
        asker.ask_for(breadth, decoder.missing());
        let has_waited_enough = match breadth {
            Breadth::Enough => true,
            // A slow honest node need not be waited for if the lies can be sifted out without it.
            Breadth::Everyone if decoder.has_failed() => asker.requests.expected() == 0,
            Breadth::Everyone => asker.requests.is_idle(),
        };
        if has_waited_enough && decoder.is_worth_trying() {
            if let Some(group) = decoder.solve(breadth == Breadth::Everyone).await {
                return Ok(group);
            }
            breadth = Breadth::Everyone;
            continue;
        }
        if asker.requests.is_idle() && !has_news {
            return Err(decoder.failure());
        }
        let lacks_sources = has_news && asker.requests.expected() == 0;
        tokio::select! {
            biased;
            Some(event) = asker.requests.next(), if !asker.requests.is_idle() => match event {
                Event::Answered(request, Some(fragments)) => {
                    let taken = decoder.add(&request.from.announcement, request.rows.clone(), fragments).await;
                    asker.note_answer(&request, taken);
                }
                Event::Answered(request, None) => asker.note_answer(&request, 0),
                Event::Late(request) => request.from.mark_slow(),
            },
            news = watch.news(), if lacks_sources => has_news = news,
        }
    }
}

/// What one node has of the group.
struct Offer<F> {
    from: F,
    keep: Keep,
    is_slow: bool,
    rows_asked: usize,
}

/// Some of one node's rows, as many as fit a reply.
struct Request<F> {
    from: F,
    rows: Range<usize>,
}

/// What is left to ask for, the best first: whole groups need no decoding. When everyone is to be asked it keeps the
/// order of the offers, which is random, so that over many groups everyone is heard in spite of the limit on rows.
fn plan<F: Clone>(shape: Shape, mut offers: Vec<Offer<F>>, breadth: Breadth) -> Vec<Request<F>> {
    offers.sort_by_key(|offer| (offer.is_slow, breadth == Breadth::Enough && offer.keep != Keep::Full));
    let mut requests = Vec::new();
    for offer in offers {
        let rows = offer.keep.rows(shape.k());
        for first in (offer.rows_asked..rows).step_by(shape.rows_per_reply()) {
            requests.push(Request { from: offer.from.clone(), rows: first..rows.min(first + shape.rows_per_reply()) });
        }
    }
    requests
}

struct RowAsker<'a> {
    ledger: &'a Ledger,
    group: u64,
    /// How many of each node's rows. It may turn out to have more than it last said.
    asked: BTreeMap<Overlay, usize>,
    /// Those that have come, or may yet.
    rows_taken: usize,
    requests: Hedge<'a, Arc<Request<Follower>>, Option<Fragments>>,
}

impl RowAsker<'_> {
    /// Sends requests until enough rows can be counted on, or there is nobody left to ask.
    fn ask_for(&mut self, breadth: Breadth, missing: usize) {
        let wanted = if breadth == Breadth::Everyone { usize::MAX } else { missing };
        let mut expected = self.requests.expected();
        if expected >= wanted {
            return;
        }
        let shape = self.ledger.charter.shape;
        for request in plan(shape, self.offers(), breadth) {
            if expected >= wanted || self.rows_taken >= MOST_ROWS_IN_K * shape.k().max(LEAST_K_FOR_LIMIT) {
                break;
            }
            self.asked.insert(request.from.announcement.overlay, request.rows.end);
            expected += request.rows.len();
            self.rows_taken += request.rows.len();
            let request = Arc::new(request);
            self.requests.send(request.clone(), request.rows.len(), fetch_rows(self.ledger, self.group, request));
        }
    }

    /// This node's own comes first, since it needs no network.
    fn offers(&self) -> Vec<Offer<Follower>> {
        let Ledger { members, charter, state, followers, .. } = self.ledger;
        let own =
            state.stored().map(|stored| (Follower::new(members, charter.id, followers.own_announcement()), stored));
        let sources = own.into_iter().chain(followers.sources()).filter(|(_, stored)| self.group < stored.groups);
        let offers = sources.map(|(from, stored)| {
            let rows_asked = self.asked.get(&from.announcement.overlay).copied().unwrap_or(0);
            Offer { keep: stored.retention.at(self.group), is_slow: from.is_slow(), rows_asked, from }
        });
        offers.collect()
    }

    /// One that sends less than it said that it has is not counted on until it speaks again.
    fn note_answer(&mut self, request: &Request<Follower>, rows_sent: usize) {
        self.rows_taken -= request.rows.len() - rows_sent;
        if rows_sent < request.rows.len() {
            self.ledger.followers.mark_silent(&request.from.announcement.overlay);
        }
    }
}

async fn fetch_rows(ledger: &Ledger, group: u64, request: Arc<Request<Follower>>) -> Option<Fragments> {
    let draw = Draw { group, first: request.rows.start as u32, count: request.rows.len() as u32 };
    if request.from.announcement.overlay == ledger.host.overlay {
        return ledger.storage.fragments(&draw).await;
    }
    match request.from.ask(ask::Body::Draw(draw)).await {
        Ok(answer::Body::Fragments(fragments)) if fragments.signature.len() == size_of::<Signature>() => {
            Some(fragments)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_groups_are_asked_for_first_and_slow_nodes_last() {
        // Two of the four rows fit a reply.
        let shape = Shape::new(4, 2 << 20).unwrap();
        let coded = |from, rows| Offer { from, keep: Keep::Fragments(rows), is_slow: false, rows_asked: 0 };
        let full = |from| Offer { keep: Keep::Full, ..coded(from, 0) };
        for (offers, breadth, expected) in [
            (vec![coded('a', 1), coded('b', 2)], Breadth::Enough, "a0..1 b0..2"),
            (vec![coded('a', 3)], Breadth::Enough, "a0..2 a2..3"),
            (vec![coded('a', 1), full('b')], Breadth::Enough, "b0..2 b2..4 a0..1"),
            (vec![coded('a', 1), full('b')], Breadth::Everyone, "a0..1 b0..2 b2..4"),
            (vec![Offer { is_slow: true, ..full('a') }, coded('b', 1)], Breadth::Enough, "b0..1 a0..2 a2..4"),
            (vec![Offer { is_slow: true, ..coded('a', 1) }, coded('b', 1)], Breadth::Everyone, "b0..1 a0..1"),
            (vec![Offer { rows_asked: 1, ..coded('a', 3) }], Breadth::Enough, "a1..3"),
            (vec![Offer { rows_asked: 3, ..coded('a', 2) }, coded('b', 0)], Breadth::Everyone, ""),
        ] {
            let requests = plan(shape, offers, breadth);
            let shown: Vec<_> = requests.iter().map(|it| format!("{}{:?}", it.from, it.rows)).collect();
            assert_eq!(shown.join(" "), expected);
        }
    }
}
