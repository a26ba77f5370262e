//! Gets one full group back: from this node's disk, from a full node, or from many followers' fragments.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use skep_coding::{Overlay, Signature};
use skep_host::channel::CallError;
use skep_host::hedge::{Event, Hedge};
use skep_proto::ledger::{self as wire, Fragments, answer, ask};
use skep_proto::limits::FRAGMENT_BYTES_PER_REPLY;

use crate::circle::Contact;
use crate::error::Result;
use crate::harvest::Harvest;
use crate::holdings::Keep;
use crate::signed::Seal;
use crate::state::Ledger;

/// However many followers there are, one draw asks for no more than this many times k rows.
const MOST_ROWS_IN_K: usize = 8;
/// What the groups that are drawn side by side may add up to, and how many they may be.
const WINDOW_BYTES: u64 = 8 << 20;
const WINDOW_GROUPS: u64 = 8;

/// A full group that matches its seal.
pub(crate) struct Group {
    pub bytes: Bytes,
    pub seal: Seal,
    /// Whether it was rebuilt from coded fragments.
    pub decoded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Breadth {
    /// Only as many rows as it takes.
    Enough,
    /// Everyone's rows, each checked against the true group.
    Everyone,
}

/// Some of one node's rows, as many as fit a reply.
struct Portion {
    contact: Contact,
    rows: Range<usize>,
}

struct Drawing<'a> {
    ledger: &'a Arc<Ledger>,
    group: u64,
    /// How many of each node's rows. It may turn out to have more than it last said.
    asked: BTreeMap<Overlay, usize>,
    /// Those that have come, or may yet.
    rows_taken: usize,
    requests: Hedge<'a, Arc<Portion>, Result<Fragments, CallError>>,
}

impl Ledger {
    /// How many groups to draw side by side.
    pub fn window(&self) -> usize {
        (WINDOW_BYTES / self.charter.shape.group_bytes()).clamp(1, WINDOW_GROUPS) as usize
    }

    pub async fn draw(self: &Arc<Self>, group: u64, mut breadth: Breadth) -> Result<Group> {
        let mut harvest = Harvest::new(self, group).await;
        let (mut inquiry, mut has_news) = (self.inquiry(), true);
        let mut drawing = Drawing {
            ledger: self,
            group,
            asked: BTreeMap::new(),
            rows_taken: 0,
            requests: Hedge::new(&self.host, &self.usual_delay),
        };
        loop {
            drawing.ask_for(if breadth == Breadth::Everyone { usize::MAX } else { harvest.missing() });
            let is_ripe = match breadth {
                Breadth::Enough => true,
                // A slow honest node need not be waited for if the lies can be sifted out without it.
                Breadth::Everyone if harvest.has_failed() => drawing.requests.expected() == 0,
                Breadth::Everyone => drawing.requests.is_idle(),
            };
            if is_ripe && harvest.is_worth_trying() {
                if let Some(group) = harvest.solve(breadth).await {
                    return Ok(group);
                }
                breadth = Breadth::Everyone;
                continue;
            }
            if drawing.requests.is_idle() && !has_news {
                return Err(harvest.failure());
            }
            let lacks_sources = has_news && drawing.requests.expected() == 0;
            tokio::select! {
                biased;
                reply = drawing.next(), if !drawing.requests.is_idle() => {
                    let Some((portion, fragments)) = reply else { continue };
                    let Portion { contact, rows } = &*portion;
                    let taken = harvest.add(&contact.follower, rows.clone(), fragments).await;
                    drawing.settle(contact, rows.len() - taken);
                }
                news = inquiry.news(), if lacks_sources => has_news = news,
            }
        }
    }
}

impl Drawing<'_> {
    /// Sends requests until `wanted` rows can be counted on, or there is nobody left to ask.
    fn ask_for(&mut self, wanted: usize) {
        let mut expected = self.requests.expected();
        if expected >= wanted {
            return;
        }
        for portion in self.portions(wanted == usize::MAX) {
            if expected >= wanted || self.rows_taken >= MOST_ROWS_IN_K * self.ledger.charter.shape.k().max(16) {
                break;
            }
            self.asked.insert(portion.contact.follower.overlay, portion.rows.end);
            expected += portion.rows.len();
            self.rows_taken += portion.rows.len();
            let portion = Arc::new(portion);
            self.requests.send(portion.clone(), portion.rows.len(), fetch(self.ledger, self.group, portion));
        }
    }

    /// What is left to ask for, the best first: whole groups need no decoding, and this node's own rows no network.
    /// An audit takes them as they come, so that over many groups it hears everyone.
    fn portions(&self, is_audit: bool) -> Vec<Portion> {
        let (ledger, shape) = (self.ledger, self.ledger.charter.shape);
        let own = ledger.holdings().map(|holdings| (Contact::new(ledger.announcement()), holdings));
        let mut sources: Vec<_> =
            own.into_iter().chain(ledger.sources()).filter(|(_, holdings)| self.group < holdings.groups).collect();
        let is_slow = |contact: &Contact| contact.channel(&ledger.members).is_some_and(|channel| channel.is_suspect());
        sources.sort_by_cached_key(|(contact, holdings)| {
            (is_slow(contact), !is_audit && holdings.keeping.at(self.group) != Keep::Full)
        });
        let per_reply = FRAGMENT_BYTES_PER_REPLY / shape.fragment_bytes();
        let mut portions = Vec::new();
        for (contact, holdings) in sources {
            let rows = holdings.keeping.at(self.group).rows(shape.k());
            let asked = self.asked.get(&contact.follower.overlay).copied().unwrap_or(0);
            let ranges = (asked..rows).step_by(per_reply).map(|first| first..rows.min(first + per_reply));
            portions.extend(ranges.map(|rows| Portion { contact: contact.clone(), rows }));
        }
        portions
    }

    /// One that sends less than it said that it has is not counted on until it speaks again.
    fn settle(&mut self, contact: &Contact, rows_lacking: usize) {
        self.rows_taken -= rows_lacking;
        if rows_lacking > 0 {
            self.ledger.write_off(&contact.follower.overlay);
        }
    }

    /// The next reply, or `None` when a request has failed or become late.
    async fn next(&mut self) -> Option<(Arc<Portion>, Fragments)> {
        match self.requests.next().await? {
            Event::Answered(portion, Ok(fragments)) => return Some((portion, fragments)),
            Event::Answered(portion, Err(_)) => self.settle(&portion.contact, portion.rows.len()),
            Event::Late(portion) => portion.contact.suspect(&self.ledger.members),
        }
        None
    }
}

async fn fetch(ledger: &Arc<Ledger>, group: u64, portion: Arc<Portion>) -> Result<Fragments, CallError> {
    let draw = wire::Draw { group, first: portion.rows.start as u32, count: portion.rows.len() as u32 };
    if portion.contact.follower.overlay == ledger.host.overlay {
        return Ok(ledger.own_fragments(&draw).await?);
    }
    match portion.contact.ask(&ledger.members, ledger.charter.id, ask::Body::Draw(draw)).await? {
        answer::Body::Fragments(fragments) if fragments.signature.len() == size_of::<Signature>() => Ok(fragments),
        _ => Err(CallError::Garbled),
    }
}
