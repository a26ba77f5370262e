use skep_proto::device::answer;
use skep_proto::wire::request;
use skep_protocol::device::{DeviceError, Target, Trouble};
use skep_protocol::world::Transport;
use tokio::time::timeout;

use super::strangers::hello;
use super::*;

fn trouble(device: &Devices) -> Option<Trouble> {
    device.list().paired[0].trouble
}

#[tokio::test(start_paused = true)]
async fn both_dialling_at_once_ends_with_a_link_that_stays() {
    let (mut cluster, mut devices) = family(2).await;
    for (first, lag_ms) in [0, 1].into_iter().flat_map(|first| [0, 2, 7, 12, 17].map(|lag| (first, lag))) {
        cluster.start(0).await;
        cluster.start(1).await;
        for index in [first, 1 - first] {
            devices[index] = cluster.start_devices(index, &name(index)).await;
            pass(Duration::from_millis(lag_ms)).await;
        }
        pass(Duration::from_millis(50)).await;
        for _ in 0..1000 {
            assert_eq!(all_paired(&devices), ["d1", "d0"], "{first} was {lag_ms} ms ahead");
            pass(Duration::from_millis(5)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_restarted_device_is_back_at_once_under_its_new_name() {
    let (mut cluster, mut devices) = family(2).await;
    cluster.kill(1).await;
    pass(600 * SECOND).await;
    cluster.start(1).await;
    devices[1] = cluster.start_devices(1, "renamed").await;
    pass(Duration::from_millis(100)).await;
    assert_eq!(all_paired(&devices), ["renamed", "d0"]);
}

#[tokio::test(start_paused = true)]
async fn the_link_of_a_new_start_replaces_one_that_still_seems_alive() {
    for (asker, survivor) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let (cluster, devices) = strangers(2).await;
        join(&devices, asker, 1 - asker).await;
        cluster.wire().set_silent(1 - survivor, true);
        let restarted = cluster.wire().attach(7, devices[1 - survivor].key());
        let link = restarted.dial(vec![Wire::underlay(survivor)]).await.unwrap();
        assert!(matches!(hello(&link).await, Some(answer::Body::Hello(_))));
        // The set of devices is sent on the line, and on no other link.
        assert!(timeout(SECOND, restarted.accept()).await.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_absence_ends_by_back_off_or_at_once_with_a_sighting() {
    let (mut cluster, devices) = family(2).await;
    cluster.wire().partition(&[0]);
    pass(600 * SECOND).await;
    assert_eq!(all_paired(&devices), ["d1?", "d0?"]);
    cluster.wire().heal();
    pass(REDIAL).await;
    assert_eq!(all_paired(&devices), ["d1", "d0"]);

    // It moves to another address, while the dials to its old one hang.
    cluster.kill(1).await;
    cluster.wire().partition(&[1]);
    pass(600 * SECOND).await;
    let moved = cluster.wire().attach(7, devices[1].key());
    devices[0].sighted(sighting(&devices[1], 7));
    let call = timeout(Duration::from_millis(100), moved.accept()).await.unwrap().unwrap();
    assert!(matches!(call.request.body, Some(request::Body::Device(_))));
}

#[tokio::test(start_paused = true)]
async fn a_lowered_version_needs_pairing_again() {
    let mut cluster = cluster(3, 1).await;
    let mut start = async |index: usize, versions: &[u32]| {
        cluster.start(index).await;
        let device = Devices::start_speaking(cluster.peer(index), &name(index), versions).await.unwrap();
        pass(SECOND).await;
        device
    };
    let mut devices = vec![start(0, &[1, 2, 3]).await, start(1, &[1, 2]).await, start(2, &[7]).await];
    let outcomes =
        tokio::join!(devices[2].pair(Target::Address(vec![Wire::underlay(0)])), devices[0].pair(Target::Anyone));
    assert_eq!([outcomes.0.err(), outcomes.1.err()], [const { Some(DeviceError::NoCommonVersion) }; 2]);
    devices[2] = start(2, &[1, 2]).await;
    join(&devices, 1, 0).await;
    join(&devices, 2, 0).await;
    assert_eq!(devices[1].list().paired[0].version, 2);

    devices[0] = start(0, &[1]).await;
    assert_eq!(all_paired(&devices), ["d1? d2?", "d0? d2", "d0? d1"]);
    assert!(devices.iter().all(|device| trouble(device) == Some(Trouble::LoweredVersion)));
    join(&devices, 0, 1).await;
    pass(REDIAL).await;
    assert_eq!(all_paired(&devices), ["d1 d2", "d0 d2", "d0 d1"]);
    assert_eq!(devices[2].list().paired[0].version, 1);
}

#[tokio::test(start_paused = true)]
async fn a_changed_key_is_a_stranger_and_the_list_says_so() {
    let (mut cluster, devices) = family(2).await;
    cluster.kill(1).await;
    pass(REDIAL).await;
    assert_eq!(trouble(&devices[0]), None);
    let key = cluster.key(9).public();
    devices[0].sighted(Sighting { key, ..sighting(&devices[1], 5) });
    assert_eq!((paired(&devices[0]), trouble(&devices[0])), ("d1?".into(), Some(Trouble::ChangedKey)));
    devices[0].withdrawn(&key);
    assert_eq!(trouble(&devices[0]), None);

    let _at_its_address = cluster.wire().attach(1, key);
    pass(REDIAL).await;
    assert_eq!((paired(&devices[0]), trouble(&devices[0])), ("d1?".into(), Some(Trouble::ChangedKey)));
}

#[tokio::test(start_paused = true)]
async fn sightings_are_bounded() {
    let (cluster, devices) = strangers(1).await;
    (1..300).for_each(|index| {
        devices[0].sighted(Sighting { key: cluster.key(index).public(), ..sighting(&devices[0], 1) })
    });
    assert_eq!(devices[0].list().nearby.len(), 256);
}
