use skep_protocol::drive::DriveSetting;
use skep_protocol::world::Files;

use super::*;

const SIZE: usize = 4 * MIB + 500_000;

async fn filled(home: Home) -> Home {
    home.put(0, "f", random_bytes(1, SIZE)).await;
    home.settle().await;
    home
}

/// What each running device stores, in 24ths of the file, once its cache is gone.
async fn shares(home: &Home) -> Vec<u64> {
    pass(Duration::from_secs(3)).await;
    home.running.keys().map(|index| (home.disk_bytes(*index) * 24 + SIZE as u64 / 2) / SIZE as u64).collect()
}

async fn assert_readable(home: &Home, index: usize) {
    assert!(home.get(index, "f").await.unwrap() == random_bytes(1, SIZE));
}

#[tokio::test(start_paused = true)]
async fn four_devices_keep_a_third_each_and_any_one_may_fail() {
    let mut home = filled(Home::new(4).await).await;
    assert_eq!(shares(&home).await, [8; 4]);
    for lost in 0..4 {
        home.kill(lost).await;
        home.start((lost + 1) % 4).await;
        pass(MINUTE).await;
        assert_readable(&home, (lost + 1) % 4).await;
        let status = home.drive((lost + 1) % 4).status().await;
        assert_eq!((status.safe, status.survives_devices, status.survives_online), (true, 1, 0));
        assert_eq!(shares(&home).await, [8; 3], "a device that is only away moved shares");
        home.start(lost).await;
        home.settle().await;
    }
    home.kill(0).await;
    home.cluster.wire().set_silent(1, true);
    let (failure, took) = timed(home.get(2, "f")).await;
    let Err(DriveError::Unavailable { mut needed }) = failure else { panic!("{failure:?}") };
    needed.sort();
    assert!(needed == ["dev0", "dev1"] && took < Duration::from_secs(5), "{needed:?} {took:?}");
    pass(MINUTE).await;
    let status = home.drive(2).status().await;
    assert_eq!((status.unreadable.paths, status.needed_devices.len()), (vec!["f".into()], 2));
}

#[tokio::test(start_paused = true)]
async fn the_writer_keeps_a_file_whole_and_calls_it_unsafe_until_others_have_their_shares() {
    let mut home = Home::new(4).await;
    home.cluster.wire().partition(&[0]);
    home.put(0, "f", random_bytes(1, SIZE)).await;
    pass(2 * MINUTE).await;
    let status = home.drive(0).status().await;
    assert_eq!((status.safe, status.survives_devices, status.not_safe.paths), (false, 0, vec!["f".into()]));
    assert_eq!(shares(&home).await, [32, 0, 0, 0]);

    // With one away, the other three stand in for it until it returns.
    home.kill(3).await;
    home.cluster.wire().heal();
    within(10 * MINUTE, "standing in", async || shares(&home).await == [12; 3]).await;
    assert!(home.drive(0).status().await.safe);
    home.start(3).await;
    home.settle().await;
    assert_eq!(shares(&home).await, [8; 4]);
}

#[tokio::test(start_paused = true)]
async fn shares_grow_before_any_shrinks_as_devices_come_and_go() {
    let mut home = Home::unpaired(1, &[1 << 30; 4]).await;
    home.put(0, "f", random_bytes(1, SIZE)).await;
    for (newcomer, expected) in [(1, [24, 24, 0, 0]), (2, [12, 12, 12, 0]), (3, [8; 4])] {
        home.pair(newcomer, 0).await;
        for _ in 0..200 {
            pass(Duration::from_millis(20)).await;
            assert!(newcomer == 1 || home.drive(0).status().await.survives_devices == 1);
        }
        assert_eq!(shares(&home).await, expected);
    }
    home.kill(0).await;
    let gone = home.cluster.key(0).public();
    assert_eq!(home.drive(1).status_without(gone).await.unreadable.count, 0);
    home.running[&1].0.unpair(&gone).await.unwrap();
    home.settle().await;
    assert_eq!(shares(&home).await, [12; 3]);
    home.kill(1).await;
    assert_readable(&home, 2).await;
}

#[tokio::test(start_paused = true)]
async fn capacities_tolerance_and_shares_set_by_hand_decide_the_shares() {
    let home = filled(Home::unpaired(1, &[3 << 30, 3 << 30, 1 << 30]).await.paired().await).await;
    assert_eq!(shares(&home).await, [18, 18, 6]);
    home.drive(2).set(DriveSetting::Tolerate(2)).await.unwrap();
    home.settle().await;
    assert_eq!((shares(&home).await, home.drive(0).status().await.survives_devices), (vec![24; 3], 2));

    let home = filled(Home::new(2).await).await;
    for index in 0..2 {
        home.drive(0).set(DriveSetting::Share(home.cluster.key(index).public(), Some(16))).await.unwrap();
    }
    home.settle().await;
    let status = home.drive(1).status().await;
    assert_eq!((shares(&home).await, status.safe, status.survives_devices), (vec![16; 2], false, 0));
    assert_readable(&home, 1).await;
}

#[tokio::test(start_paused = true)]
async fn the_others_cover_for_a_full_device() {
    let home = Home::new(4).await;
    home.cluster.files(3).set_capacity(Some(10_000));
    home.put(0, "f", random_bytes(1, SIZE)).await;
    within(MINUTE, "covering", async || shares(&home).await == [12, 12, 12, 0]).await;
    assert!(home.drive(0).status().await.safe);
    home.cluster.files(3).set_capacity(None);
    home.settle().await;
    assert_eq!(shares(&home).await, [8; 4]);
}

#[tokio::test(start_paused = true)]
async fn an_emptied_disk_is_filled_again_and_deletes_nothing() {
    let mut home = filled(Home::new(3).await).await;
    home.kill(1).await;
    for name in home.cluster.files(1).names() {
        home.cluster.files(1).remove(&name).await.unwrap();
    }
    home.start(1).await;
    home.settle().await;
    assert_eq!(shares(&home).await, [12; 3]);
    home.kill(0).await;
    assert_readable(&home, 1).await;
}

#[tokio::test(start_paused = true)]
async fn rot_and_wrong_shares_never_reach_a_reader_and_are_mended() {
    let home = filled(Home::new(4).await).await;
    shares(&home).await;
    let files = home.cluster.files(1);
    let name = files.names().into_iter().find(|name| name.starts_with("drive/shares")).unwrap();
    let read = async || files.read(&name, 0, SIZE).await.unwrap();
    let sound = read().await;
    files.flip(&name, 7);
    within(10 * MINUTE, "the scrub", async || read().await == sound).await;

    // Wrong in spite of its checksum, as after a fault of the memory.
    let mut row = sound[..sound.len() / 8 - 4].to_vec();
    let hash = hex::decode(name.rsplit('/').next().unwrap()).unwrap();
    row[0] ^= 1;
    row.extend(crc32fast::hash(&[&hash[..], &[0], &row].concat()).to_be_bytes());
    files.write(&name, 0, row.into()).await.unwrap();
    assert_readable(&home, 1).await;
    within(MINUTE, "mending", async || read().await == sound).await;
}

#[tokio::test(start_paused = true)]
async fn kept_and_cached_files_can_be_read_offline() {
    let mut home = filled(Home::new(4).await).await;
    home.cache_bytes = 250_000;
    home.start(1).await;
    for (seed, path) in (2..).zip(["kept/a", "first", "second", "third"]) {
        home.put(0, path, random_bytes(seed, 100_000)).await;
    }
    home.settle().await;
    assert_eq!(home.drive(1).keep(b"/kept/", true).await, Ok(true));
    home.put(0, "kept/later", random_bytes(9, 100_000)).await;
    home.settle().await;
    for path in ["first", "second", "third"] {
        home.get(1, path).await.unwrap();
    }
    pass(MINUTE).await;
    home.cluster.wire().partition(&[1]);
    home.start(1).await;
    let mut readable = Vec::new();
    for path in home.tree(1).into_keys() {
        readable.extend(home.get(1, &path).await.is_ok().then_some(path));
    }
    assert_eq!(readable, ["kept/a", "kept/later", "second", "third"]);
}

#[tokio::test(start_paused = true)]
async fn space_comes_back_only_when_no_absent_device_can_still_need_it() {
    let mut home = filled(Home::new(3).await).await;
    home.cluster.wire().partition(&[2]);
    home.drive(2).copy(home.tree(2)["f"].id, ItemId::ROOT, b"copy").await.unwrap();
    home.kill(2).await;
    home.cluster.wire().heal();
    home.remove(0, "f").await.unwrap();
    assert_eq!(home.drive(0).empty_trash(b"").await, Ok(1));
    pass(5 * MINUTE).await;
    home.start(2).await;
    home.settle().await;
    home.rename(1, "copy", "f").await.unwrap();
    assert_readable(&home, 1).await;

    home.remove(1, "f").await.unwrap();
    home.drive(1).empty_trash(b"").await.unwrap();
    within(MINUTE, "freeing", async || shares(&home).await == [0; 3]).await;
}

#[tokio::test(start_paused = true)]
async fn a_member_of_the_network_that_is_not_paired_gets_nothing() {
    use futures::StreamExt;
    use skep_proto::drive::{Ask, Pull, ask};
    use skep_proto::wire::{Request, reply, request};
    use skep_protocol::world::Transport;

    let home = Home::unpaired(1, &[1 << 30; 3]).await;
    home.pair(0, 1).await;
    home.put(0, "f", "secret").await;
    pass(MINUTE).await;
    assert_eq!((home.tree(1).len(), home.tree(2).len()), (1, 0));
    let link = home.cluster.outsider(9).1.dial(vec![Wire::underlay(0)]).await.unwrap();
    let pull = Request { body: Some(request::Body::Drive(Ask { body: Some(ask::Body::Pull(Pull::default())) })) };
    assert!(matches!(
        link.request(pull).await.unwrap().next().await.unwrap().unwrap().body,
        Some(reply::Body::Refusal(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn the_status_without_a_device_foretells_what_unpairing_loses() {
    let mut home = filled(Home::new(3).await).await;
    let keys = [0, 1, 2].map(|index| home.running[&index].0.key());
    let unreadable = async |home: &Home, gone: usize| home.drive(1).status_without(keys[gone]).await.unreadable.count;
    assert_eq!([unreadable(&home, 0).await, unreadable(&home, 1).await], [0, 1]);
    home.kill(0).await;
    pass(MINUTE).await;
    assert_eq!([unreadable(&home, 0).await, unreadable(&home, 2).await], [0, 1]);
}
