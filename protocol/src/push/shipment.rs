//! The requests that get some chunks onto one node: a sample of their addresses, the rest of those if it has any of the
//! sample, and then the chunks that it lacks.

use skep_coding::Address;
use skep_proto::limits;
use skep_proto::wire::{Entry, Push, Receipts, reply, request};

use super::keep::{can_conflict, keep};
use super::offer::{self, Offered};
use super::route::Route;
use super::{Parcel, receipt};
use crate::call::{CallError, Line};
use crate::context::Cx;
use crate::refusal::{address_fields, field};
use crate::{Lease, Mark};

/// So that a fresh upload costs a holder few look-ups. A sample of n misses a share p of old chunks with the chance
/// (1-p)^n, so on average at most about 1/(e*n) of a load, here 1%, is sent needlessly.
const SAMPLE_CHUNKS: usize = 32;

/// What all the requests of one placement have in common.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub cx: &'a Cx,
    pub lease: &'a Lease,
    pub copies: usize,
    pub hops_left: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Offers a few of the parcels, on behalf of all.
    Sample,
    Offer,
    Push,
}

/// One request.
pub(super) struct Shipment {
    pub route: Route,
    pub kind: Kind,
    pub parcels: Vec<Parcel>,
}

pub(super) struct Outcome {
    pub shipment: Shipment,
    /// This node's own receipts are unsigned.
    pub answer: Result<Receipts, CallError>,
}

impl Shipment {
    /// The first requests for a node that may have some of `parcels`.
    pub fn opening(route: &Route, parcels: Vec<Parcel>) -> Vec<Shipment> {
        if route.to.line().is_some_and(|line| offer::is_refused_by(line)) {
            return Shipment::pushes(route, parcels);
        }
        let kind = if parcels.len() > SAMPLE_CHUNKS { Kind::Sample } else { Kind::Offer };
        vec![Shipment { route: route.clone(), kind, parcels }]
    }

    pub fn pushes(route: &Route, parcels: Vec<Parcel>) -> Vec<Shipment> {
        let most = route.to.line().map_or(limits::BATCH_CHUNKS, |line| line.batch_chunks());
        Shipment::in_parts(route, Kind::Push, parcels, most)
    }

    /// The requests for its remaining parcels, now that it is known whether the node had any of those offered.
    pub fn sequel(self, had_any: bool) -> Vec<Shipment> {
        match self.kind {
            Kind::Sample if had_any => Shipment::in_parts(&self.route, Kind::Offer, self.parcels, limits::BATCH_CHUNKS),
            Kind::Sample | Kind::Offer => Shipment::pushes(&self.route, self.parcels),
            Kind::Push => Vec::new(),
        }
    }

    fn in_parts(route: &Route, kind: Kind, mut parcels: Vec<Parcel>, most: usize) -> Vec<Shipment> {
        // Even parts, so that no receipt and no disk sync is spent on a small remainder.
        let size = parcels.len().div_ceil(parcels.len().div_ceil(most).max(1));
        let mut shipments = Vec::new();
        while !parcels.is_empty() {
            let parcels = parcels.split_off(parcels.len().saturating_sub(size));
            shipments.push(Shipment { route: route.clone(), kind, parcels });
        }
        shipments
    }

    pub async fn send(self, terms: Terms<'_>) -> Outcome {
        let answer = match self.kind {
            Kind::Sample => self.offer(terms, self.parcels.len().div_ceil(SAMPLE_CHUNKS)).await,
            Kind::Offer => self.offer(terms, 1).await,
            Kind::Push => self.push(terms).await,
        };
        Outcome { shipment: self, answer }
    }

    async fn offer(&self, terms: Terms<'_>, stride: usize) -> Result<Receipts, CallError> {
        // The address of a single-owner chunk does not say what is in it.
        let parcels = self.parcels.iter().step_by(stride).filter(|parcel| !can_conflict(&parcel.chunk));
        let offered: Vec<Offered> =
            parcels.map(|parcel| Offered { address: parcel.chunk.address(), mark: parcel.mark }).collect();
        let receipts = match self.route.to.line() {
            Some(line) => offer::ask(terms, line, &offered, self.route.hops(terms.hops_left)).await?,
            None => {
                let present = offer::present(terms.cx, &offered).await?;
                vec![receipt::unsigned(&offer::adopt(terms.cx, terms.lease, &present).await?)]
            }
        };
        Ok(Receipts { receipts, trouble: None })
    }

    async fn push(&self, terms: Terms<'_>) -> Result<Receipts, CallError> {
        let Terms { cx, lease, copies, hops_left } = terms;
        let Some(line) = self.route.to.line() else {
            let kept = keep(cx, lease, self.parcels.clone()).await?;
            return Ok(Receipts { receipts: vec![receipt::unsigned(&kept)], trouble: None });
        };
        let addresses: Vec<Address> = self.parcels.iter().map(|parcel| parcel.chunk.address()).collect();
        let entries = address_fields(&addresses).into_iter().zip(&self.parcels).map(|(address, parcel)| Entry {
            address,
            data: parcel.chunk.bytes().clone(),
            mark: Mark::to_byte(parcel.mark).into(),
        });
        let push = Push {
            lease: field(&lease.to_bytes()),
            entries: entries.collect(),
            copies: copies as u32,
            hops_left: self.route.hops(hops_left),
        };
        let reply = line.call(request::Body::Push(push), cx.settings.request_timeout).await;
        match reply.inspect_err(|error| close_if_silent(line, error))? {
            reply::Body::Receipts(receipts) => Ok(receipts),
            _ => Err(CallError::Garbled),
        }
    }
}

/// Later batches need not wait for it, and when it links again it knows that it may have missed something.
pub(super) fn close_if_silent(line: &Line, error: &CallError) {
    if *error == CallError::TimedOut {
        line.link.close();
    }
}
