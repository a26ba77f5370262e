//! Asks under which leases a chunk is kept, so that a repair can present them again, and an owner can find its own.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use skep_coding::{Address, Level, Reference, replica};
use skep_proto::wire::{Describe, Listing, Refusal, refusal::Reason, reply, request};
use skep_proto::{limits, recall};

use super::{Query, locate};
use crate::context::Cx;
use crate::envelope::{self, Envelope, Service};
use crate::overlay::Resident;
use crate::refusal::{field, onward, refuse, word};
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
    let mut listings = vec![survey(cx, Page::first(address), limits::HOPS).await.unwrap_or_default()];
    // A root that was lost and uploaded again has only the new lease, while its replicas have the old one too.
    let mut replicas = replica::addresses(&address, Level::Paranoid);
    if listings[0].leases.is_empty() {
        replicas.extend(replica::single_owner_addresses(&address, Level::Paranoid));
    }
    let found = locate(cx, &replicas, Query::default()).await;
    if let Some((replica, _)) = replicas.iter().zip(found).find(|(_, found)| !found.holders.is_empty()) {
        listings.extend(survey(cx, Page::first(*replica), limits::HOPS).await);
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

/// Up to [`limits::BATCH_CHUNKS`] of the leases that keep a chunk, in the order of their ids. Their signatures are not
/// checked. `None` if nobody answered.
pub(crate) async fn leases_of(cx: &Cx, address: Address, after: Option<LeaseId>) -> Option<Vec<Lease>> {
    let listing = survey(cx, Page { address, after }, limits::HOPS).await?;
    let leases = listing.leases.iter().filter_map(|bytes| Lease::from_stored(bytes));
    Some(leases.filter(|lease| Some(lease.id()) > after).collect())
}

#[derive(Clone, Copy)]
struct Page {
    address: Address,
    after: Option<LeaseId>,
}

impl Page {
    fn first(address: Address) -> Page {
        Page { address, after: None }
    }
}

pub(crate) async fn answer(cx: &Cx, request: Describe) -> Result<Listing, Refusal> {
    list(cx, Page::first(word(&request.address, "address")?), request.hops_left).await
}

pub(crate) async fn answer_recall(cx: &Cx, envelope: Envelope) -> Result<reply::Body, Refusal> {
    let ask: recall::Ask = envelope.read()?;
    let after = Some(LeaseId(word(&ask.after_lease_id, "lease id")?));
    let listing = list(cx, Page { address: word(&ask.address, "address")?, after }, envelope.hops_left).await?;
    Ok(envelope::reply(&recall::Answer { leases: listing.leases.concat().into() }))
}

async fn list(cx: &Cx, page: Page, hops_left: u32) -> Result<Listing, Refusal> {
    if hops_left == 0 {
        return Ok(in_store(cx, page).await?);
    }
    survey(cx, page, onward(hops_left)).await.ok_or_else(|| refuse(Reason::Other, "no holder answered"))
}

async fn in_store(cx: &Cx, Page { address, after }: Page) -> Result<Listing, StoreError> {
    let after = after.map(|lease| Holding { address, lease, mark: None });
    let holdings = cx.world.store.holdings(Prefix::of(&address, 256), after, MOST_LEASES).await?;
    let leases = cx.world.store.leases(holdings.iter().map(|holding| holding.lease).collect()).await?;
    let leases = leases.iter().flatten().map(|lease| field(&lease.to_bytes())).collect();
    Ok(Listing { holdings: Holding::encode_all(&holdings), leases })
}

async fn survey(cx: &Cx, page: Page, hops_left: u32) -> Option<Listing> {
    let view = cx.view();
    if !view.relays(&page.address) {
        let present = view.around(&page.address).into_iter().filter(|node| !node.is_away());
        let asks: Vec<_> = present.map(|node| ask(cx, node, page, 0)).collect();
        let listings: Vec<Listing> = join_all(asks).await.into_iter().flatten().collect();
        return (!listings.is_empty()).then(|| merge(listings));
    }
    let mut tried = Vec::new();
    while let Some(relay) = view.nearer(&page.address, |overlay| tried.contains(overlay))
        && hops_left > 0
        && tried.len() < RELAYS
    {
        if let Some(listing) = ask(cx, relay, page, hops_left).await {
            return Some(merge(vec![listing]));
        }
        tried.push(relay.overlay);
    }
    None
}

async fn ask(cx: &Cx, node: &Resident, page: Page, hops_left: u32) -> Option<Listing> {
    let Some(line) = node.line() else { return in_store(cx, page).await.ok() };
    let address = field(page.address.as_bytes());
    let timeout = cx.settings.request_timeout;
    let Some(after) = page.after else {
        return match line.call(request::Body::Describe(Describe { address, hops_left }), timeout).await {
            Ok(reply::Body::Listing(listing)) => Some(listing),
            _ => None,
        };
    };
    let ask = recall::Ask { address, after_lease_id: field(&after.0) };
    let answer: recall::Answer = envelope::call(line, Service::Recall, &ask, hops_left, timeout).await.ok()?;
    let leases = answer.leases.chunks_exact(Lease::BYTES).take(MOST_LEASES).map(field).collect();
    Some(Listing { leases, ..Listing::default() })
}

/// The first page of the union, with the latest stage of each lease.
fn merge(listings: Vec<Listing>) -> Listing {
    let mut leases: BTreeMap<LeaseId, Lease> = BTreeMap::new();
    for lease in listings.iter().flat_map(|listing| &listing.leases).filter_map(|bytes| Lease::from_stored(bytes)) {
        if leases.get(&lease.id()).is_none_or(|known| known.stage() < lease.stage()) {
            leases.insert(lease.id(), lease);
        }
        if leases.len() > MOST_LEASES {
            leases.pop_last();
        }
    }
    let holdings = listings.iter().flat_map(|listing| Holding::decode_all(&listing.holdings));
    let holdings: BTreeSet<Holding> = holdings.filter(|holding| leases.contains_key(&holding.lease)).collect();
    Listing {
        holdings: Holding::encode_all(&holdings.into_iter().take(limits::BATCH_TAGS).collect::<Vec<_>>()),
        leases: leases.values().map(|lease| field(&lease.to_bytes())).collect(),
    }
}
