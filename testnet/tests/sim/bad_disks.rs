//! The simulator's bad disks do what real ones do.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use skep_protocol::world::{Files, StoreError};
use skep_testnet::sim::Part;
use tokio::time::timeout;

use crate::support::*;

const SECTOR: usize = 512;
const NAME: &str = "file";

fn sectors(byte: u8, count: usize) -> Bytes {
    vec![byte; count * SECTOR].into()
}

async fn write_and_sync(files: &dyn Files, offset: usize, bytes: Bytes) -> Result<(), StoreError> {
    files.write(NAME, offset as u64, bytes).await?;
    files.sync(vec![NAME.into()]).await
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_leaves_each_unsynced_sector_old_or_new() {
    let mut cluster = cluster(1, 1).await;
    let mut seen = BTreeSet::new();
    for _ in 0..300 {
        let files = cluster.mounted_files(0);
        write_and_sync(&*files, 0, sectors(1, 4)).await.unwrap();
        files.write(NAME, 0, sectors(2, 3)).await.unwrap();
        cluster.cut_power(&[0]).await;
        let left = cluster.files(0).read(NAME, 0, 4 * SECTOR).await.unwrap();
        assert_eq!(left[3 * SECTOR..], sectors(1, 1));
        seen.insert([left[0], left[SECTOR], left[2 * SECTOR]]);
        cluster.start(0).await;
    }
    assert_eq!(seen.len(), 8, "{seen:?}");
}

#[tokio::test(start_paused = true)]
async fn what_a_failed_sync_covered_is_readable_until_eviction_and_never_written() {
    let cluster = cluster(1, 1).await;
    let files = cluster.mounted_files(0);
    write_and_sync(&*files, 0, sectors(1, 2)).await.unwrap();
    cluster.disk(0).fail_next_sync(&[Part::Files]);
    assert!(write_and_sync(&*files, 0, sectors(2, 2)).await.is_err());
    write_and_sync(&*files, SECTOR, sectors(3, 1)).await.unwrap();
    assert_eq!(files.read(NAME, 0, 2 * SECTOR).await.unwrap(), [sectors(2, 1), sectors(3, 1)].concat());
    cluster.files(0).evict();
    assert_eq!(files.read(NAME, 0, 2 * SECTOR).await.unwrap(), [sectors(1, 1), sectors(3, 1)].concat());
}

#[tokio::test(start_paused = true)]
async fn a_bad_sector_fails_the_reads_that_touch_it_until_it_is_written() {
    let files = cluster(1, 1).await.files(0);
    write_and_sync(&*files, 0, sectors(1, 3)).await.unwrap();
    files.spoil_sector(NAME, 600);
    assert!(files.read(NAME, 0, SECTOR).await.is_ok() && files.read(NAME, 1024, SECTOR).await.is_ok());
    assert!(files.read(NAME, 1, SECTOR).await.is_err());
    write_and_sync(&*files, SECTOR, vec![2].into()).await.unwrap();
    assert_eq!(files.read(NAME, 511, 3).await.unwrap(), [1, 2, 0][..]);
}

#[tokio::test(start_paused = true)]
async fn a_write_to_a_hung_disk_lands_when_the_disk_returns_unless_the_node_has_crashed() {
    for crashes in [false, true] {
        let mut cluster = cluster(1, 1).await;
        let files = cluster.mounted_files(0);
        cluster.disk(0).set_hung(true);
        assert!(timeout(Duration::from_secs(1), files.write(NAME, 0, sectors(1, 1))).await.is_err());
        if crashes {
            cluster.kill(0).await;
        }
        cluster.mend(0);
        pass(Duration::from_secs(1)).await;
        assert_eq!(cluster.files(0).read(NAME, 0, SECTOR).await.unwrap().is_empty(), crashes);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_that_a_killed_node_left_behind_reaches_its_disk() {
    let mut cluster = cluster(1, 1).await;
    let peer = cluster.peer(0).clone();
    let files = cluster.mounted_files(0);
    cluster.start(0).await;
    assert!(peer.put_chunk(chunk(1)).await.is_err());
    assert!(write_and_sync(&*files, 0, sectors(1, 1)).await.is_err());
    assert_eq!(cluster.store(0).addresses(), []);
    assert!(!cluster.files(0).names().contains(&NAME.into()));
    cluster.peer(0).put_chunk(chunk(1)).await.unwrap();
}
