//! The requests that get some chunks onto one node: a sample of their addresses, the rest of those if it has any of the
//! sample, and then the chunks that it lacks.

use std::sync::Arc;

use skep_coding::Address;
use skep_host::channel::CallError;
use skep_host::refusal::{address_fields, field};
use skep_host::{Lease, Mark};
use skep_proto::limits;
use skep_proto::wire::{Entry, Push, Receipts, reply, request};

use super::keep::{can_conflict, keep};
use super::offer::{self, Offered};
use super::route::Route;
use super::{PushItem, Pusher, receipt};
use crate::overlay::MemberChannel;

/// So that a fresh upload costs a holder few look-ups. A sample of n misses a share p of old chunks with the chance
/// (1-p)^n, so on average at most about 1/(e*n) of a load, here 1%, is sent needlessly.
const SAMPLE_CHUNKS: usize = 32;

/// What all the requests of one placement have in common.
#[derive(Clone, Copy)]
pub(super) struct Params<'a> {
    pub pusher: &'a Arc<Pusher>,
    pub lease: &'a Lease,
    pub copies: usize,
    pub hops_left: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Offers a few of the items, on behalf of all.
    Sample,
    Offer,
    Push,
}

/// One request.
pub(super) struct PushRequest {
    pub route: Route,
    pub kind: Kind,
    pub items: Vec<PushItem>,
}

pub(super) struct Outcome {
    pub request: PushRequest,
    /// This node's own receipts are unsigned.
    pub answer: Result<Receipts, CallError>,
}

impl PushRequest {
    /// The first requests for a node that may have some of `items`.
    pub fn opening(route: &Route, items: Vec<PushItem>) -> Vec<PushRequest> {
        if route.to.channel().is_some_and(|channel| offer::is_refused_by(channel)) {
            return PushRequest::pushes(route, items);
        }
        let kind = if items.len() > SAMPLE_CHUNKS { Kind::Sample } else { Kind::Offer };
        vec![PushRequest { route: route.clone(), kind, items }]
    }

    pub fn pushes(route: &Route, items: Vec<PushItem>) -> Vec<PushRequest> {
        let most = route.to.channel().map_or(limits::BATCH_CHUNKS, |channel| channel.batch_chunks());
        PushRequest::in_parts(route, Kind::Push, items, most)
    }

    /// The requests for its remaining items, now that it is known whether the node had any of those offered.
    pub fn sequel(self, had_any: bool) -> Vec<PushRequest> {
        match self.kind {
            Kind::Sample if had_any => {
                PushRequest::in_parts(&self.route, Kind::Offer, self.items, limits::BATCH_CHUNKS)
            }
            Kind::Sample | Kind::Offer => PushRequest::pushes(&self.route, self.items),
            Kind::Push => Vec::new(),
        }
    }

    fn in_parts(route: &Route, kind: Kind, mut items: Vec<PushItem>, most: usize) -> Vec<PushRequest> {
        // Even parts, so that no receipt and no disk sync is spent on a small remainder.
        let size = items.len().div_ceil(items.len().div_ceil(most).max(1));
        let mut requests = Vec::new();
        while !items.is_empty() {
            let items = items.split_off(items.len().saturating_sub(size));
            requests.push(PushRequest { route: route.clone(), kind, items });
        }
        requests
    }

    pub async fn send(self, params: Params<'_>) -> Outcome {
        let answer = match self.kind {
            Kind::Sample => self.offer(params, self.items.len().div_ceil(SAMPLE_CHUNKS)).await,
            Kind::Offer => self.offer(params, 1).await,
            Kind::Push => self.push(params).await,
        };
        Outcome { request: self, answer }
    }

    async fn offer(&self, params: Params<'_>, stride: usize) -> Result<Receipts, CallError> {
        // The address of a single-owner chunk does not say what is in it.
        let items = self.items.iter().step_by(stride).filter(|item| !can_conflict(&item.chunk));
        let offered: Vec<Offered> =
            items.map(|item| Offered { address: item.chunk.address(), mark: item.mark }).collect();
        let receipts = match self.route.to.channel() {
            Some(channel) => offer::ask(params, channel, &offered, self.route.hops(params.hops_left)).await?,
            None => {
                let present = offer::present(params.pusher, &offered).await?;
                vec![receipt::unsigned(&offer::adopt(params.pusher, params.lease, &present).await?)]
            }
        };
        Ok(Receipts { receipts, trouble: None })
    }

    async fn push(&self, params: Params<'_>) -> Result<Receipts, CallError> {
        let Params { pusher, lease, copies, hops_left } = params;
        let Some(channel) = self.route.to.channel() else {
            let kept = keep(pusher, lease, self.items.clone()).await?;
            return Ok(Receipts { receipts: vec![receipt::unsigned(&kept)], trouble: None });
        };
        let addresses: Vec<Address> = self.items.iter().map(|item| item.chunk.address()).collect();
        let entries = address_fields(&addresses).into_iter().zip(&self.items).map(|(address, item)| Entry {
            address,
            data: item.chunk.bytes().clone(),
            mark: Mark::to_byte(item.mark).into(),
        });
        let push = Push {
            lease: field(&lease.to_bytes()),
            entries: entries.collect(),
            copies: copies as u32,
            hops_left: self.route.hops(hops_left),
        };
        let reply = channel.call(request::Body::Push(push)).await;
        match reply.inspect_err(|error| close_if_silent(channel, error))? {
            reply::Body::Receipts(receipts) => Ok(receipts),
            _ => Err(CallError::Garbled),
        }
    }
}

/// Later batches need not wait for it, and when it links again it knows that it may have missed something.
pub(super) fn close_if_silent(channel: &MemberChannel, error: &CallError) {
    if *error == CallError::TimedOut {
        channel.link.close();
    }
}
