//! Puts chunks that are in the network already under one more lease, knowing only their addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;
use skep_coding::{Address, Overlay};
use skep_host::{Lease, Mark};
use skep_proto::limits;

use super::offer::{self, Offered};
use super::requests::Params;
use super::route::Route;
use super::{KeepHere, PushItem, Pusher, Sending, UploadError, deliver, receipt};
use crate::Miss;
use crate::retrieval::{Caching, Fetch};

#[derive(Default)]
pub(crate) struct Added {
    /// The chunks that could not be had.
    pub missing: BTreeMap<Address, Miss>,
    /// Some are under the lease only on this node so far.
    pub is_deferred: bool,
}

/// No chunk moves unless a holder lacks it, or runs a release that takes no offers.
pub(crate) async fn add_lease(
    pusher: &Arc<Pusher>,
    lease: &Lease,
    wanted: &BTreeMap<Address, Option<Mark>>,
    keep_here: KeepHere,
) -> Result<Added, UploadError> {
    let copies = pusher.membership.view().required_copies();
    let mut holders = offer_all(Params { pusher, lease, copies, hops_left: limits::HOPS }, wanted).await;
    let is_short = |address: &&Address| holders.get(*address).map_or(0, BTreeSet::len) < copies;
    let short: Vec<Address> = wanted.keys().filter(is_short).copied().collect();
    let mut added = Added::default();
    for batch in short.chunks(limits::BATCH_CHUNKS) {
        let mut items = Vec::new();
        for (address, fetched) in batch.iter().zip(Fetch::all(&pusher.retriever, Caching::ReadOnly, batch).await) {
            let holders = holders.remove(address).unwrap_or_default().into_iter().collect();
            match fetched {
                Ok(chunk) => items.push(PushItem { chunk, mark: wanted[address], holders }),
                Err(miss) => drop(added.missing.insert(*address, miss)),
            }
        }
        if !items.is_empty() {
            let delivered = deliver(pusher, lease, items, copies, keep_here, Sending::Everything).await?;
            added.is_deferred |= !delivered.is_complete;
        }
    }
    Ok(added)
}

/// Asks each holder once, and returns who has put each chunk under the lease.
async fn offer_all(
    params: Params<'_>,
    wanted: &BTreeMap<Address, Option<Mark>>,
) -> BTreeMap<Address, BTreeSet<Overlay>> {
    let view = params.pusher.membership.view();
    let mut loads: BTreeMap<Route, Vec<Offered>> = BTreeMap::new();
    for (&address, &mark) in wanted {
        for route in Route::to_holders(&view, &address, params.copies, params.hops_left, &BTreeSet::new(), |_| false) {
            loads.entry(route).or_default().push(Offered { address, mark });
        }
    }
    let mut asks = Vec::new();
    for (route, load) in &loads {
        for offered in load.chunks(limits::BATCH_CHUNKS) {
            asks.push(offer_to(params, route, offered));
        }
    }
    let mut holders: BTreeMap<Address, BTreeSet<Overlay>> = BTreeMap::new();
    for Signed { holder, addresses } in join_all(asks).await.into_iter().flatten() {
        for address in addresses.into_iter().filter(|address| wanted.contains_key(address)) {
            holders.entry(address).or_default().insert(holder);
        }
    }
    holders
}

struct Signed {
    holder: Overlay,
    addresses: Vec<Address>,
}

/// Whatever fails here is pushed next, and the push says why it cannot be stored.
async fn offer_to(params: Params<'_>, route: &Route, offered: &[Offered]) -> Vec<Signed> {
    let Params { pusher, lease, hops_left, .. } = params;
    let Some(channel) = route.to.channel() else {
        let present = offer::present(pusher, offered).await.unwrap_or_default();
        let addresses = offer::adopt(pusher, lease, &present).await.unwrap_or_default();
        return vec![Signed { holder: pusher.host.overlay, addresses }];
    };
    let receipts = offer::ask(params, channel, offered, route.hops(hops_left)).await.unwrap_or_default();
    let checked = receipts.iter().filter_map(|receipt| {
        let holder = receipt::signer(&pusher.host, lease, receipt)
            .filter(|holder| route.relayed || *holder == channel.overlay)?;
        Some(Signed { holder, addresses: receipt::addresses(receipt).collect() })
    });
    checked.collect()
}
