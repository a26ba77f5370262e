//! Damage to the records of holdings, leases and releases.

use skep_host::Prefix;

use super::faults::{closed_with, edit, lose_index};
use super::*;
use crate::chunks::place::{CELL_BYTES, SLOT_BYTES};
use crate::chunks::records::Record;

/// Ten chunks under lease 1 (cell 0), the first also under lease 2 (cells 1 and 2), and the release of 3 (cell 3).
async fn fixture() -> (TempDir, [Batch; 3]) {
    let chunks = chunks(0..10);
    let batches = [upload(1, &chunks), upload(2, &chunks[..1]), advance(3, Stage::Released)];
    let dir = closed_with(&chunks).await;
    let store = open(&dir);
    write_all(&store, &batches).await;
    store.close().await;
    (dir, batches)
}

async fn write_all(store: &DiskStore, batches: &[Batch]) {
    for batch in batches {
        store.write(batch.clone()).await.unwrap();
    }
}

/// The chunks that read back, and the holdings and releases that the summaries claim.
async fn claims(store: &DiskStore) -> [u64; 3] {
    let holdings = store.summarize_holdings(vec![Prefix::ALL]).await.unwrap()[0].count;
    let releases = store.summarize_releases(vec![Prefix::ALL]).await.unwrap()[0].count;
    [10 - missing(store, &chunks(0..10)).await.len() as u64, holdings, releases]
}

const WHOLE: [u64; 3] = [10, 11, 1];

#[tokio::test]
async fn what_a_rebuild_loses_is_counted_and_unclaimed_and_a_write_brings_it_back() {
    for (file, record, left, damaged) in [
        ("chunks.slots", 0, [10, 10, 1], 1),
        ("chunks.slots", 4 * SLOT_BYTES, [9, 10, 1], 1),
        ("leases.slots", 0, [1, 1, 1], 11),
        ("leases.slots", 2 * CELL_BYTES, [10, 10, 1], 1),
        ("leases.slots", 3 * CELL_BYTES, [10, 11, 0], 1),
    ] {
        for rebuild in [false, true] {
            let (dir, batches) = fixture().await;
            edit(&dir, file, |bytes| bytes[record + 20..record + 30].iter_mut().for_each(|byte| *byte ^= 0x55));
            if rebuild {
                lose_index(&dir);
            }
            let store = open(&dir);
            let expected = if rebuild { (left, damaged) } else { (WHOLE, 0) };
            assert_eq!((claims(&store).await, store.usage().damaged_chunks), expected, "{file} at {record}");
            write_all(&store, &batches).await;
            assert_eq!(claims(&store).await, WHOLE);
            store.close().await;
            lose_index(&dir);
            let store = open(&dir);
            assert_eq!((claims(&store).await, store.usage().damaged_chunks), (WHOLE, 0), "{file} at {record}");
        }
    }
}

#[tokio::test]
async fn one_bad_byte_in_a_lease_or_a_release_is_corrected() {
    let (dir, _) = fixture().await;
    for offset in [0, 4, 6, 7, 9, 16, 48, 113] {
        edit(&dir, "leases.slots", |bytes| [0, 3].iter().for_each(|cell| bytes[cell * CELL_BYTES + offset] ^= 0xa1));
        lose_index(&dir);
        let store = open(&dir);
        assert_eq!(claims(&store).await, WHOLE);
        assert_eq!(store.leases(vec![id(1)]).await.unwrap(), [Some(lease(1, Stage::Open))]);
    }
}

#[tokio::test]
async fn a_record_with_the_highest_sequence_number_does_not_stop_writes() {
    let (dir, _) = fixture().await;
    let record = Record::Lease(lease(1, Stage::Open));
    edit(&dir, "leases.slots", |bytes| record.encode(&mut bytes[..CELL_BYTES], 0, u64::MAX));
    lose_index(&dir);
    let store = open(&dir);
    store.write(upload(4, &chunks(10..12))).await.unwrap();
    store.close().await;
    lose_index(&dir);
    assert!(missing(&open(&dir), &chunks(0..12)).await.is_empty());
}

#[tokio::test]
async fn a_record_of_an_unknown_kind_is_left_in_place() {
    let (dir, _) = fixture().await;
    let mut cell = [0; CELL_BYTES];
    Record::Unknown(200, b"from a later version").encode(&mut cell, 4, 9);
    let place = 4 * CELL_BYTES..5 * CELL_BYTES;
    edit(&dir, "leases.slots", |bytes| bytes[place.clone()].copy_from_slice(&cell));
    // A replay, and then a rebuild.
    for number in [4, 5] {
        let store = open(&dir);
        store.write(advance(number, Stage::Open)).await.unwrap();
        assert_eq!((claims(&store).await, store.usage().damaged_chunks), (WHOLE, 0));
        store.close().await;
        assert_eq!(fs::read(dir.path().join("leases.slots")).unwrap()[place.clone()], cell);
        lose_index(&dir);
    }
}
