//! Finds a feed's latest update, and never takes silence for its end.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, select};
use skep_coding::{Address, Chunk, Feed};
use tokio::sync::Notify;

use super::from_single_owner_replicas;
use crate::Miss;
use crate::retrieval::{Caching, Fetch, Fetched, Retriever};

/// Indices asked for at once. A thousand updates take four rounds.
const PROBES: u64 = 16;
/// Far more than 2^64 updates need. Only a feed whose holders are mostly down, or that keeps growing, gets here.
const ROUNDS: usize = 48;
/// The indices after a missing one that are all tried. Beyond them the steps double, this many times.
const NEAR_INDICES: u64 = 64;
const FAR_STEPS: u32 = 10;

/// One update of a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// Its number, from 0.
    pub index: u64,
    /// The single-owner chunk.
    pub chunk: Chunk,
}

/// Whether an update exists could not be found out, so neither could the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unsure whether the feed has an update {index}: the nodes that would have it are down or did not answer")]
#[non_exhaustive]
pub struct FeedUnsure {
    /// The update in doubt.
    pub index: u64,
}

/// Fetches a chunk, or else a replica of it in case it is a single-owner chunk.
pub(crate) async fn fetch_chunk(retriever: &Arc<Retriever>, address: Address, caching: Caching) -> Result<Chunk, Miss> {
    let mut fetch = Fetch::new(retriever, caching);
    fetch.want(address, false);
    let in_doubt = Notify::new();
    let original = async {
        loop {
            for event in fetch.next().await.ok_or(Miss::Unreachable)? {
                match event {
                    Fetched::Found(chunk) => return Ok(chunk),
                    Fetched::Missed(_, miss) => return Err(miss),
                    Fetched::Slow(_) => in_doubt.notify_one(),
                }
            }
        }
    };
    let replica = async {
        in_doubt.notified().await;
        from_single_owner_replicas(retriever, address).await
    };
    match select(pin!(original), pin!(replica)).await {
        Either::Left((Ok(chunk), _)) | Either::Right((Some(chunk), _)) => Ok(chunk),
        Either::Left((Err(miss), replica)) => {
            in_doubt.notify_one();
            replica.await.ok_or(miss)
        }
        Either::Right((None, original)) => original.await,
    }
}

/// The latest update from `first` on. It looks past a gap, which a removal or a loss may have left.
pub(crate) async fn latest(retriever: &Arc<Retriever>, feed: &Feed, first: u64) -> Result<Option<Update>, FeedUnsure> {
    let mut best: Option<Update> = None;
    let mut misses: BTreeMap<u64, Miss> = BTreeMap::new();
    for _ in 0..ROUNDS {
        let Some(next) = best.as_ref().map_or(Some(first), |update| update.index.checked_add(1)) else {
            return Ok(best);
        };
        // The answer rests on the update after the best, so that one's replicas are asked too.
        let rescued = match misses.get(&next) {
            Some(miss) => {
                let replica = from_single_owner_replicas(retriever, feed.update_address(next));
                let (replica, later) = futures::join!(replica, beyond(retriever, feed, next, &misses));
                match (later.or(replica.map(|chunk| Update { index: next, chunk })), miss) {
                    (None, Miss::Absent) => return Ok(best),
                    (None, Miss::Unreachable) if probes(next, &misses).is_empty() => {
                        return Err(FeedUnsure { index: next });
                    }
                    (update, _) => update,
                }
            }
            None => None,
        };
        if rescued.is_some() {
            best = rescued;
            continue;
        }
        let indices = probes(next, &misses);
        let addresses: Vec<Address> = indices.iter().map(|index| feed.update_address(*index)).collect();
        for (index, fetched) in indices.into_iter().zip(Fetch::all(retriever, Caching::ReadOnly, &addresses).await) {
            match fetched {
                Ok(chunk) => best = Some(Update { index, chunk }),
                Err(miss) => drop(misses.insert(index, miss)),
            }
        }
    }
    Err(FeedUnsure { index: best.map_or(first, |update| update.index.saturating_add(1)) })
}

/// The latest of some updates after the missing `gap`.
async fn beyond(retriever: &Arc<Retriever>, feed: &Feed, gap: u64, misses: &BTreeMap<u64, Miss>) -> Option<Update> {
    let offsets = (1..=NEAR_INDICES).chain((1..=FAR_STEPS).map(|step| NEAR_INDICES << step));
    let indices = offsets.filter_map(|offset| gap.checked_add(offset)).filter(|index| !misses.contains_key(index));
    let indices: BTreeMap<Address, u64> = indices.map(|index| (feed.update_address(index), index)).collect();
    let mut fetch = Fetch::guessing(retriever);
    indices.keys().for_each(|address| fetch.want(*address, false));
    let mut found = Vec::new();
    while let Some(events) = fetch.next().await {
        for event in events {
            if let Fetched::Found(chunk) = event {
                found.extend(indices.get(&chunk.address()).map(|&index| Update { index, chunk }));
            }
        }
    }
    found.into_iter().max_by_key(|update| update.index)
}

/// The unasked indices to try from `next` on: ever further apart until one is absent, and then evenly up to that one.
fn probes(next: u64, misses: &BTreeMap<u64, Miss>) -> BTreeSet<u64> {
    let absent = misses.range(next..).find(|(_, miss)| **miss == Miss::Absent).map(|(index, _)| *index);
    let offset = |step: u64| match absent {
        Some(end) => (u128::from(end - next) * u128::from(step) / u128::from(PROBES)) as u64,
        None => ((1u64 << step) - 1).saturating_mul(next.max(1)),
    };
    let indices = (0..PROBES).filter_map(|step| next.checked_add(offset(step)));
    indices.filter(|index| !misses.contains_key(index)).collect()
}
