use skep_protocol::world::Files;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_start_without_the_disk_loses_nothing_once_it_is_back() {
    let mut home = Home::unpaired(1, &[1 << 30]).await;
    home.put(0, "f", random_bytes(1, 100_000)).await;
    home.drive(0).sync().await.unwrap();
    home.kill(0).await;
    let files = home.cluster.files(0);
    let name = files.names().into_iter().find(|name| name.starts_with("drive/whole")).unwrap();
    let content = files.read(&name, 0, MIB).await.unwrap();
    files.remove(&name).await.unwrap();
    home.start(0).await;
    pass(MINUTE).await;
    assert!(home.get(0, "f").await.is_err());

    home.kill(0).await;
    files.write(&name, 0, content).await.unwrap();
    files.sync(vec![name]).await.unwrap();
    home.start(0).await;
    pass(MINUTE).await;
    assert!(home.get(0, "f").await.unwrap() == random_bytes(1, 100_000));
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_set_drops_no_old_version() {
    let home = Home::new(2).await;
    home.put(0, "f", "one").await;
    home.put(0, "f", "two").await;
    home.settle().await;
    for days in [365, -3650, 0] {
        home.leap.store(days * 86_400, Ordering::Relaxed);
        pass(15 * MINUTE).await;
        assert_eq!(home.drive(1).old_versions(b"").unwrap().len(), 1, "{days}");
    }
    for day in 1..=31 {
        home.leap.store(day * 86_400, Ordering::Relaxed);
        pass(11 * MINUTE).await;
        assert_eq!(home.drive(1).old_versions(b"").unwrap().len(), usize::from(day < 30), "{day}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_draft_whose_base_was_freed_fails_instead_of_naming_what_is_gone() {
    let home = Home::new(3).await;
    home.put(0, "f", random_bytes(1, 5 * MIB)).await;
    home.settle().await;
    let draft = home.drive(1).open(home.tree(1)["f"].id, true).await.unwrap();
    draft.write(5 * MIB as u64, b"more").await.unwrap();
    home.put(0, "f", "replaced").await;
    home.drive(0).empty_trash(b"").await.unwrap();
    within(MINUTE, "freeing", async || home.disk_bytes(0) + home.disk_bytes(2) == 0).await;
    assert!(matches!(draft.commit().await, Err(DriveError::Unavailable { .. })));
    assert_eq!(home.shown().await, ["f=replaced"]);
}

#[tokio::test(start_paused = true)]
async fn each_writer_leaves_one_old_version_however_often_it_commits() {
    let home = Home::unpaired(1, &[1 << 30]).await;
    home.put(0, "f", "0").await;
    let id = home.tree(0)["f"].id;
    let _reader = home.drive(0).open(id, false).await.unwrap();
    for _ in 0..2 {
        let writer = home.drive(0).open(id, true).await.unwrap();
        for _ in 0..3 {
            writer.write(writer.attributes().size, b"x").await.unwrap();
            writer.commit().await.unwrap();
        }
    }
    let sizes: Vec<_> = home.drive(0).old_versions(b"").unwrap().iter().map(|old| old.size).collect();
    assert_eq!(sizes, [4, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_pull_that_is_cut_short_is_finished_from_another_device() {
    let mut home = Home::new(3).await;
    home.kill(2).await;
    // Several pages, in which the first file stands under the last dot.
    for number in (0..1500).chain([0]) {
        home.put(0, &format!("{}/{number}", number / 100), random_bytes(home.tree_len(0), 250)).await;
    }
    home.settle().await;
    home.kill(1).await;
    home.start(2).await;
    while home.tree_len(2) == 0 {
        pass(Duration::from_millis(1)).await;
    }
    assert!(home.tree_len(2) < home.tree_len(0), "one page held everything");
    home.kill(0).await;
    home.start(1).await;
    home.settle().await;
    assert_eq!(home.shown().await.len(), 1515);
}

impl Home {
    /// The entries of the top folder.
    fn tree_len(&self, index: usize) -> u64 {
        self.drive(index).list(ItemId::ROOT).unwrap().len() as u64
    }
}

#[tokio::test(start_paused = true)]
async fn a_reconnection_costs_what_changed_and_not_what_there_is() {
    let mut home = Home::new(2).await;
    let mut costs = Vec::new();
    for (round, changes) in [2000, 0, 20].into_iter().enumerate() {
        home.kill(1).await;
        for number in 0..changes {
            home.put(0, &format!("{round}/{}/{number}", number / 100), "x").await;
        }
        pass(Duration::from_secs(1)).await;
        home.cluster.wire().reset_traffic();
        home.start(1).await;
        home.settle().await;
        costs.push(home.cluster.wire().traffic().bytes);
    }
    println!("{costs:?}");
    assert!(costs[1] < costs[0] / 30 && costs[2] - costs[1] < costs[0] / 50, "{costs:?}");
}

#[tokio::test(start_paused = true)]
async fn deleting_the_other_side_of_a_conflict_spares_a_writer() {
    let home = Home::new(2).await;
    home.put(0, "f", "0").await;
    home.settle().await;
    let writer = home.drive(0).open(home.tree(0)["f"].id, true).await.unwrap();
    home.put(1, "f", "theirs").await;
    home.settle().await;
    home.remove(0, "f").await.unwrap();
    writer.write(0, b"ours").await.unwrap();
    writer.commit().await.unwrap();
    home.settle().await;
    assert_eq!(home.shown().await, ["f=ours"]);
}

#[tokio::test(start_paused = true)]
async fn a_cached_copy_that_is_open_does_not_make_a_file_safe() {
    let mut home = Home::new(2).await;
    home.cache_bytes = 1 << 20;
    home.drive(0).set(skep_protocol::drive::DriveSetting::Share(home.cluster.key(1).public(), Some(0))).await.unwrap();
    home.start(1).await;
    home.put(0, "f", random_bytes(1, 100_000)).await;
    home.settle().await;
    let reader = home.drive(1).open(home.tree(1)["f"].id, false).await.unwrap();
    reader.read(0, 10).await.unwrap();
    assert_eq!(home.drive(1).status().await.survives_devices, 0);
}
