//! Damage, power loss and lack of room.

use skep_host::Prefix;
use skep_host::world::StoreError;

use super::*;
use crate::chunks::place::{CELL_BYTES, HEAD_BYTES, SLOT_BYTES};

pub(super) fn edit(dir: &TempDir, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(dir.path().join(name)).unwrap();
    change(&mut bytes);
    fs::write(dir.path().join(name), bytes).unwrap();
}

pub(super) fn lose_index(dir: &TempDir) {
    fs::remove_file(dir.path().join("index.redb")).unwrap();
}

pub(super) async fn closed_with(chunks: &[Chunk]) -> TempDir {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    store.write(upload(1, chunks)).await.unwrap();
    store.close().await;
    dir
}

#[tokio::test]
async fn a_torn_last_write_is_discarded_and_its_slot_reused() {
    let chunks = chunks(0..11);
    for kept in [1, HEAD_BYTES, HEAD_BYTES + 20, 4000] {
        let dir = TempDir::new().unwrap();
        let store = open(&dir);
        store.write(upload(1, &chunks)).await.unwrap();
        let dir = killed_copy(&dir);
        edit(&dir, "chunks.slots", |bytes| bytes.truncate(10 * SLOT_BYTES + kept));
        let store = open(&dir);
        assert_eq!(store.usage().chunks, 10);
        assert_eq!(missing(&store, &chunks).await, [10]);
        store.close().await;
        let store = open(&dir);
        store.write(upload(1, &chunks)).await.unwrap();
        assert_eq!(missing(&store, &chunks).await, [0; 0]);
        assert_eq!(fs::metadata(dir.path().join("chunks.slots")).unwrap().len(), 11 * SLOT_BYTES as u64);
    }
}

#[tokio::test]
async fn flipped_bytes_cost_only_their_records() {
    let chunks = chunks(0..20);
    for rebuild in [false, true] {
        let dir = closed_with(&chunks).await;
        edit(&dir, "chunks.slots", |bytes| {
            // A checksum, a length and a payload.
            for (slot, offset) in [(0, 0), (7, 7), (15, 3000)] {
                bytes[slot * SLOT_BYTES + HEAD_BYTES + offset] ^= 0x40;
            }
        });
        edit(&dir, "leases.slots", |bytes| bytes[CELL_BYTES / 2] ^= 1);
        if rebuild {
            lose_index(&dir);
        }
        let store = open(&dir);
        assert_eq!(missing(&store, &chunks).await, [0, 7, 15]);
        assert_eq!(store.holdings(Prefix::ALL, None, 99).await.unwrap().len(), 17);
        assert_eq!(store.usage().damaged_chunks, 3);
        store.write(advance(1, Stage::Released)).await.unwrap();
        assert_eq!(store.usage().chunks, 0);
    }
}

#[tokio::test]
async fn writing_a_chunk_again_repairs_a_damaged_copy() {
    let chunks = chunks(0..3);
    let dir = closed_with(&chunks).await;
    edit(&dir, "chunks.slots", |bytes| bytes[500] ^= 1);
    let store = open(&dir);
    store.write(upload(2, &chunks)).await.unwrap();
    assert_eq!(missing(&store, &chunks).await, [0; 0]);
}

#[tokio::test]
async fn erasures_lost_with_the_power_bring_nothing_back() {
    let chunks = chunks(0..20);
    for rebuild in [false, true] {
        let dir = closed_with(&chunks).await;
        let before = fs::read(dir.path().join("chunks.slots")).unwrap();
        let store = open(&dir);
        store.write(advance(1, Stage::Released)).await.unwrap();
        store.write(upload(2, &chunks[..5])).await.unwrap();
        let dir = killed_copy(&dir);
        edit(&dir, "chunks.slots", |bytes| {
            assert!(bytes[..before.len()].iter().all(|byte| *byte == 0));
            bytes[..before.len()].copy_from_slice(&before);
        });
        if rebuild {
            lose_index(&dir);
        }
        for _ in 0..2 {
            let store = open(&dir);
            assert_eq!(missing(&store, &chunks).await, Vec::from_iter(5..20));
            store.close().await;
            lose_index(&dir);
        }
    }
}

#[tokio::test]
async fn a_damaged_index_is_rebuilt() {
    let chunks = chunks(0..100);
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.clear(),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[..64].fill(0xaa),
        |bytes| bytes[4096..].fill(0xff),
        |bytes| bytes[4096..].iter_mut().step_by(1500).for_each(|byte| *byte ^= 4),
    ];
    for damage in damages {
        let dir = closed_with(&chunks).await;
        edit(&dir, "index.redb", damage);
        assert_eq!(missing(&open(&dir), &chunks).await, [0; 0]);

        let dir = closed_with(&chunks).await;
        let store = open(&dir);
        edit(&dir, "index.redb", damage);
        store.write(upload(2, &chunks)).await.unwrap();
        store.close().await;
        assert_eq!(open(&dir).holdings(Prefix::ALL, None, 999).await.unwrap().len(), 200);
    }
}

#[tokio::test]
async fn an_index_from_the_past_is_rebuilt() {
    let chunks = chunks(0..10);
    let dir = closed_with(&chunks).await;
    let old = fs::read(dir.path().join("index.redb")).unwrap();
    let store = open(&dir);
    store.discard(upload(1, &chunks[..4]).holdings).await.unwrap();
    store.close().await;
    edit(&dir, "index.redb", |bytes| *bytes = old);
    assert_eq!(open(&dir).usage().chunks, 6);
}

#[tokio::test]
async fn the_capacity_is_a_hard_limit_and_a_release_makes_room() {
    let chunks = chunks(0..1000);
    for capacity in [1_000_000, 5_000_000] {
        let dir = TempDir::new().unwrap();
        let store = DiskStore::open(dir.path(), Some(capacity)).unwrap();
        let mut stored = 0;
        while store.write(upload(stored as u32 / 100, &chunks[stored..stored + 20])).await.is_ok() {
            stored += 20;
            assert!(directory_bytes(dir.path()) <= capacity);
        }
        assert!((stored * 4096) as u64 > capacity * 2 / 5, "only {stored} chunks fit");
        assert!(store.usage().full);
        assert_eq!(store.write(upload(99, &chunks[980..])).await, Err(StoreError::Full));
        assert_eq!(store.leases(vec![id(99)]).await.unwrap(), [None]);
        assert_eq!(missing(&store, &chunks).await, Vec::from_iter(stored..1000));

        store.discard(upload(0, &chunks[..1]).holdings).await.unwrap();
        store.expire(vec![id(1)]).await.unwrap();
        assert_eq!(
            store.holds(addresses(&chunks[..101]), None).await.unwrap().iter().filter(|held| **held).count(),
            99
        );
        store.write(advance(0, Stage::Released)).await.unwrap();
        assert!(!store.usage().full);
        store.write(upload(99, &chunks[900..])).await.unwrap();
        store.close().await;
        assert!(directory_bytes(dir.path()) <= capacity);
    }
}

#[tokio::test]
async fn a_shared_chunk_goes_with_its_last_lease() {
    let shared = chunks(0..1);
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    futures::future::try_join_all((0..300).map(|number| store.write(upload(number, &shared)))).await.unwrap();
    let leases = (0..299).map(|number| lease(number, Stage::Released)).collect();
    store.write(Batch { leases, ..Batch::default() }).await.unwrap();
    store.close().await;
    lose_index(&dir);
    let store = open(&dir);
    assert_eq!(missing(&store, &shared).await, [0; 0]);
    store.write(advance(299, Stage::Released)).await.unwrap();
    assert_eq!(store.usage().chunks, 0);
}

#[tokio::test]
async fn a_store_in_use_or_of_another_format_is_refused() {
    let dir = TempDir::new().unwrap();
    let refusal = || DiskStore::open(dir.path(), None).err().unwrap().to_string();
    let store = open(&dir);
    assert!(refusal().contains("already in use"));
    store.close().await;
    assert!(store.get(vec![chunk(0).address()]).await.is_err());
    fs::write(dir.path().join("format"), "skep-store 2\n").unwrap();
    assert!(refusal().contains("its format is \"skep-store 2\""));
}
