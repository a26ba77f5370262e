//! Asks under which leases a chunk is kept, so that a repair can present them again, and an owner can find its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use skep_coding::{Address, Level, Reference, replica};
use skep_host::refusal::{field, onward, refuse, word};
use skep_host::relay::{Batch, ask_around};
use skep_host::world::StoreError;
use skep_host::{Holding, Lease, LeaseId, Mark, Prefix, Stage};
use skep_proto::wire::{Describe, Listing, Refusal, refusal::Reason, reply, request};
use skep_proto::{limits, recall};

use super::{Query, Retriever, locate};
use crate::overlay::MemberChannel;
use crate::overlay::envelope::{self, Envelope, Subject};

/// The uploads of one and the same file that an explicit repair serves. The watchers serve any others.
const MOST_LEASES: usize = limits::BATCH_CHUNKS;

/// A committed upload that keeps a chunk.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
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
pub(crate) fn highest_level(claims: &[Claim]) -> Level {
    claims.iter().filter_map(|claim| claim.mark).map(|mark| mark.level).max().unwrap_or(Level::None)
}

/// The claims on the chunk at `address`, and on its replicas.
pub(crate) async fn claims(retriever: &Retriever, address: Address) -> Vec<Claim> {
    let mut listings = vec![survey(retriever, Page::first(address), limits::HOPS).await.unwrap_or_default()];
    // A root that was lost and uploaded again has only the new lease, while its replicas have the old one too.
    let mut replicas = replica::addresses(&address, Level::Paranoid);
    if listings[0].leases.is_empty() {
        replicas.extend(replica::single_owner_addresses(&address, Level::Paranoid));
    }
    let found = locate(retriever, &replicas, Query::default()).await;
    if let Some((replica, _)) = replicas.iter().zip(found).find(|(_, found)| !found.holders.is_empty()) {
        listings.extend(survey(retriever, Page::first(*replica), limits::HOPS).await);
    }
    let Listing { holdings, leases } = merge(listings);
    let holdings = Holding::decode_all(&holdings);
    let compute = retriever.host.compute.clone();
    let verify = move || leases.iter().filter_map(|lease| Lease::verify(lease, &*compute)).collect();
    let leases: Vec<Lease> = retriever.host.offload(verify).await;
    let mark = |id| holdings.iter().filter(|holding| holding.lease == id).filter_map(|holding| holding.mark).max();
    let committed = leases.into_iter().filter(|lease| lease.stage() == Stage::Committed);
    committed.map(|lease| Claim { lease, mark: mark(lease.id()) }).collect()
}

/// Up to [`limits::BATCH_CHUNKS`] of the leases that keep a chunk, in the order of their ids. Their signatures are not
/// checked. `None` if nobody answered.
pub(crate) async fn leases_of(retriever: &Retriever, address: Address, after: Option<LeaseId>) -> Option<Vec<Lease>> {
    let listing = survey(retriever, Page { address, after }, limits::HOPS).await?;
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

pub(crate) async fn answer(retriever: &Retriever, request: Describe) -> Result<Listing, Refusal> {
    list(retriever, Page::first(word(&request.address, "address")?), request.hops_left).await
}

pub(crate) async fn answer_recall(retriever: &Retriever, envelope: Envelope) -> Result<reply::Body, Refusal> {
    let ask: recall::Ask = envelope.read()?;
    let after = Some(LeaseId(word(&ask.after_lease_id, "lease id")?));
    let listing = list(retriever, Page { address: word(&ask.address, "address")?, after }, envelope.hops_left).await?;
    Ok(envelope::reply(&recall::Answer { leases: listing.leases.concat().into() }))
}

async fn list(retriever: &Retriever, page: Page, hops_left: u32) -> Result<Listing, Refusal> {
    if hops_left == 0 {
        return Ok(in_store(retriever, page).await?);
    }
    survey(retriever, page, onward(hops_left)).await.ok_or_else(|| refuse(Reason::Other, "no holder answered"))
}

async fn in_store(retriever: &Retriever, Page { address, after }: Page) -> Result<Listing, StoreError> {
    let after = after.map(|lease| Holding { address, lease, mark: None });
    let holdings = retriever.host.store.holdings(Prefix::of(&address, 256), after, MOST_LEASES).await?;
    let leases = retriever.host.store.leases(holdings.iter().map(|holding| holding.lease).collect()).await?;
    let leases = leases.iter().flatten().map(|lease| field(&lease.to_bytes())).collect();
    Ok(Listing { holdings: Holding::encode_all(&holdings), leases })
}

async fn survey(retriever: &Retriever, page: Page, hops_left: u32) -> Option<Listing> {
    let view = retriever.membership.view();
    let ask = |batch: &Batch| ask(retriever, view.channel_to(&batch.to), page, batch.hops_left);
    let listings = ask_around(&*view, page.address, hops_left, ask).await;
    (!listings.is_empty()).then(|| merge(listings))
}

/// With no channel, it is this node that is asked.
async fn ask(
    retriever: &Retriever,
    channel: Option<&Arc<MemberChannel>>,
    page: Page,
    hops_left: u32,
) -> Option<Listing> {
    let Some(channel) = channel else { return in_store(retriever, page).await.ok() };
    let address = field(page.address.as_bytes());
    let Some(after) = page.after else {
        return match channel.call(request::Body::Describe(Describe { address, hops_left })).await {
            Ok(reply::Body::Listing(listing)) => Some(listing),
            _ => None,
        };
    };
    let ask = recall::Ask { address, after_lease_id: field(&after.0) };
    let answer: recall::Answer = envelope::call(channel, Subject::Recall, &ask, hops_left).await.ok()?;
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
