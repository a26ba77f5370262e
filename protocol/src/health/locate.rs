//! Asks which nodes have some chunks on disk. No chunk moves, and no cache counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use skep_coding::{Address, Overlay};
use skep_proto::limits;
use skep_proto::wire::{Locate, Locations, Refusal, locations::Holder, reply, request};

use crate::call::Line;
use crate::context::Cx;
use crate::overlay::{Resident, View};
use crate::refusal::{address_fields, addresses, field, onward, word};
use crate::world::StoreError;
use crate::{LeaseId, sync};

/// More holders than this add nothing to any verdict.
const MOST_HOLDERS: usize = 4 * limits::COPIES;
/// One to the holders or a relay, and the rest to the stand-ins or other relays.
const ROUNDS: usize = 3;

/// Where one chunk is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Whereabouts {
    pub holders: Vec<Overlay>,
    /// A node that should have it gave no answer.
    pub unsure: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Query {
    /// Count only the copies that are committed under this lease.
    pub lease: Option<LeaseId>,
    /// Count surplus copies too.
    pub thorough: bool,
    /// Have the holders read and hash their copies.
    pub verify: bool,
    /// Have a check give each group's copies.
    pub map: bool,
}

#[derive(Default)]
struct Inquiry {
    found: Whereabouts,
    asked: Vec<Overlay>,
    /// A relay has answered for it.
    relayed: bool,
    /// A holder that has handed its share on. It counts only if there is no other.
    last_resort: Option<Overlay>,
}

struct Batch<'a> {
    line: Option<&'a Arc<Line>>,
    relayed: bool,
    indices: Vec<usize>,
}

pub(crate) async fn locate(cx: &Cx, addresses: &[Address], query: Query) -> Vec<Whereabouts> {
    let mut found = Vec::with_capacity(addresses.len());
    for batch in addresses.chunks(limits::BATCH_CHUNKS) {
        found.extend(survey(cx, batch, query, limits::HOPS).await);
    }
    found
}

pub(crate) async fn answer(cx: &Cx, request: Locate) -> Result<Locations, Refusal> {
    let wanted = addresses(&request.addresses)?;
    let lease = (!request.lease.is_empty()).then(|| word(&request.lease, "lease id").map(LeaseId)).transpose()?;
    let query = Query { lease, thorough: request.thorough, verify: request.verify, map: false };
    if request.hops_left == 0 {
        return Ok(in_store(cx, wanted, query).await?);
    }
    let mut holders: BTreeMap<Overlay, Vec<u32>> = BTreeMap::new();
    let mut unsure = Vec::new();
    for (index, found) in (0..).zip(survey(cx, &wanted, query, onward(request.hops_left)).await) {
        found.holders.into_iter().for_each(|holder| holders.entry(holder).or_default().push(index));
        unsure.extend(found.unsure.then_some(index));
    }
    let holder = |(overlay, indices): (Overlay, _)| Holder { overlay: field(overlay.as_bytes()), indices };
    Ok(Locations { holders: holders.into_iter().map(holder).collect(), unsure })
}

async fn in_store(cx: &Cx, addresses: Vec<Address>, query: Query) -> Result<Locations, StoreError> {
    let store = &cx.world.store;
    // Nobody may drop a copy, or think a file safe, on the strength of one that is about to go.
    let here = cx.view().here().clone();
    if here.leaving || here.condition.is_as_good_as_gone() || (here.condition.is_retired && query.lease.is_some()) {
        return Ok(Locations::default());
    }
    // An index in memory says nothing of a disk that fails.
    let mut readable = vec![true; addresses.len()];
    if query.verify || here.is_ailing() {
        readable = store.get(addresses.clone()).await?.iter().map(Option::is_some).collect();
        sync::notice_damage(cx);
    }
    if let Some(id) = query.lease
        && cx.committed_lease(id).await?.is_none()
    {
        return Ok(Locations::default());
    }
    let held = (0..).zip(store.holds(addresses, query.lease).await?).zip(readable);
    let indices = held.filter_map(|((index, held), is_readable)| (held && is_readable).then_some(index)).collect();
    Ok(Locations { holders: vec![Holder { overlay: field(cx.overlay.as_bytes()), indices }], unsure: Vec::new() })
}

async fn survey(cx: &Cx, addresses: &[Address], query: Query, hops_left: u32) -> Vec<Whereabouts> {
    let view = cx.view();
    let mut inquiries: Vec<Inquiry> = addresses.iter().map(|_| Inquiry::default()).collect();
    for _ in 0..ROUNDS {
        let batches = plan(&view, addresses, &mut inquiries, query.thorough, hops_left > 0);
        let answers = join_all(batches.iter().map(|batch| ask(cx, addresses, batch, query, hops_left))).await;
        for (batch, answer) in batches.iter().zip(answers) {
            let from = batch.line.map_or(cx.overlay, |line| line.overlay);
            match answer {
                Some(locations) => take(&view, &mut inquiries, batch, from, &locations),
                None if batch.relayed || view.is_retired(&from) => {}
                None => batch.indices.iter().for_each(|&index| inquiries[index].found.unsure = true),
            }
        }
    }
    let conclude = |(mut inquiry, address): (Inquiry, &Address)| {
        if inquiry.found.holders.is_empty() && query.lease.is_none() {
            inquiry.found.holders.extend(inquiry.last_resort);
        }
        inquiry.found.unsure |= view.is_cut_off()
            || if view.relays(address) {
                !inquiry.relayed
            } else {
                // A full node's share is with the next one that has room.
                let mut with_room = 0;
                let rightful = view.around(address).into_iter().take_while(|node| {
                    with_room += usize::from(!node.full);
                    with_room <= view.copies
                });
                rightful.into_iter().any(Resident::is_away)
            };
        inquiry.found
    };
    inquiries.into_iter().zip(addresses).map(conclude).collect()
}

fn plan<'a>(
    view: &'a View,
    addresses: &[Address],
    inquiries: &mut [Inquiry],
    thorough: bool,
    may_relay: bool,
) -> Vec<Batch<'a>> {
    let mut batches: BTreeMap<(Overlay, bool), Batch> = BTreeMap::new();
    for (index, (address, inquiry)) in addresses.iter().zip(inquiries).enumerate() {
        let relayed = view.relays(address);
        let whom: Vec<(Overlay, Option<&Arc<Line>>)> = if relayed {
            let relay = view.nearer(address, |overlay| inquiry.asked.contains(overlay));
            let relay = relay.filter(|_| may_relay && !inquiry.relayed);
            relay.map(|node| (node.overlay, node.line())).into_iter().collect()
        } else {
            let widen = thorough || (!inquiry.asked.is_empty() && inquiry.found.holders.len() < view.copies);
            let present =
                view.around(address).into_iter().filter(|node| !node.is_away() && !node.condition.is_as_good_as_gone());
            let chosen = present.take(if widen { usize::MAX } else { view.copies });
            let unasked = chosen.filter(|node: &&Resident| !inquiry.asked.contains(&node.overlay));
            unasked.map(|node| (node.overlay, node.line())).collect()
        };
        for (overlay, line) in whom {
            inquiry.asked.push(overlay);
            batches
                .entry((overlay, relayed))
                .or_insert(Batch { line, relayed, indices: Vec::new() })
                .indices
                .push(index);
        }
    }
    batches.into_values().collect()
}

async fn ask(cx: &Cx, addresses: &[Address], batch: &Batch<'_>, query: Query, hops_left: u32) -> Option<Locations> {
    let asked: Vec<Address> = batch.indices.iter().map(|&index| addresses[index]).collect();
    let Some(line) = batch.line else { return in_store(cx, asked, query).await.ok() };
    let request = Locate {
        addresses: address_fields(&asked),
        lease: query.lease.map(|id| field(&id.0)).unwrap_or_default(),
        hops_left: if batch.relayed { hops_left } else { 0 },
        thorough: query.thorough,
        verify: query.verify,
    };
    match line.call(request::Body::Locate(request), cx.settings.request_timeout).await {
        Ok(reply::Body::Locations(locations)) => Some(locations),
        _ => None,
    }
}

fn take(view: &View, inquiries: &mut [Inquiry], batch: &Batch, from: Overlay, locations: &Locations) {
    let asked = |indices: &[u32]| -> Vec<usize> {
        indices.iter().filter_map(|&index| batch.indices.get(index as usize).copied()).collect()
    };
    for holder in &locations.holders {
        let overlay = Overlay::try_from(&holder.overlay[..]).ok();
        let Some(overlay) = overlay.filter(|overlay| batch.relayed || *overlay == from) else { continue };
        for index in asked(&holder.indices) {
            let holders = &mut inquiries[index].found.holders;
            if view.is_retired(&overlay) {
                inquiries[index].last_resort = Some(overlay);
            } else if holders.len() < MOST_HOLDERS && !holders.contains(&overlay) {
                holders.push(overlay);
            }
        }
    }
    asked(&locations.unsure).into_iter().for_each(|index| inquiries[index].found.unsure = true);
    batch.indices.iter().for_each(|&index| inquiries[index].relayed |= batch.relayed);
}
