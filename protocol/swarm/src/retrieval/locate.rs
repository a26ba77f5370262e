//! Asks which nodes have some chunks on disk. No chunk moves, and no cache counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use skep_coding::{Address, Overlay};
use skep_host::LeaseId;
use skep_host::refusal::{address_fields, addresses, field, onward, word};
use skep_host::relay::{Batch, Survey};
use skep_host::world::StoreError;
use skep_proto::limits;
use skep_proto::wire::locations::Holder;
use skep_proto::wire::{Locate, Locations, Refusal, reply, request};

use super::Retriever;
use crate::overlay::{KnownNode, MemberChannel, View};

/// More holders than this add nothing to any verdict.
const MOST_HOLDERS: usize = 4 * limits::COPIES;

/// Where one chunk is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Location {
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
    found: Location,
    /// A holder that has handed its share on. It counts only if there is no other.
    last_resort: Option<Overlay>,
}

pub(crate) async fn locate(retriever: &Retriever, addresses: &[Address], query: Query) -> Vec<Location> {
    let mut found = Vec::with_capacity(addresses.len());
    for batch in addresses.chunks(limits::BATCH_CHUNKS) {
        found.extend(survey(retriever, batch, query, limits::HOPS).await);
    }
    found
}

pub(crate) async fn answer(retriever: &Retriever, request: Locate) -> Result<Locations, Refusal> {
    let wanted = addresses(&request.addresses)?;
    let lease = (!request.lease.is_empty()).then(|| word(&request.lease, "lease id").map(LeaseId)).transpose()?;
    let query = Query { lease, thorough: request.thorough, verify: request.verify, map: false };
    if request.hops_left == 0 {
        return Ok(in_store(retriever, wanted, query).await?);
    }
    let mut holders: BTreeMap<Overlay, Vec<u32>> = BTreeMap::new();
    let mut unsure = Vec::new();
    for (index, found) in (0..).zip(survey(retriever, &wanted, query, onward(request.hops_left)).await) {
        found.holders.into_iter().for_each(|holder| holders.entry(holder).or_default().push(index));
        unsure.extend(found.unsure.then_some(index));
    }
    let holder = |(overlay, indices): (Overlay, _)| Holder { overlay: field(overlay.as_bytes()), indices };
    Ok(Locations { holders: holders.into_iter().map(holder).collect(), unsure })
}

async fn in_store(retriever: &Retriever, addresses: Vec<Address>, query: Query) -> Result<Locations, StoreError> {
    let store = &retriever.host.store;
    // Nobody may drop a copy, or think a file safe, on the strength of one that is about to go.
    let here = retriever.membership.view().here().clone();
    if here.leaving || here.condition.is_as_good_as_gone() || (here.condition.is_retired && query.lease.is_some()) {
        return Ok(Locations::default());
    }
    // An index in memory says nothing of a disk that fails.
    let mut readable = vec![true; addresses.len()];
    if query.verify || here.is_ailing() {
        readable = store.get(addresses.clone()).await?.iter().map(Option::is_some).collect();
        retriever.holder.notice_damage();
    }
    if let Some(id) = query.lease
        && retriever.host.store.committed_lease(id).await?.is_none()
    {
        return Ok(Locations::default());
    }
    let held = (0..).zip(store.holds(addresses, query.lease).await?).zip(readable);
    let indices = held.filter_map(|((index, held), is_readable)| (held && is_readable).then_some(index)).collect();
    Ok(Locations {
        holders: vec![Holder { overlay: field(retriever.host.overlay.as_bytes()), indices }],
        unsure: Vec::new(),
    })
}

async fn survey(retriever: &Retriever, addresses: &[Address], query: Query, hops_left: u32) -> Vec<Location> {
    let view = retriever.membership.view();
    let mut inquiries: Vec<Inquiry> = addresses.iter().map(|_| Inquiry::default()).collect();
    let mut survey = Survey::new(&*view, addresses, hops_left);
    let ask = |batch: &Batch| {
        let asked = batch.indices.iter().map(|&index| addresses[index]).collect();
        ask(retriever, view.channel_to(&batch.to), asked, query, batch.hops_left)
    };
    for round in 0.. {
        // The stand-ins are asked only if the holders fall short.
        let narrow = |index: usize, nodes: &mut Vec<Overlay>| {
            nodes.retain(|node| view.node(node).is_some_and(|node| !node.condition.is_as_good_as_gone()));
            if !query.thorough && (round == 0 || inquiries[index].found.holders.len() >= view.copies) {
                nodes.truncate(view.copies);
            }
        };
        let Some(answers) = survey.round(narrow, &ask).await else { break };
        for (batch, answer) in answers {
            match answer {
                Some(locations) => take(&view, &mut inquiries, &batch, &locations),
                None if batch.hops_left > 0 || view.is_retired(&batch.to) => {}
                None => batch.indices.iter().for_each(|&index| inquiries[index].found.unsure = true),
            }
        }
    }
    let conclude = |(index, mut inquiry): (usize, Inquiry)| {
        if inquiry.found.holders.is_empty() && query.lease.is_none() {
            inquiry.found.holders.extend(inquiry.last_resort);
        }
        let address = &addresses[index];
        let is_holder_away = || !view.relays(address) && has_absent_holder(&view, address);
        inquiry.found.unsure |= view.is_cut_off() || survey.is_out_of_reach(index) || is_holder_away();
        inquiry.found
    };
    inquiries.into_iter().enumerate().map(conclude).collect()
}

fn has_absent_holder(view: &View, address: &Address) -> bool {
    // A full node's share is with the next one that has room.
    let mut with_room = 0;
    let mut rightful = view.around(address).into_iter().take_while(|node| {
        with_room += usize::from(!node.full);
        with_room <= view.copies
    });
    rightful.any(KnownNode::is_away)
}

/// With no channel, it is this node that is asked.
async fn ask(
    retriever: &Retriever,
    channel: Option<&Arc<MemberChannel>>,
    asked: Vec<Address>,
    query: Query,
    hops_left: u32,
) -> Option<Locations> {
    let Some(channel) = channel else { return in_store(retriever, asked, query).await.ok() };
    let request = Locate {
        addresses: address_fields(&asked),
        lease: query.lease.map(|id| field(&id.0)).unwrap_or_default(),
        hops_left,
        thorough: query.thorough,
        verify: query.verify,
    };
    match channel.call(request::Body::Locate(request)).await {
        Ok(reply::Body::Locations(locations)) => Some(locations),
        _ => None,
    }
}

fn take(view: &View, inquiries: &mut [Inquiry], batch: &Batch, locations: &Locations) {
    let asked = |indices: &[u32]| -> Vec<usize> {
        indices.iter().filter_map(|&index| batch.indices.get(index as usize).copied()).collect()
    };
    for holder in &locations.holders {
        let overlay = Overlay::try_from(&holder.overlay[..]).ok();
        let Some(overlay) = overlay.filter(|overlay| batch.hops_left > 0 || *overlay == batch.to) else { continue };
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
}
