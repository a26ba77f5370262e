//! Devices that come back as old copies of themselves, and clocks that are wrong.

use skep_protocol::drive::DriveSetting;

use super::*;
use crate::old_copies::keep_only_the_backup;

const DAY_SECS: i64 = 86_400;
/// Longer than the pause between two looks for expired versions.
const LOOK: Duration = Duration::from_secs(11 * 60);

impl Home {
    fn old_sizes(&self, index: usize) -> Vec<u64> {
        self.drive(index).old_versions(b"").unwrap().iter().map(|old| old.size).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn a_rolled_back_or_restored_device_gets_its_later_work_back_and_deletes_nothing() {
    for is_backup in [false, true] {
        let mut home = Home::new(3).await;
        let content = |seed| random_bytes(seed, 50_000);
        home.put(0, "before", content(1)).await;
        home.settle().await;
        let copy = home.cluster.disk(0).snapshot();
        home.put(0, "after", content(2)).await;
        home.settle().await;

        home.kill(0).await;
        home.cluster.roll_back(0, &copy).await;
        if is_backup {
            keep_only_the_backup(&home.cluster, 0).await;
        }
        home.cluster.wire().partition(&[0]);
        home.start(0).await;
        let status = home.status(0).await;
        assert!(status.cut_off && !status.safe, "{status:?}");
        home.put(0, "apart", content(3)).await;
        home.cluster.wire().heal();
        home.settle().await;

        home.kill(1).await;
        for (path, seed) in [("before", 1), ("after", 2), ("apart", 3)] {
            home.assert_reads(0, path, &content(seed)).await;
        }
        assert_eq!(home.tree(2).len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn the_others_stop_counting_on_shares_that_a_roll_back_took() {
    let mut home = Home::new(2).await;
    let copy = home.cluster.disk(1).snapshot();
    home.put(0, "f", random_bytes(1, 50_000)).await;
    home.settle().await;
    assert!(home.status(0).await.safe);
    home.kill(1).await;
    home.cluster.roll_back(1, &copy).await;
    home.cluster.disk(1).set_full(true);
    home.start(1).await;
    pass(MINUTE).await;
    let status = home.status(0).await;
    assert!(!status.safe && status.devices[1].stored_bytes == 0, "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_of_the_retention_empties_nobodys_trash() {
    let mut home = Home::new(2).await;
    home.drive(0).set(DriveSetting::KeepOld(60 * MINUTE)).await.unwrap();
    home.put(0, "f", "1").await;
    home.put(0, "f", "22").await;
    home.settle().await;
    let copy = home.cluster.disk(1).snapshot();
    home.drive(0).set(DriveSetting::KeepOld(6000 * MINUTE)).await.unwrap();
    home.kill(1).await;
    home.cluster.roll_back(1, &copy).await;
    home.cluster.wire().partition(&[1]);
    home.start(1).await;
    pass(80 * MINUTE).await;
    home.cluster.wire().heal();
    home.settle().await;
    assert_eq!(home.old_sizes(0), [1]);
}

#[tokio::test(start_paused = true)]
async fn versions_made_under_wrong_clocks_keep_their_order_and_their_time() {
    let mut home = Home::new(2).await;
    let leaps = [0, 3650 * DAY_SECS, -1_799_990_000, 0];
    for (size, leap) in (1..).zip(leaps) {
        home.leap.store(leap, Ordering::Relaxed);
        // Each is another file, so only the time of its removal orders it.
        home.put(0, "f", "x".repeat(size)).await;
        home.remove(0, "f").await.unwrap();
        pass(Duration::from_secs(5)).await;
    }
    pass(LOOK).await;
    home.start(0).await;
    pass(LOOK).await;
    for index in 0..2 {
        assert_eq!(home.old_sizes(index), [4, 3, 2, 1]);
    }
    let removed = home.drive(0).old_versions(b"").unwrap()[1].removed_unix_secs;
    assert!(removed.abs_diff(1_800_000_000) < 3600, "{removed}");
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_swings_or_steps_does_not_empty_the_trash() {
    let home = Home::unpaired(1, &[1 << 30]).await;
    home.drive(0).set(DriveSetting::KeepOld(24 * 60 * MINUTE)).await.unwrap();
    home.put(0, "f", "1").await;
    home.put(0, "f", "22").await;
    for swing in 0..24 {
        home.leap.store((1 - swing % 2) * 36 * 3600, Ordering::Relaxed);
        pass(LOOK).await;
    }
    assert_eq!(home.old_sizes(0), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_restore_does_not_undo_an_unpairing() {
    for devices in [2, 3] {
        let mut home = Home::new(devices).await;
        let copy = home.cluster.disk(0).snapshot();
        let parted = home.cluster.key(1).public();
        home.running[&0].0.unpair(&parted).await.unwrap();
        pass(MINUTE).await;
        home.kill(0).await;
        home.cluster.roll_back(0, &copy).await;
        // With a third device, the one that was unpaired need not be there.
        if devices == 3 {
            home.kill(1).await;
        }
        home.start(0).await;
        assert_eq!(home.running[&0].0.list().paired.len(), devices - 1);
        within(MINUTE, "hearing of it", async || home.running[&0].0.list().paired.len() == devices - 2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_pairing_made_after_the_backup_comes_back_from_another_device() {
    let mut home = Home::unpaired(1, &[1 << 30; 3]).await;
    home.pair(0, 1).await;
    let copy = home.cluster.disk(0).snapshot();
    home.pair(0, 2).await;
    home.kill(0).await;
    home.cluster.roll_back(0, &copy).await;
    home.start(0).await;
    home.settle().await;
    assert_eq!(home.running[&0].0.list().paired.iter().filter(|device| device.online).count(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_drive_settles_once_a_file_that_a_roll_back_took_is_deleted() {
    let mut home = Home::new(2).await;
    let copy = home.cluster.disk(0).snapshot();
    home.cluster.files(1).set_capacity(Some(0));
    home.put(0, "f", random_bytes(1, 50_000)).await;
    pass(MINUTE).await;
    home.kill(0).await;
    home.cluster.roll_back(0, &copy).await;
    home.start(0).await;
    within(MINUTE, "the loss", async || home.status(1).await.unreadable.count == 1).await;
    home.remove(1, "f").await.unwrap();
    home.settle().await;
    assert!(home.status(0).await.safe);
}
