//! Puts chunks that are in the network already under one more lease, knowing only their addresses.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use skep_coding::{Address, Overlay};
use skep_proto::limits;

use super::offer::{self, Offered};
use super::route::Route;
use super::shipment::Terms;
use super::{KeepHere, Parcel, Sending, UploadError, deliver, receipt};
use crate::context::Cx;
use crate::retrieval::{Caching, Fetch};
use crate::{Lease, Mark, Miss};

#[derive(Default)]
pub(crate) struct Claimed {
    /// The chunks that could not be had.
    pub missing: BTreeMap<Address, Miss>,
    /// Some are under the lease only on this node so far.
    pub is_deferred: bool,
}

/// No chunk moves unless a holder lacks it, or runs a release that takes no offers.
pub(crate) async fn claim(
    cx: &Cx,
    lease: &Lease,
    wanted: &BTreeMap<Address, Option<Mark>>,
    keep_here: KeepHere,
) -> Result<Claimed, UploadError> {
    let copies = cx.view().required_copies();
    let mut holders = offer_all(Terms { cx, lease, copies, hops_left: limits::HOPS }, wanted).await;
    let is_short = |address: &&Address| holders.get(*address).map_or(0, BTreeSet::len) < copies;
    let short: Vec<Address> = wanted.keys().filter(is_short).copied().collect();
    let mut claimed = Claimed::default();
    for batch in short.chunks(limits::BATCH_CHUNKS) {
        let mut parcels = Vec::new();
        for (address, fetched) in batch.iter().zip(Fetch::all(cx, Caching::ReadOnly, batch).await) {
            let holders = holders.remove(address).unwrap_or_default().into_iter().collect();
            match fetched {
                Ok(chunk) => parcels.push(Parcel { chunk, mark: wanted[address], holders }),
                Err(miss) => drop(claimed.missing.insert(*address, miss)),
            }
        }
        if !parcels.is_empty() {
            let delivered = deliver(cx, lease, parcels, copies, keep_here, Sending::Everything).await?;
            claimed.is_deferred |= !delivered.is_complete;
        }
    }
    Ok(claimed)
}

/// Asks each holder once, and returns who has put each chunk under the lease.
async fn offer_all(terms: Terms<'_>, wanted: &BTreeMap<Address, Option<Mark>>) -> BTreeMap<Address, BTreeSet<Overlay>> {
    let view = terms.cx.view();
    let mut loads: BTreeMap<Route, Vec<Offered>> = BTreeMap::new();
    for (&address, &mark) in wanted {
        for route in Route::to_holders(&view, &address, terms.copies, terms.hops_left, &BTreeSet::new(), |_| false) {
            loads.entry(route).or_default().push(Offered { address, mark });
        }
    }
    let mut asks = Vec::new();
    for (route, load) in &loads {
        for offered in load.chunks(limits::BATCH_CHUNKS) {
            asks.push(offer_to(terms, route, offered));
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
async fn offer_to(terms: Terms<'_>, route: &Route, offered: &[Offered]) -> Vec<Signed> {
    let Terms { cx, lease, hops_left, .. } = terms;
    let Some(line) = route.to.line() else {
        let present = offer::present(cx, offered).await.unwrap_or_default();
        let addresses = offer::adopt(cx, lease, &present).await.unwrap_or_default();
        return vec![Signed { holder: cx.overlay, addresses }];
    };
    let receipts = offer::ask(terms, line, offered, route.hops(hops_left)).await.unwrap_or_default();
    let checked = receipts.iter().filter_map(|receipt| {
        let holder = receipt::signer(cx, lease, receipt).filter(|holder| route.relayed || *holder == line.overlay)?;
        Some(Signed { holder, addresses: receipt::addresses(receipt).collect() })
    });
    checked.collect()
}
