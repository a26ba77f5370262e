//! Asks under which leases a chunk is kept, so that a repair can present them again.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use skep_coding::{Address, Level, Reference, replica};
use skep_proto::limits;
use skep_proto::wire::{Describe, Listing, Refusal, reply, request};

use super::{Query, locate};
use crate::context::Cx;
use crate::overlay::Resident;
use crate::refusal::{field, onward, word};
use crate::world::StoreError;
use crate::{Holding, Lease, LeaseId, Mark, Prefix, Stage};

/// The uploads of one and the same file that an explicit repair serves. The watchers serve any others.
const MOST_LEASES: usize = limits::BATCH_CHUNKS;
const RELAYS: usize = 3;

/// A committed upload that keeps a chunk.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub lease: Lease,
    pub mark: Option<Mark>,
}

impl Claim {
    /// Whether the upload has the tree at `reference` as one of its own, readable with that reference.
    pub fn roots(&self, reference: &Reference) -> bool {
        self.mark.is_some_and(|mark| mark.encrypted == reference.key.is_some())
    }
}

/// The highest level at which any of them has the chunk as a root.
pub(super) fn highest_level(claims: &[Claim]) -> Level {
    claims.iter().filter_map(|claim| claim.mark).map(|mark| mark.level).max().unwrap_or(Level::None)
}

/// The claims on the chunk at `address`, and on its replicas.
pub(super) async fn claims(cx: &Cx, address: Address) -> Vec<Claim> {
    let mut listings = vec![survey(cx, address, limits::HOPS).await];
    // A root that was lost and uploaded again has only the new lease, while its replicas have the old one too.
    let mut replicas = replica::addresses(&address, Level::Paranoid);
    if listings[0].leases.is_empty() {
        replicas.extend(replica::single_owner_addresses(&address, Level::Paranoid));
    }
    let found = locate(cx, &replicas, Query::default()).await;
    if let Some((replica, _)) = replicas.iter().zip(found).find(|(_, found)| !found.holders.is_empty()) {
        listings.push(survey(cx, *replica, limits::HOPS).await);
    }
    let Listing { holdings, leases } = merge(listings);
    let holdings = Holding::decode_all(&holdings);
    let compute = cx.world.compute.clone();
    let verify = move || leases.iter().filter_map(|lease| Lease::verify(lease, &*compute)).collect();
    let leases: Vec<Lease> = cx.offload(verify).await;
    let mark = |id| holdings.iter().filter(|holding| holding.lease == id).filter_map(|holding| holding.mark).max();
    let committed = leases.into_iter().filter(|lease| lease.stage() == Stage::Committed);
    committed.map(|lease| Claim { lease, mark: mark(lease.id()) }).collect()
}

pub(crate) async fn answer(cx: &Cx, request: Describe) -> Result<Listing, Refusal> {
    let address = word(&request.address, "address")?;
    Ok(if request.hops_left == 0 {
        in_store(cx, address).await?
    } else {
        survey(cx, address, onward(request.hops_left)).await
    })
}

async fn in_store(cx: &Cx, address: Address) -> Result<Listing, StoreError> {
    let holdings = cx.world.store.holdings(Prefix::of(&address, 256), None, MOST_LEASES).await?;
    let leases = cx.world.store.leases(holdings.iter().map(|holding| holding.lease).collect()).await?;
    let leases = leases.iter().flatten().map(|lease| field(&lease.to_bytes())).collect();
    Ok(Listing { holdings: Holding::encode_all(&holdings), leases })
}

async fn survey(cx: &Cx, address: Address, hops_left: u32) -> Listing {
    let view = cx.view();
    if !view.relays(&address) {
        let present = view.around(&address).into_iter().filter(|node| !node.is_away());
        let asks: Vec<_> = present.map(|node| ask(cx, node, address, 0)).collect();
        return merge(join_all(asks).await.into_iter().flatten().collect());
    }
    let mut tried = Vec::new();
    while let Some(relay) = view.nearer(&address, |overlay| tried.contains(overlay))
        && hops_left > 0
        && tried.len() < RELAYS
    {
        if let Some(listing) = ask(cx, relay, address, hops_left).await {
            return merge(vec![listing]);
        }
        tried.push(relay.overlay);
    }
    Listing::default()
}

async fn ask(cx: &Cx, node: &Resident, address: Address, hops_left: u32) -> Option<Listing> {
    let Some(line) = node.line() else { return in_store(cx, address).await.ok() };
    let request = Describe { address: field(address.as_bytes()), hops_left };
    match line.call(request::Body::Describe(request), cx.settings.request_timeout).await {
        Ok(reply::Body::Listing(listing)) => Some(listing),
        _ => None,
    }
}

/// The union, with the latest stage of each lease.
fn merge(listings: Vec<Listing>) -> Listing {
    let mut leases: BTreeMap<LeaseId, Lease> = BTreeMap::new();
    for lease in listings.iter().flat_map(|listing| &listing.leases).filter_map(|bytes| Lease::from_stored(bytes)) {
        if leases.get(&lease.id()).map_or(leases.len() < MOST_LEASES, |known| known.stage() < lease.stage()) {
            leases.insert(lease.id(), lease);
        }
    }
    let holdings = listings.iter().flat_map(|listing| Holding::decode_all(&listing.holdings));
    let holdings: BTreeSet<Holding> = holdings.filter(|holding| leases.contains_key(&holding.lease)).collect();
    Listing {
        holdings: Holding::encode_all(&holdings.into_iter().take(limits::BATCH_TAGS).collect::<Vec<_>>()),
        leases: leases.values().map(|lease| field(&lease.to_bytes())).collect(),
    }
}
