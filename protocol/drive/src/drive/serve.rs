//! Answers the requests that paired devices make about the drive.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{PublicKey, linear};
use skep_host::channel::Channel;
use skep_host::refusal::{bounded, malformed, refuse, unsupported, word};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::drive::{Answer, Fetch, Hashes, ask, fetch::Rows};
use skep_proto::limits::{BATCH_CHUNKS, DRIVE_BYTES_PER_MESSAGE};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};

use super::content::{GENERATION_BYTES, Generation, Hash, PIECES};
use super::inventory::Holding;
use super::peers::Exchange;
use super::placement::coefficients;
use super::state::Shared;
use super::storage::Storage;
use super::transfers::Bulk;
use crate::device::Devices;

fn read_hashes(list: &Hashes) -> Result<impl Iterator<Item = Hash>, Refusal> {
    Ok(bounded(list.hashes.as_chunks().0, BATCH_CHUNKS, "hashes")?.iter().copied().map(Hash))
}

/// It has no state of its own: only the parts that have the answers.
pub struct DriveService {
    pub devices: Devices,
    pub shared: Arc<Shared>,
    pub storage: Arc<Storage>,
    pub exchange: Arc<Exchange>,
    pub bulk: Arc<Bulk>,
}

#[async_trait]
impl Service for DriveService {
    fn answer_bytes(&self, request: &request::Body) -> Option<usize> {
        let request::Body::Drive(request) = request else { return None };
        let Some(ask::Body::Fetch(fetch)) = &request.body else { return Some(0) };
        Some((fetch.length as usize).div_ceil(PIECES).saturating_mul(fetch.count as usize).min(DRIVE_BYTES_PER_MESSAGE))
    }

    async fn answer(self: Arc<Self>, link: Link, request: request::Body, _: &dyn Responder) -> Answered {
        let request::Body::Drive(request) = request else { return Err(unsupported()) };
        let channel = self.devices.channel_of(&link).await.ok_or_else(|| refuse(Reason::NotAMember, "not paired"))?;
        Ok(Some(reply::Body::Drive(self.answer_paired(&channel, request.body.ok_or_else(unsupported)?).await?)))
    }
}

impl DriveService {
    async fn answer_paired(&self, channel: &Channel, request: ask::Body) -> Result<Answer, Refusal> {
        let from = channel.link.remote_key();
        let data = match request {
            ask::Body::Compare(compare) => self.exchange.answer_compare(&from, compare),
            ask::Body::Tell(tell) => self.exchange.answer_tell(&from, tell).map(|()| Bytes::new())?,
            ask::Body::Pull(pull) => return self.exchange.answer_pull(&from, pull),
            ask::Body::Fetch(fetch) => {
                let turn = channel.reads.acquire().await;
                let rows = self.read_rows(from, &fetch).await?;
                // The datagrams' own queue bounds those that wait for it.
                drop(turn);
                return Ok(self.bulk.deliver(channel, fetch.landing, rows).await);
            }
            ask::Body::Offer(theirs) => {
                return Ok(Answer { offer: self.bulk.answer_offer(channel, &theirs).await, ..Answer::default() });
            }
            ask::Body::Confirm(list) => {
                let state = self.shared.lock();
                // Nobody may count on a disk that fails.
                let is_failing = self.storage.health().is_failing();
                let confirm = |hash| if is_failing { Holding::NONE } else { state.inventory.confirmed(&hash) };
                read_hashes(&list)?.map(|hash| confirm(hash).to_byte()).collect()
            }
            ask::Body::Spoiled(list) => {
                for hash in read_hashes(&list)? {
                    self.storage.give_up_rows(hash).await;
                }
                Bytes::new()
            }
        };
        Ok(Answer { data, ..Answer::default() })
    }

    /// As many of the rows as it has intact, from the first on.
    async fn read_rows(&self, from: PublicKey, fetch: &Fetch) -> Result<Bytes, Refusal> {
        let generation = Generation { hash: Hash(word(&fetch.hash, "hash")?), length: fetch.length as usize };
        let size = generation.piece_bytes();
        let rows = fetch.first as usize..(fetch.first as usize).saturating_add(fetch.count as usize);
        if generation.length > GENERATION_BYTES || rows.end > PIECES || rows.len() * size > DRIVE_BYTES_PER_MESSAGE {
            return Err(malformed("rows"));
        }
        // Under another length the files would seem damaged.
        if self.shared.lock().inventory.generation(generation.hash) != Some(generation) {
            return Ok(Bytes::new());
        }
        if fetch.rows() == Rows::Stored {
            return Ok(self.storage.read_rows(&generation, rows).await.concat().into());
        }
        Ok(match (fetch.rows(), self.storage.read_whole(&generation).await) {
            // A slice would keep the whole generation in memory for as long as the reply waits.
            (Rows::Plain, Some(whole)) => Bytes::copy_from_slice(&linear::pieces(&whole, PIECES, rows)),
            (Rows::Plain, None) => self.storage.read_pieces(&generation, rows).await.concat().into(),
            (_, Some(whole)) => {
                let encode = move || linear::encode(&whole, PIECES, &coefficients(&from, &generation.hash, rows));
                self.shared.host().offload(encode).await.into()
            }
            (_, None) => Bytes::new(),
        })
    }
}
