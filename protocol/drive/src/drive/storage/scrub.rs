//! Reads everything that this device answers for, so that what has rotted is made again while it still can be.

use std::sync::Arc;

use skep_host::sweep::{Step, Sweep};
use skep_host::world::Shelf;

use super::Storage;
use crate::drive::content::Hash;
use crate::drive::state::Shared;

/// Its cursor is the hash of the last generation that was read.
const SCRUB: Shelf = Shelf("drive-scrub");
/// However small a file is, reading it costs a block of the disk.
const LEAST_STEP_BYTES: u64 = 4096;

pub async fn scrub(shared: Arc<Shared>, storage: Arc<Storage>) {
    let sweep = Sweep { host: shared.host(), shelf: SCRUB, key: &[] };
    sweep.scrub_forever(|cursor| async { Ok(step(&shared, &storage, cursor).await) }).await;
}

async fn step(shared: &Shared, storage: &Storage, cursor: Vec<u8>) -> Option<Step> {
    let (generation, holding) = shared.lock().inventory.next_held(cursor.try_into().ok().map(Hash))?;
    storage.read_rows(&generation, 0..holding.rows).await;
    if holding.is_whole {
        storage.read_whole(&generation).await;
    }
    Some(Step { cursor: generation.hash.0.into(), bytes: holding.bytes(&generation).max(LEAST_STEP_BYTES) })
}
