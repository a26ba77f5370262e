//! The drive on disks that fail.

use skep_protocol::drive::{DriveSetting, DriveStatus};
use skep_protocol::world::Files;
use skep_testnet::sim::Part;

use super::*;

impl Home {
    pub(super) async fn status(&self, index: usize) -> DriveStatus {
        self.drive(index).status().await
    }

    pub(super) async fn assert_reads(&self, index: usize, path: &str, content: &Bytes) {
        assert!(self.get(index, path).await.unwrap() == content, "{path} came back changed");
    }

    /// A kill, after which nothing is left of the system's cache.
    async fn reboot(&mut self, index: usize) {
        self.kill(index).await;
        self.cluster.files(index).evict();
        self.cluster.cut_power(&[index]).await;
        self.start(index).await;
    }

    /// The name of a device's only file of content.
    fn only_file(&self, index: usize) -> String {
        let mut names = self.cluster.files(index).names();
        names.retain(|name| name.starts_with("drive/shares") || name.starts_with("drive/whole"));
        assert_eq!(names.len(), 1, "{names:?}");
        names.remove(0)
    }
}

#[tokio::test(start_paused = true)]
async fn a_share_whose_sync_failed_is_written_again_before_it_counts() {
    for (devices, part) in [(2, Part::Files), (3, Part::Files), (3, Part::Notebook)] {
        let mut home = Home::new(devices).await;
        let content = random_bytes(1, 300_000);
        home.cluster.disk(1).fail_next_sync(&[part]);
        home.put(0, "f", content.clone()).await;
        home.settle().await;
        assert!(home.status(0).await.safe && home.cluster.disk(1).failed_syncs() == 1);
        home.kill(0).await;
        home.reboot(1).await;
        pass(MINUTE / 2).await;
        home.assert_reads(1, "f", &content).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_only_copy_is_written_again_from_memory() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    let content = random_bytes(1, 300_000);
    home.put(0, "f", content.clone()).await;
    home.cluster.files(0).fail_sync(&[home.only_file(0)]);
    home.cluster.files(0).evict();
    home.cluster.disk(0).fail_next_sync(&[Part::Files]);
    home.drive(0).sync().await.unwrap();
    home.reboot(0).await;
    home.assert_reads(0, "f", &content).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_killed_run_left_in_the_cache_is_written_again() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    let content = random_bytes(1, 300_000);
    home.put(0, "f", content.clone()).await;
    home.kill(0).await;
    home.cluster.files(0).fail_sync(&[home.only_file(0)]);
    home.start(0).await;
    home.drive(0).sync().await.unwrap();
    home.reboot(0).await;
    home.assert_reads(0, "f", &content).await;
}

#[tokio::test(start_paused = true)]
async fn content_that_the_disk_lost_fails_the_sync_and_replaces_nothing() {
    let mut home = Home::new(2).await;
    home.put(0, "f", "good").await;
    home.settle().await;
    home.put(0, "f", random_bytes(1, 300_000)).await;
    home.kill(0).await;
    // The next run finds the change in its journal, and cannot read the content.
    home.cluster.files(0).spoil_sector(&home.only_file(0), 1000);
    home.start(0).await;
    let error = home.drive(0).sync().await.unwrap_err();
    assert!(error.to_string().contains("\"/f\""), "{error}");
    home.drive(0).sync().await.unwrap();
    home.settle().await;
    assert_eq!(home.shown().await, ["f=good"]);
    within(MINUTE, "freeing", async || home.disk_bytes(0) == 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_bad_sector_on_every_device_is_read_round_and_healed() {
    for devices in [2, 3] {
        let mut home = Home::new(devices).await;
        let content = random_bytes(1, 240_000);
        home.put(0, "f", content.clone()).await;
        home.settle().await;
        within(MINUTE, "emptying the cache", async || home.status(0).await.cache_bytes == 0).await;
        for index in 0..devices {
            home.cluster.files(index).spoil_sector(&home.only_file(index), 1000 + 20_000 * index as u64);
        }
        home.assert_reads(0, "f", &content).await;
        let is_healed = async || (0..devices).all(|index| home.cluster.files(index).bad_sectors() == 0);
        within(10 * MINUTE, "healing", is_healed).await;
        home.settle().await;
        let status = home.status(1).await;
        assert!(status.safe && status.damage_found == 1 && status.disk_error.is_none(), "{status:?}");
        home.kill(0).await;
        home.reboot(1).await;
        pass(MINUTE / 2).await;
        home.assert_reads(1, "f", &content).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_unreadable_only_copy_is_reported_and_kept_until_it_reads_again() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    let content = random_bytes(1, 100_000);
    home.put(0, "f", content.clone()).await;
    home.drive(0).sync().await.unwrap();
    let files = home.cluster.files(0);
    let name = home.only_file(0);
    files.spoil_sector(&name, 0);
    within(5 * MINUTE, "the scrub", async || home.status(0).await.unreadable.count == 1).await;
    home.start(0).await;
    pass(5 * MINUTE).await;
    files.write(&name, 0, content.slice(..512)).await.unwrap();
    within(2 * MINUTE, "reading it again", async || home.status(0).await.unreadable.count == 0).await;
    home.assert_reads(0, "f", &content).await;
}

#[tokio::test(start_paused = true)]
async fn a_bad_sector_in_the_journal_does_not_stop_a_start() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    pass(Duration::from_secs(1)).await;
    for number in 0..20 {
        home.put(0, &format!("{number:02}"), "x").await;
    }
    home.kill(0).await;
    let files = home.cluster.files(0);
    files.spoil_sector(&files.names().into_iter().find(|name| name.contains("journal")).unwrap(), 2048);
    home.start(0).await;
    assert!((1..20).contains(&home.tree(0).len()));
}

#[tokio::test(start_paused = true)]
async fn the_others_make_up_for_a_read_only_disk() {
    let mut home = Home::new(3).await;
    let old = random_bytes(1, 100_000);
    let new = random_bytes(2, 100_000);
    home.put(0, "old", old.clone()).await;
    home.settle().await;
    home.cluster.disk(2).set_read_only(true);
    home.start(2).await;
    home.put(0, "new", new.clone()).await;
    within(MINUTE, "word of it", async || home.status(0).await.devices.iter().any(|device| device.failing)).await;
    assert!(home.status(2).await.disk_error.unwrap().contains("Read-only"));
    assert!(!home.status(0).await.safe);
    home.assert_reads(2, "old", &old).await;
    home.assert_reads(2, "new", &new).await;

    within(3 * GRACE, "making up", async || home.status(0).await.safe).await;
    assert!(home.disk_bytes(0) >= 200_000 && home.disk_bytes(1) >= 200_000);
    home.cluster.disk(2).mend();
    within(MINUTE, "recovery", async || home.status(0).await.devices.iter().all(|device| !device.failing)).await;
    within(2 * MINUTE, "shrinking back", async || home.disk_bytes(1) < 150_000).await;
    assert!(home.status(2).await.safe);
}

#[tokio::test(start_paused = true)]
async fn a_hung_disk_is_reported_and_not_waited_for() {
    let home = Home::new(3).await;
    let content = random_bytes(1, 100_000);
    home.cluster.disk(2).set_hung(true);
    home.put(0, "f", content.clone()).await;
    within(3 * MINUTE, "word of it", async || home.status(0).await.devices.iter().any(|device| device.failing)).await;
    within(MINUTE, "standing in", async || home.status(0).await.safe).await;
    for reader in [1, 2] {
        let ((), took) = timed(home.assert_reads(reader, "f", &content)).await;
        assert!(took < Duration::from_secs(2), "{reader}: {took:?}");
    }
    home.cluster.disk(2).mend();
    within(MINUTE, "recovery", async || home.disk_bytes(2) > 0).await;
    home.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_starts_reads_and_deletes() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    let content = random_bytes(1, 100_000);
    home.put(0, "f", content.clone()).await;
    home.drive(0).sync().await.unwrap();
    home.cluster.disk(0).set_full(true);
    home.start(0).await;
    home.assert_reads(0, "f", &content).await;
    home.remove(0, "f").await.unwrap();
    home.drive(0).empty_trash(b"").await.unwrap();
    home.drive(0).sync().await.unwrap();
    within(MINUTE, "freeing", async || home.disk_bytes(0) == 0).await;
    assert_eq!(home.status(0).await.disk_error, None);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_on_no_disk_is_not_safe_at_any_tolerance() {
    let home = Home::new(2).await;
    home.drive(0).set(DriveSetting::Tolerate(0)).await.unwrap();
    home.settle().await;
    home.put(0, "f", "x").await;
    assert!(!home.status(0).await.safe);
    home.drive(0).sync().await.unwrap();
    assert!(home.status(0).await.safe);
}

#[tokio::test(start_paused = true)]
async fn power_cuts_of_all_devices_lose_nothing_that_was_synced() {
    let mut home = Home::new(3).await;
    (0..3).for_each(|index| home.cluster.disk(index).set_write_time(Duration::from_millis(40)));
    for round in 0..24 {
        let writer = round as usize % 3;
        home.cluster.disk(round as usize / 2 % 3).fail_next_sync(&[Part::Files]);
        home.put(writer, &format!("f{round}"), random_bytes(round, 20_000)).await;
        home.drive(writer).sync().await.unwrap();
        home.put(writer, "unsynced", random_bytes(100 + round, 20_000)).await;
        pass(Duration::from_millis(25 * round)).await;
        home.running.clear();
        home.cluster.cut_power(&[0, 1, 2]).await;
        for index in 0..3 {
            home.cluster.disk(index).mend();
            home.start(index).await;
        }
    }
    home.settle().await;
    assert!(home.status(0).await.safe);
    home.kill(0).await;
    for round in 0..24 {
        home.assert_reads(1, &format!("f{round}"), &random_bytes(round, 20_000)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_scrub_takes_up_after_a_restart_where_it_stopped() {
    const FILES: u64 = 20;
    const SIZE: usize = 30_000;
    let mut settings = settings();
    // Half a minute for each file, and a few minutes between passes.
    settings.scrub_rate = 1000;
    settings.grace = Duration::from_secs(1);
    let warm_up = settings.warm_up();
    let rest = settings.scrub_rest();
    let mut home = Home::with_settings(1, &[1 << 30], settings).await;
    for seed in 0..FILES {
        home.put(0, &seed.to_string(), random_bytes(seed, SIZE)).await;
    }
    home.drive(0).sync().await.unwrap();
    pass(warm_up + 7 * MINUTE).await;
    home.kill(0).await;

    // It goes in the order of the hashes, so it has read the first of these files and not the last.
    let files = home.cluster.files(0);
    let mut names = files.names();
    names.retain(|name| name.starts_with("drive/whole"));
    names.sort_by_key(|name| name.rsplit('/').next().map(str::to_owned));
    let damage = async |name: &String| {
        let content = files.read(name, 0, SIZE).await.unwrap();
        files.flip(name, 7);
        (0..FILES).find(|seed| random_bytes(*seed, SIZE) == content).unwrap().to_string()
    };
    damage(&names[0]).await;
    let last = damage(names.last().unwrap()).await;
    home.start(0).await;
    let unreadable = async || home.status(0).await.unreadable.paths;
    within(warm_up + 5 * MINUTE, "the rest of the pass", async || !unreadable().await.is_empty()).await;
    assert_eq!(unreadable().await, [last]);
    within(rest + 3 * MINUTE, "the next pass", async || unreadable().await.len() == 2).await;
}
