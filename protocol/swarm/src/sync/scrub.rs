//! Reads every copy now and then, so that rot is found while other copies or parity can still make it good.

use std::sync::Arc;

use skep_coding::{Address, MAX_PAYLOAD_BYTES};
use skep_host::sweep::{Step, Sweep};
use skep_host::world::{Shelf, StoreError};
use skep_host::{Holding, LeaseId, Prefix};
use tokio::time::sleep;

use super::Syncer;

const SCRUB: Shelf = Shelf("scrub");
const STEP_HOLDINGS: usize = 256;

pub(super) async fn run(syncer: Arc<Syncer>) {
    Sweep { host: &syncer.host, shelf: SCRUB, key: &[] }.scrub_forever(|cursor| step(&syncer, cursor)).await;
}

/// The cursor is the last address that was read.
async fn step(syncer: &Syncer, cursor: Vec<u8>) -> Result<Option<Step>, StoreError> {
    let store = &syncer.host.store;
    let past = |address| Holding { address, lease: LeaseId([0xff; 32]), mark: None };
    let after = Address::try_from(&cursor[..]).ok().map(past);
    let mut addresses = Holding::addresses(&store.holdings(Prefix::ALL, after, STEP_HOLDINGS).await?);
    addresses.dedup();
    let Some(&last) = addresses.last() else { return Ok(None) };
    let count = addresses.len() as u64;
    // Reading a bad copy drops it. A step that fails is passed over, or it would hide all after it for good.
    match store.get(addresses).await {
        Ok(_) => syncer.healing.lock().chunks_scrubbed += count,
        Err(error) => {
            tracing::warn!(%error, "the scrub passes over chunks that it cannot read");
            sleep(syncer.host.settings.warm_up()).await;
        }
    }
    syncer.holder.notice_damage();
    Ok(Some(Step { cursor: last.as_bytes().into(), bytes: count * MAX_PAYLOAD_BYTES as u64 }))
}
