//! Offers chunks by their addresses, so that a holder which has one is not sent it again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::join_all;
use prost::Message;
use skep_coding::{Address, Chunk};
use skep_host::channel::CallError;
use skep_host::refusal::{bounded, field, malformed, onward, refuse};
use skep_host::{Lease, Mark};
use skep_proto::limits;
use skep_proto::offer::ask::Body;
use skep_proto::offer::{Answer, Ask, Offer};
use skep_proto::wire::{Receipt, Refusal, refusal::Reason};

use super::keep::{can_conflict, keep};
use super::requests::{Params, close_if_silent};
use super::route::Route;
use super::{PushItem, Pusher, live_lease, receipt};
use crate::overlay::MemberChannel;
use crate::overlay::envelope::{self, Subject};

#[derive(Clone, Copy)]
pub(super) struct Offered {
    pub address: Address,
    pub mark: Option<Mark>,
}

impl Offered {
    fn to_bytes(self) -> [u8; 33] {
        let mut bytes = [Mark::to_byte(self.mark); 33];
        bytes[..32].copy_from_slice(self.address.as_bytes());
        bytes
    }

    fn from_bytes(bytes: &[u8; 33]) -> Offered {
        let [address @ .., mark] = *bytes;
        Offered { address: address.into(), mark: Mark::from_byte(mark) }
    }

    fn addresses(offered: &[Offered]) -> Vec<Address> {
        offered.iter().map(|offered| offered.address).collect()
    }
}

/// Remembered for as long as the link lasts, since an upgrade ends that.
pub(super) fn is_refused_by(channel: &MemberChannel) -> bool {
    channel.refuses_offers.load(Ordering::Relaxed)
}

/// Unchecked receipts for what the peer, or the holders behind it, have. An older release is taken to have nothing.
pub(super) async fn ask(
    params: Params<'_>,
    channel: &MemberChannel,
    offered: &[Offered],
    hops_left: u32,
) -> Result<Vec<Receipt>, CallError> {
    if offered.is_empty() || is_refused_by(channel) {
        return Ok(Vec::new());
    }
    let offer = Offer {
        lease: field(&params.lease.to_bytes()),
        entries: offered.iter().flat_map(|offered| offered.to_bytes()).collect(),
        copies: params.copies as u32,
    };
    let ask = Ask { body: Some(Body::Offer(offer)) };
    let answer = envelope::call(channel, Subject::Offer, &ask, hops_left).await;
    match answer.inspect_err(|error| close_if_silent(channel, error)) {
        Ok(Answer { mut receipts }) => {
            let next = || (!receipts.is_empty()).then(|| Receipt::decode_length_delimited(&mut receipts).ok())?;
            let most = offered.len() * if hops_left > 0 { params.copies } else { 1 };
            let receipts: Vec<Receipt> = std::iter::from_fn(next).take(most).collect();
            // A relay passes them on, and must not be made to break a frame's limit.
            let is_modest = receipts.iter().map(Message::encoded_len).sum::<usize>() <= most * receipt::LONE_BYTES;
            if is_modest { Ok(receipts) } else { Err(CallError::Garbled) }
        }
        Err(CallError::Refused(Reason::Unsupported, _)) => {
            channel.refuses_offers.store(true, Ordering::Relaxed);
            Ok(Vec::new())
        }
        Err(error) => Err(error),
    }
}

pub(super) async fn answer(
    pusher: &Arc<Pusher>,
    channel: &MemberChannel,
    offer: Offer,
    hops_left: u32,
) -> Result<Answer, Refusal> {
    if pusher.host.settings.light {
        return Err(refuse(Reason::Full, "it is a light node"));
    }
    let (entries, []) = offer.entries.as_chunks() else { return Err(malformed("offer")) };
    let offered: Vec<Offered> =
        bounded(entries, limits::BATCH_CHUNKS, "chunks")?.iter().map(Offered::from_bytes).collect();
    let receipts = if hops_left == 0 {
        sign_for_own(pusher, channel, &offer.lease, &offered).await?.into_iter().collect()
    } else {
        let lease = &live_lease(pusher, &offer.lease)?;
        let copies = (offer.copies as usize).min(limits::COPIES);
        relay(Params { pusher, lease, copies, hops_left: onward(hops_left) }, channel, &offered).await
    };
    Ok(Answer { receipts: receipts.iter().flat_map(Message::encode_length_delimited_to_vec).collect() })
}

/// If this node has none of the chunks, it has only looked in its index.
async fn sign_for_own(
    pusher: &Arc<Pusher>,
    from: &MemberChannel,
    lease: &[u8],
    offered: &[Offered],
) -> Result<Option<Receipt>, Refusal> {
    let present = present(pusher, offered).await?;
    if present.is_empty() {
        return Ok(None);
    }
    let lease = live_lease(pusher, lease)?;
    // A few bytes of request bring a megabyte into memory.
    let _turn = from.reads.acquire().await;
    let adopted = adopt(pusher, &lease, &present).await?;
    Ok((!adopted.is_empty()).then(|| receipt::sign(&pusher.host, &lease, &adopted)))
}

/// Asks each holder once. Whatever fails here is pushed next, and the push finds a stand-in.
async fn relay(params: Params<'_>, from: &MemberChannel, offered: &[Offered]) -> Vec<Receipt> {
    let Params { pusher, lease, copies, hops_left } = params;
    let _urgent = pusher.membership.urgent();
    let view = pusher.membership.view();
    let mut loads: BTreeMap<Route, Vec<Offered>> = BTreeMap::new();
    for offered in offered {
        for route in Route::to_holders(&view, &offered.address, copies, hops_left, &BTreeSet::new(), |_| false) {
            loads.entry(route).or_default().push(*offered);
        }
    }
    let answers = loads.iter().map(async |(route, offered)| match route.to.channel() {
        Some(channel) => ask(params, channel, offered, route.hops(hops_left)).await.unwrap_or_default(),
        None => sign_for_own(pusher, from, &lease.to_bytes(), offered).await.unwrap_or_default().into_iter().collect(),
    });
    join_all(answers).await.concat()
}

/// Those that the store's index lists.
pub(super) async fn present(pusher: &Pusher, offered: &[Offered]) -> Result<Vec<Offered>, Refusal> {
    let held = pusher.host.store.holds(Offered::addresses(offered), None).await?;
    Ok(offered.iter().zip(held).filter_map(|(offered, held)| held.then_some(*offered)).collect())
}

/// Puts this node's good copies under `lease`, and returns their addresses once that is on disk.
pub(super) async fn adopt(pusher: &Arc<Pusher>, lease: &Lease, present: &[Offered]) -> Result<Vec<Address>, Refusal> {
    if present.is_empty() {
        return Ok(Vec::new());
    }
    let chunks = pusher.host.store.get(Offered::addresses(present)).await?;
    pusher.holder.notice_damage();
    let item = |(offered, chunk): (&Offered, Option<Chunk>)| {
        Some(PushItem { mark: offered.mark, ..chunk.filter(|chunk| !can_conflict(chunk))?.into() })
    };
    // The bytes go into the write as they would from a push, in case a release has freed a chunk since it was read.
    keep(pusher, lease, present.iter().zip(chunks).filter_map(item).collect()).await
}
