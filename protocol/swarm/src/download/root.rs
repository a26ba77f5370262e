//! Fetches a chunk that has dispersed replicas.

use std::sync::Arc;

use skep_coding::{Address, Chunk, Level, Node, replica};

use crate::overlay::distance;
use crate::retrieval::{Caching, Fetch, Fetched, Retriever};
use crate::{Miss, ReadError};

/// Each failure brings in this many more replicas, so that all sixteen are asked within four round trips.
const WIDENING: usize = 2;

/// The format allows exabytes, which a few chunks that repeat can spell out and nobody could finish reading.
pub(crate) const LARGEST_FILE: u64 = 1 << 48;

pub(crate) struct Root {
    pub chunk: Result<Chunk, Miss>,
    pub from_replica: bool,
    pub chunks_requested: u64,
}

/// Reads a file's root.
pub(crate) fn parse_root(root: &Chunk, key: Option<&[u8; 32]>) -> Result<Node, ReadError> {
    match Node::parse(root, key)? {
        node if node.size() <= LARGEST_FILE => Ok(node),
        node => Err(ReadError::Malformed(format!("it claims {} bytes, and a file has at most 256 TiB", node.size()))),
    }
}

/// Takes the original or a replica, whichever comes first. Replicas are tried nearest first.
pub(crate) async fn fetch_root(
    retriever: &Arc<Retriever>,
    address: Address,
    replicas: Level,
    caching: Caching,
) -> Root {
    fetch_root_in_order(retriever, address, replicas, caching, false).await
}

/// With `fixed_order`, the first two replicas are asked from the start and the rest in their list's order, as Bee does.
pub(super) async fn fetch_root_in_order(
    retriever: &Arc<Retriever>,
    address: Address,
    replicas: Level,
    caching: Caching,
    fixed_order: bool,
) -> Root {
    let mut fetch = Fetch::new(retriever, caching);
    fetch.want(address, false);
    fetch.dispatch();
    let mut root = Root { chunk: Err(Miss::Unreachable), from_replica: false, chunks_requested: 1 };
    let mut untried: Option<Vec<Address>> = None;
    let mut widen = |fetch: &mut Fetch, count: usize, within: u128| {
        let untried = untried.get_or_insert_with(|| {
            let mut addresses = replica::addresses(&address, replicas);
            if !fixed_order {
                addresses.sort_unstable_by_key(|replica| distance(&retriever.host.overlay, replica));
            }
            addresses.reverse();
            addresses
        });
        let next =
            std::iter::from_fn(|| untried.pop_if(|replica| distance(&retriever.host.overlay, replica) <= within));
        next.take(count).map(|replica| fetch.want(replica, false)).count() as u64
    };
    if fixed_order {
        root.chunks_requested += widen(&mut fetch, WIDENING, u128::MAX);
    } else if retriever.membership.view().relays(&address) {
        // Where the original is one hop away, no replica can be nearer.
        root.chunks_requested += widen(&mut fetch, 1, distance(&retriever.host.overlay, &address));
    }
    let mut in_doubt = false;
    while let Some(events) = fetch.next().await {
        for event in events {
            let failed = match event {
                Fetched::Found(chunk) if chunk.address() == address => return Root { chunk: Ok(chunk), ..root },
                Fetched::Found(wrapper) => match replica::unwrap(&wrapper, &address) {
                    Ok(chunk) => return Root { chunk: Ok(chunk), from_replica: true, ..root },
                    Err(_) => wrapper.address(),
                },
                Fetched::Missed(missed, miss) if missed == address => {
                    // A missing replica proves nothing: the upload's level may not have it.
                    root.chunk = Err(miss);
                    missed
                }
                Fetched::Missed(failed, _) | Fetched::Slow(failed) => failed,
            };
            in_doubt |= failed == address;
            if in_doubt {
                root.chunks_requested += widen(&mut fetch, WIDENING, u128::MAX);
            }
        }
    }
    if replicas > Level::None
        && let Some(chunk) = from_single_owner_replicas(retriever, address).await
    {
        return Root { chunk: Ok(chunk), from_replica: true, ..root };
    }
    root
}

/// The single-owner chunk at `address`, from any replica of it.
pub(crate) async fn from_single_owner_replicas(retriever: &Arc<Retriever>, address: Address) -> Option<Chunk> {
    let mut fetch = Fetch::guessing(retriever);
    replica::single_owner_addresses(&address, Level::Paranoid).into_iter().for_each(|at| fetch.want(at, false));
    loop {
        let found =
            |event| if let Fetched::Found(chunk) = event { replica::unwrap(&chunk, &address).ok() } else { None };
        if let Some(chunk) = fetch.next().await?.into_iter().find_map(found) {
            return Some(chunk);
        }
    }
}
