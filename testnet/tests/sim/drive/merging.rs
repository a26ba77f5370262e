use super::*;

fn contents(lines: &[String]) -> Vec<&str> {
    let mut contents: Vec<_> = lines.iter().filter_map(|line| Some(line.split_once('=')?.1)).collect();
    contents.sort();
    contents
}

#[tokio::test(start_paused = true)]
async fn two_edits_leave_both_versions_and_one_leaves_no_copy() {
    let home = Home::new(3).await;
    for name in ["both.txt", "one", "moved", "touched"] {
        home.put(0, name, "old").await;
    }
    home.settle().await;
    let apart = async {
        home.put(0, "both.txt", "early clock").await;
        home.put(2, "both.txt", "late clock").await;
        for name in ["one", "moved", "touched"] {
            home.put(2, name, "new").await;
        }
        home.rename(0, "moved", "renamed").await.unwrap();
        home.drive(0).touch(home.tree(0)["touched"].id, Some(0o755), Some(5)).await.unwrap();
    };
    home.cut_off(2, apart).await;
    let shown = home.shown().await;
    assert!(shown[0].starts_with("both.conflict.txt=") && shown[1].starts_with("both.txt="), "{shown:?}");
    assert_eq!(contents(&shown[..2]), ["early clock", "late clock"]);
    assert_eq!(shown[2..], ["one=new", "renamed=new", "touched=new"]);
    assert_eq!(home.drive(1).status().await.conflicts.count, 1);

    // Neither of the two changes when the other is removed.
    home.remove(1, "both.txt").await.unwrap();
    home.settle().await;
    assert_eq!(home.shown().await[..2], [shown[0].clone(), shown[2].clone()]);
}

#[tokio::test(start_paused = true)]
async fn a_deleted_folder_comes_back_only_for_what_was_written_in_it() {
    let mut home = Home::new(3).await;
    for path in ["gone/a", "gone/deep/b", "half/old", "half/deep/edited"] {
        home.put(0, path, "old").await;
    }
    home.settle().await;
    home.cluster.wire().partition(&[2]);
    home.put(2, "half/deep/edited", "new").await;
    home.kill(2).await;
    home.cluster.wire().heal();
    home.remove(0, "gone").await.unwrap();
    home.remove(0, "half").await.unwrap();
    home.drive(0).set(skep_protocol::drive::DriveSetting::KeepOld(MINUTE)).await.unwrap();
    pass(20 * MINUTE).await;
    assert_eq!(home.drive(1).old_versions(b"").unwrap(), []);
    home.start(2).await;
    home.settle().await;
    assert_eq!(home.shown().await, ["half", "half/deep", "half/deep/edited=new"]);

    for path in ["half/deep/edited", "half/deep", "half"] {
        home.remove(1, path).await.unwrap();
    }
    home.settle().await;
    assert!(home.shown().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn pairing_merges_two_drives_and_keeps_every_name_apart() {
    let home = Home::unpaired(1, &[1 << 30; 2]).await;
    for (index, path, content) in [
        (0, "photos/same", "1"),
        (1, "photos/same", "1"),
        (0, "photos/a", "2"),
        (1, "photos/A", "3"),
        (0, "\u{e9}", "4"),
        (1, "e\u{301}", "5"),
        (0, "x", "6"),
        (1, "x/y", "7"),
    ] {
        home.put(index, path, content).await;
    }
    let alone = home.drive(0).status().await;
    assert_eq!((alone.safe, alone.survives_devices, alone.not_safe.count), (false, 0, 4));
    let home = home.paired().await;
    let merged =
        ["e\u{301}=5", "photos", "photos/A=3", "photos/a=2", "photos/same=1", "x", "x.conflict=6", "x/y=7", "\u{e9}=4"];
    assert_eq!(home.shown().await, merged);
    assert!(home.drive(0).status().await.safe);

    home.remove(0, "photos/same").await.unwrap();
    home.rename(0, "photos", "x/moved").await.unwrap();
    home.settle().await;
    assert_eq!(home.shown().await[1..6], ["x", "x.conflict=6", "x/moved", "x/moved/A=3", "x/moved/a=2"]);
}

#[tokio::test(start_paused = true)]
async fn folders_that_are_moved_into_each_other_stay_in_the_tree() {
    let home = Home::new(2).await;
    home.put(0, "a/1", "1").await;
    home.put(0, "b/2", "2").await;
    home.settle().await;
    assert!(matches!(home.rename(0, "a", "a/a").await, Err(DriveError::Invalid(_))));
    let apart = async {
        home.rename(0, "a", "b/a").await.unwrap();
        home.rename(1, "b", "a/b").await.unwrap();
    };
    home.cut_off(1, apart).await;
    let shown = home.shown().await;
    assert!(shown == ["a", "a/1=1", "a/b", "a/b/2=2"] || shown == ["b", "b/2=2", "b/a", "b/a/1=1"], "{shown:?}");
    home.rename(0, &shown[2], "inner").await.unwrap();
    home.settle().await;
    assert_eq!(home.shown().await[..3], [shown[0].as_str(), &shown[1], "inner"]);
}

#[tokio::test(start_paused = true)]
async fn an_edit_outlives_another_editors_backup_and_replace_under_its_own_name() {
    let home = Home::new(2).await;
    home.put(0, "f", "old").await;
    home.settle().await;
    let apart = async {
        home.rename(0, "f", "f~").await.unwrap();
        home.put(0, "f", "replaced").await;
        home.remove(0, "f~").await.unwrap();
        home.put(1, "f", "edited").await;
    };
    home.cut_off(1, apart).await;
    assert_eq!(home.shown().await, ["f=edited", "f.conflict=replaced"]);
}

#[tokio::test(start_paused = true)]
async fn deleted_and_overwritten_files_can_be_restored_on_any_device() {
    let home = Home::new(3).await;
    let [first, second] = [1, 2].map(|seed| random_bytes(seed, 5000));
    home.put(0, "d/f", first.clone()).await;
    home.put(0, "d/f", second.clone()).await;
    home.put(0, "d/empty", "").await;
    home.remove(0, "d").await.unwrap();
    home.settle().await;
    let old = home.drive(2).old_versions(b"/d/f").unwrap();
    assert_eq!((old.len(), old[0].expires_unix_secs - old[0].removed_unix_secs), (2, 30 * 24 * 3600));
    assert_eq!(home.drive(2).restore(b"d", None).await, Ok(2));
    assert_eq!((home.get(2, "d/f").await.unwrap(), home.get(2, "d/empty").await.unwrap().len()), (second, 0));
    assert_eq!(home.drive(2).restore(b"d/f", Some(&old[1].version)).await, Ok(1));
    assert_eq!(home.get(2, "d/f").await.unwrap(), first);
    assert_eq!(home.drive(2).restore(b"never", None).await, Err(DriveError::NotFound));
}

#[tokio::test(start_paused = true)]
async fn a_reconnection_costs_in_proportion_to_what_changed() {
    let mut home = Home::new(3).await;
    for number in 0..1000 {
        home.put(0, &format!("{}/{number}", number % 30), random_bytes(number, 300)).await;
    }
    home.settle().await;
    home.kill(2).await;
    home.put(0, "new", random_bytes(0, 400)).await;
    pass(Duration::from_secs(2)).await;
    home.cluster.wire().reset_traffic();
    home.start(2).await;
    home.settle().await;
    // The whole tree is 200 kB, and an inventory 33 kB.
    let bytes = home.cluster.wire().traffic().bytes;
    assert!(home.tree(2).len() == 1031 && bytes < 40_000, "{bytes}");
}
