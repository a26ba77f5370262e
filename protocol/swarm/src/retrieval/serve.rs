//! Answers a peer's request for chunks.

use std::collections::BTreeMap;
use std::sync::Arc;

use skep_coding::{Address, Chunk};
use skep_host::refusal::{addresses, onward};
use skep_host::world::Responder;
use skep_proto::wire::delivery::Found;
use skep_proto::wire::{Delivery, Get, Refusal, Reply, reply};

use super::search::Answer;
use super::{Caching, Fetch, Fetched, Miss, Retriever};
use crate::overlay::MemberChannel;

/// Enough to fill the hasher's lanes, and few enough that the asker works while the rest are read.
pub(super) const CHUNKS_PER_REPLY: usize = 64;
/// What the link sends ahead of bulk data.
pub(super) const FEW_CHUNKS: usize = 7;

/// Looks in this node's own store.
pub(super) async fn look_up(retriever: &Retriever, addresses: &[Address]) -> Vec<Result<Chunk, Answer>> {
    match retriever.host.store.get(addresses.to_vec()).await {
        Ok(chunks) => {
            let view = retriever.membership.view();
            let in_sync = chunks.contains(&None) && retriever.holder.is_in_sync(&view);
            let lack = |address| if in_sync && view.is_share(address) { Answer::Absent } else { Answer::Unsure };
            chunks.into_iter().zip(addresses).map(|(chunk, address)| chunk.ok_or_else(|| lack(address))).collect()
        }
        Err(error) => {
            tracing::debug!(%error, "cannot read the store");
            vec![Err(Answer::Failed); addresses.len()]
        }
    }
}

pub(crate) async fn answer(
    retriever: &Arc<Retriever>,
    channel: &MemberChannel,
    get: Get,
    responder: &dyn Responder,
) -> Result<(), Refusal> {
    let wanted = addresses(&get.addresses)?;
    if get.hops_left > 0 {
        relay(retriever, &wanted, onward(get.hops_left), responder).await;
        return Ok(());
    }
    let _turn = if wanted.len() <= FEW_CHUNKS { &channel.small_reads } else { &channel.reads }.acquire().await;
    let per_reply = channel.reply_chunks(CHUNKS_PER_REPLY);
    for (number, batch) in wanted.chunks(per_reply).enumerate() {
        let mut delivery = Delivery::default();
        for (index, result) in ((number * per_reply) as u32..).zip(look_up(retriever, batch).await) {
            match result {
                Ok(chunk) => delivery.found.push(Found { index, data: chunk.bytes().clone() }),
                Err(Answer::Absent) => delivery.absent.push(index),
                // Leaving it unanswered tells the asker that this node failed, not that it lacks the chunk.
                Err(Answer::Failed) => {}
                Err(_) => delivery.unsure.push(index),
            }
        }
        if !deliver(responder, delivery).await {
            break;
        }
    }
    Ok(())
}

/// Passes each chunk on as it arrives, so that a slow one holds up no other.
async fn relay(retriever: &Arc<Retriever>, wanted: &[Address], hops_left: u32, responder: &dyn Responder) {
    let mut fetch = Fetch::relaying(retriever, Caching::Keep, hops_left);
    let mut indices: BTreeMap<Address, Vec<u32>> = BTreeMap::new();
    for (index, address) in (0..).zip(wanted) {
        indices.entry(*address).or_default().push(index);
        fetch.want(*address, false);
    }
    while let Some(events) = fetch.next().await {
        let mut delivery = Delivery::default();
        let mut settle = |address: &Address| indices.remove(address).unwrap_or_default();
        for event in events {
            match event {
                Fetched::Found(chunk) => {
                    let found = settle(&chunk.address()).into_iter();
                    delivery.found.extend(found.map(|index| Found { index, data: chunk.bytes().clone() }));
                }
                Fetched::Missed(address, Miss::Absent) => delivery.absent.extend(settle(&address)),
                Fetched::Missed(address, Miss::Unreachable) => delivery.unsure.extend(settle(&address)),
                Fetched::Slow(_) => {}
            }
        }
        if delivery != Delivery::default() && !deliver(responder, delivery).await {
            break;
        }
    }
}

async fn deliver(responder: &dyn Responder, delivery: Delivery) -> bool {
    responder.send(Reply { body: Some(reply::Body::Delivery(delivery)) }).await.is_ok()
}
