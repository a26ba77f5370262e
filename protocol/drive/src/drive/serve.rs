//! The requests that paired devices make about the drive: sending one, and answering each kind.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{PublicKey, linear};
use skep_host::channel::{CallError, Channel};
use skep_host::refusal::{bounded, malformed, refuse, unsupported, word};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::drive::fetch::Rows;
use skep_proto::drive::{Answer, Ask, Fetch, Hashes, ask};
use skep_proto::limits::{BATCH_CHUNKS, DRIVE_BYTES_PER_MESSAGE};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};

use super::content::{GENERATION_BYTES, Generation, Hash, PIECES};
use super::inventory::Stock;
use super::plan::coefficients;
use super::state::Core;
use crate::device::Devices;

/// How long a device may say nothing at all. Programs wait on these requests, and the devices share a LAN.
const SILENCE: Duration = Duration::from_secs(4);
/// A reply may wait behind 16 MB of others, which takes this long at 55 kB/s.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub(super) async fn ask(core: &Core, channel: &Channel, body: ask::Body) -> Result<Answer, CallError> {
    let request = request::Body::Drive(Ask { body: Some(body) });
    match channel
        .open(request)
        .within(SILENCE.min(core.host.settings.request_timeout))
        .lasting(LONGEST_WAIT)
        .next()
        .await?
    {
        Some(reply::Body::Drive(answer)) => Ok(answer),
        _ => Err(CallError::Garbled),
    }
}

pub(super) fn hashes(hashes: impl IntoIterator<Item = Hash>) -> Hashes {
    Hashes { hashes: hashes.into_iter().flat_map(|hash| hash.0).collect() }
}

fn read_hashes(list: &Hashes) -> Result<impl Iterator<Item = Hash>, Refusal> {
    Ok(bounded(list.hashes.as_chunks().0, BATCH_CHUNKS, "hashes")?.iter().copied().map(Hash))
}

pub(super) struct DriveService {
    pub devices: Devices,
    pub core: Arc<Core>,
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
        Ok(Some(reply::Body::Drive(answer(&self.core, &channel, request).await?)))
    }
}

async fn answer(core: &Arc<Core>, channel: &Channel, request: Ask) -> Result<Answer, Refusal> {
    let from = channel.link.remote_key();
    let data = match request.body.ok_or_else(unsupported)? {
        ask::Body::Compare(compare) => core.answer_compare(&from, compare),
        ask::Body::Tell(tell) => core.answer_tell(&from, tell).map(|()| Bytes::new())?,
        ask::Body::Pull(pull) => return core.answer_pull(&from, pull),
        ask::Body::Fetch(fetch) => {
            let (turn, landing) = (channel.reads.acquire().await, fetch.landing);
            let rows = core.answer_fetch(from, fetch).await?;
            // The datagrams' own queue bounds those that wait for it.
            drop(turn);
            return Ok(core.bulk.deliver(channel, landing, rows).await);
        }
        ask::Body::Offer(theirs) => {
            let offer = match &core.bulk.carrier {
                Some(carrier) => carrier.open_outlet(channel, &theirs).await,
                None => None,
            };
            return Ok(Answer { offer, ..Answer::default() });
        }
        ask::Body::Confirm(list) => {
            let state = core.state.lock();
            // What the tree here has no use for may be freed at any time, so nobody may count on it. Nor on a
            // disk that fails.
            let offer = |hash| {
                state
                    .inventory
                    .get(&hash)
                    .filter(|entry| entry.is_used() && state.disk_error.is_none())
                    .map(|entry| entry.shrinking_to.unwrap_or(entry.stock(state.own())))
            };
            read_hashes(&list)?.map(|hash| offer(hash).unwrap_or(Stock::NONE).to_byte()).collect()
        }
        ask::Body::Spoiled(list) => {
            for hash in read_hashes(&list)? {
                core.give_up_rows(hash).await;
            }
            Bytes::new()
        }
    };
    Ok(Answer { data, ..Answer::default() })
}

impl Core {
    /// As many of the rows as it has intact, from the first on.
    async fn answer_fetch(&self, from: PublicKey, fetch: Fetch) -> Result<Bytes, Refusal> {
        let generation = Generation { hash: Hash(word(&fetch.hash, "hash")?), length: fetch.length as usize };
        let (size, rows) = (
            generation.piece_bytes(),
            fetch.first as usize..(fetch.first as usize).saturating_add(fetch.count as usize),
        );
        if generation.length > GENERATION_BYTES || rows.end > PIECES || rows.len() * size > DRIVE_BYTES_PER_MESSAGE {
            return Err(malformed("rows"));
        }
        // Under another length the files would seem damaged.
        if self.state.lock().inventory.get(&generation.hash).is_none_or(|entry| entry.length != generation.length) {
            return Ok(Bytes::new());
        }
        if fetch.rows() == Rows::Stored {
            return Ok(self.own_rows(&generation, rows).await.concat().into());
        }
        let Some(whole) = self.own_whole(&generation).await else {
            let pieces =
                if fetch.rows() == Rows::Plain { self.own_pieces(&generation, rows).await } else { Vec::new() };
            return Ok(pieces.concat().into());
        };
        Ok(match fetch.rows() {
            // A slice would keep the whole generation in memory for as long as the reply waits.
            Rows::Plain => Bytes::copy_from_slice(&linear::pieces(&whole, PIECES, rows)),
            _ => {
                self.host
                    .offload(move || {
                        linear::encode(&whole, PIECES, &coefficients(&from, &generation.hash, rows)).into()
                    })
                    .await
            }
        })
    }

    /// Drops rows that are wrong in spite of their checksums, so that they are made again.
    pub(super) async fn give_up_rows(&self, hash: Hash) {
        let _turn = self.vault.lock(&hash).await;
        {
            let state = &mut *self.state.lock();
            state.set_own_stock(hash, Stock { rows: 0, ..state.inventory.stock(state.own(), &hash) });
        }
        // Or the next start would find them, and count them again.
        if let Err(error) = self.vault.cut_rows(&Generation { hash, length: 0 }, 0).await {
            tracing::warn!(%error, "cannot delete a wrong share");
        }
        self.announce();
    }
}
