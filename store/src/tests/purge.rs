//! Releases too large to be purged at once.

use std::sync::Arc;

use skep_host::Prefix;

use super::faults::{edit, lose_index};
use super::*;
use crate::chunks::directory::Directory;
use crate::chunks::engine::Engine;

const LARGE: u32 = 4200;

/// With no writer, so that the purge moves only when told to.
fn engine(dir: &TempDir, capacity: Option<u64>) -> Engine {
    Engine::open(&Arc::new(Directory::open(dir.path(), capacity).unwrap())).unwrap()
}

#[tokio::test]
async fn writes_pass_a_purge_and_a_kill_in_any_phase_loses_and_revives_nothing() {
    let chunks = chunks(0..LARGE);
    let dir = TempDir::new().unwrap();
    let mut engine = engine(&dir, None);
    engine.write(&[&upload(1, &chunks), &upload(2, &chunks[..50])]).unwrap();
    engine.write(&[&advance(1, Stage::Released)]).unwrap();
    assert_eq!(engine.totals.chunks, u64::from(LARGE));
    let mut kept = 50;
    let mut steps = 0;
    while engine.purge_is_due() {
        engine.purge_step().unwrap();
        steps += 1;
        if steps % 10 == 0 {
            engine.write(&[&upload(2, &chunks[kept..=kept])]).unwrap();
            kept += 1;
        }
        if steps % 65 == 0 {
            let copy = killed_copy(&dir);
            if steps % 130 == 0 {
                lose_index(&copy);
            }
            let store = open(&copy);
            until(|| store.usage().chunks == kept as u64).await;
            assert_eq!(missing(&store, &chunks).await, Vec::from_iter(kept..chunks.len()));
            assert_eq!(store.usage().damaged_chunks, 0);
        }
    }
    assert!(steps > 300, "only {steps} steps");
    engine.write(&[&advance(2, Stage::Released)]).unwrap();
    engine.tidy().unwrap();
    assert_eq!(fs::metadata(dir.path().join("chunks.slots")).unwrap().len(), 0, "a slot leaked");
}

#[test]
fn a_chunk_that_awaits_the_purge_gains_no_holding_without_its_bytes() {
    let chunks = chunks(0..LARGE);
    let dir = TempDir::new().unwrap();
    let mut first = engine(&dir, None);
    first.write(&[&upload(1, &chunks)]).unwrap();
    first.write(&[&advance(1, Stage::Released)]).unwrap();
    drop(first);
    // As if a kill had come between the erasure and its checkpoint.
    edit(&dir, "chunks.slots", |bytes| bytes.fill(0));
    let mut engine = engine(&dir, None);
    engine.write(&[&Batch { chunks: chunks[..1].to_vec(), ..upload(2, &chunks[..9]) }]).unwrap();
    assert_eq!(engine.totals.holdings, u64::from(LARGE) + 1);
}

#[test]
fn a_full_store_finds_the_room_that_a_purge_would_free() {
    let chunks = chunks(0..LARGE + 80);
    let dir = TempDir::new().unwrap();
    let (old, new) = chunks.split_at(LARGE as usize);
    let mut engine = engine(&dir, Some(27_900_000));
    engine.write(&[&upload(1, old)]).unwrap();
    assert!(engine.write(&[&upload(2, new)]).is_err());
    engine.write(&[&advance(1, Stage::Released)]).unwrap();
    engine.write(&[&upload(2, new)]).unwrap();
    assert!(engine.totals.chunks > 3000, "it waited for the whole purge");
}

#[tokio::test]
async fn a_purge_ends_with_no_further_job() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    store.write(upload(1, &chunks(0..LARGE))).await.unwrap();
    store.write(advance(1, Stage::Released)).await.unwrap();
    until(|| store.usage().chunks == 0).await;
    assert_eq!(store.holdings(Prefix::ALL, None, 1).await.unwrap(), []);
}
