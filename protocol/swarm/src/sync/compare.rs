//! Finds where a neighbour's set differs from this node's, by comparing digests of ever smaller prefixes. The traffic
//! follows the difference, not the size of the sets.

use std::sync::Arc;

use lru::LruCache;
use skep_coding::Overlay;
use skep_host::channel::CallError;
use skep_host::refusal::{bounded, field, malformed};
use skep_host::world::{StoreError, Summary};
use skep_host::{Holding, Prefix};
use skep_proto::limits;
use skep_proto::wire::ranges::{self, Set};
use skep_proto::wire::{Listing, Ranges, Refusal, Summaries, reply, request, summaries};

use super::Syncer;
use crate::holder::SyncError;
use crate::memory::lazy_lru;
use crate::overlay::MemberChannel;

const PREFIXES_PER_REQUEST: usize = 64;
/// Each step down splits a prefix in sixteen.
const STEP_BITS: usize = 4;
/// Listing this few costs about as much as another step down.
const FEW: u64 = 24;
/// Differences that need no action, such as a full neighbour's old chunks, are not looked into twice.
const REMEMBERED_RANGES: usize = 16_384;

/// Neighbours' ranges that have been dealt with, as they were then.
pub(super) struct Settled(LruCache<(Overlay, Prefix), Summary>);

impl Default for Settled {
    fn default() -> Settled {
        Settled(lazy_lru(REMEMBERED_RANGES))
    }
}

impl Settled {
    pub fn note(&mut self, neighbour: Overlay, ranges: &[(Prefix, Summary)]) {
        for (prefix, summary) in ranges {
            self.0.put((neighbour, *prefix), *summary);
        }
    }
}

pub(super) struct Comparison<'a> {
    syncer: &'a Arc<Syncer>,
    channel: &'a MemberChannel,
    set: Set,
    /// Highest first.
    pending: Vec<Prefix>,
    /// A lying neighbour could otherwise keep this going for ever.
    requests_left: u64,
}

impl<'a> Comparison<'a> {
    pub fn new(syncer: &'a Arc<Syncer>, channel: &'a MemberChannel, set: Set, prefixes: &[Prefix]) -> Comparison<'a> {
        let requests_left = 4096 + syncer.host.store.usage().chunks / 64;
        Comparison { syncer, channel, set, pending: prefixes.iter().rev().copied().collect(), requests_left }
    }

    /// The next ranges that are worth listing, in order, with the neighbour's digests of them.
    pub async fn next(&mut self, settled: &mut Settled) -> Result<Option<Vec<(Prefix, Summary)>>, SyncError> {
        while !self.pending.is_empty() {
            let mut prefixes = self.pending.split_off(self.pending.len().saturating_sub(PREFIXES_PER_REQUEST));
            prefixes.reverse();
            let request = request::Body::Summarize(ranges(self.set, &prefixes, None));
            let reply = self.call(request).await?;
            let ours = summarize(self.syncer, self.set, prefixes.clone()).await?;
            let reply::Body::Summaries(Summaries { summaries }) = reply else { return Err(CallError::Garbled.into()) };
            let theirs: Vec<Summary> = summaries.iter().filter_map(decode_summary).collect();
            if theirs.len() != prefixes.len() {
                return Err(CallError::Garbled.into());
            }
            let mut differing = Vec::new();
            for ((prefix, theirs), ours) in prefixes.into_iter().zip(theirs).zip(ours).rev() {
                let known =
                    self.set == Set::Holdings && settled.0.get(&(self.channel.overlay, prefix)) == Some(&theirs);
                if theirs.count == 0 || theirs == ours || known {
                    continue;
                }
                // Releases are listed without pages, so all the ranges of one request must fit in one.
                let fits = self.set == Set::Holdings
                    || theirs.count * PREFIXES_PER_REQUEST as u64 <= limits::BATCH_TAGS as u64;
                let mostly_new = ours.count < theirs.count / 2 && fits;
                if theirs.count <= FEW || mostly_new || prefix.bits() + STEP_BITS > 256 {
                    differing.push((prefix, theirs));
                } else {
                    self.pending.extend(split(prefix).into_iter().rev());
                }
            }
            if !differing.is_empty() {
                differing.reverse();
                return Ok(Some(differing));
            }
        }
        Ok(None)
    }

    pub async fn list(&mut self, of: &[(Prefix, Summary)], after: Option<Holding>) -> Result<Listing, SyncError> {
        let prefixes: Vec<Prefix> = of.iter().map(|(prefix, _)| *prefix).collect();
        match self.call(request::Body::List(ranges(self.set, &prefixes, after))).await? {
            reply::Body::Listing(listing) => Ok(listing),
            _ => Err(CallError::Garbled.into()),
        }
    }

    /// Real gains earn more requests.
    pub fn reward(&mut self, gained: usize) {
        self.requests_left += gained as u64;
    }

    async fn call(&mut self, request: request::Body) -> Result<reply::Body, CallError> {
        self.requests_left = self.requests_left.checked_sub(1).ok_or(CallError::Garbled)?;
        self.channel.call(request).await
    }
}

fn split(prefix: Prefix) -> Vec<Prefix> {
    (0..STEP_BITS).fold(vec![prefix], |parts, _| parts.iter().filter_map(Prefix::halves).flatten().collect())
}

pub(crate) fn ranges(set: Set, prefixes: &[Prefix], after: Option<Holding>) -> Ranges {
    let encode = |prefix: &Prefix| ranges::Prefix {
        first: field(&prefix.first().as_bytes()[..prefix.bits().div_ceil(8)]),
        bits: prefix.bits() as u32,
    };
    Ranges {
        set: set.into(),
        prefixes: prefixes.iter().map(encode).collect(),
        after: Holding::encode_all(after.as_slice()),
    }
}

fn decode_ranges(ranges: &Ranges) -> Result<(Set, Vec<Prefix>), Refusal> {
    let decode = |prefix: &ranges::Prefix| {
        let mut first = [0; 32];
        first.get_mut(..prefix.first.len()).ok_or_else(|| malformed("prefix"))?.copy_from_slice(&prefix.first);
        Ok(Prefix::of(&first.into(), prefix.bits as usize))
    };
    let prefixes = bounded(&ranges.prefixes, limits::BATCH_CHUNKS, "prefixes")?.iter().map(decode);
    Ok((Set::try_from(ranges.set).map_err(|_| malformed("set"))?, prefixes.collect::<Result<_, Refusal>>()?))
}

fn decode_summary(summary: &summaries::Summary) -> Option<Summary> {
    let fingerprint = u128::from_le_bytes(summary.fingerprint[..].try_into().ok()?);
    Some(Summary { count: summary.count.min(u32::MAX.into()), fingerprint })
}

async fn summarize(syncer: &Syncer, set: Set, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
    match set {
        Set::Holdings => syncer.host.store.summarize_holdings(prefixes).await,
        Set::Releases => syncer.host.store.summarize_releases(prefixes).await,
    }
}

pub(crate) async fn answer_summarize(syncer: &Syncer, ranges: Ranges) -> Result<Summaries, Refusal> {
    let (set, prefixes) = decode_ranges(&ranges)?;
    let encode = |summary: Summary| summaries::Summary {
        count: summary.count,
        fingerprint: field(&summary.fingerprint.to_le_bytes()),
    };
    Ok(Summaries { summaries: summarize(syncer, set, prefixes).await?.into_iter().map(encode).collect() })
}

pub(crate) async fn answer_list(syncer: &Syncer, ranges: Ranges) -> Result<Listing, Refusal> {
    let (set, prefixes) = decode_ranges(&ranges)?;
    let store = &syncer.host.store;
    let after = Holding::decode_all(&ranges.after).pop();
    let mut holdings = Vec::new();
    let mut leases = Vec::new();
    for prefix in prefixes {
        match (set, limits::BATCH_TAGS - holdings.len() - leases.len()) {
            (_, 0) => break,
            (Set::Holdings, room) => holdings.extend(store.holdings(prefix, after, room).await?),
            (Set::Releases, room) => leases.extend(store.releases(prefix, room).await?),
        }
    }
    let leases = leases.iter().map(|lease| field(&lease.to_bytes())).collect();
    Ok(Listing { holdings: Holding::encode_all(&holdings), leases })
}
