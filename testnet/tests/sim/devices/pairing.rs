use std::collections::BTreeSet;
use std::future::{pending, ready};

use skep_protocol::device::{DeviceError, Pairing, Target};

use super::*;
use crate::support::timed;

fn at(index: usize) -> Target {
    Target::Address(vec![Wire::underlay(index)])
}

async fn begin(devices: &[Devices], asker: usize, asked: usize) -> (Pairing, Pairing) {
    tokio::try_join!(devices[asker].pair(at(asked)), devices[asked].pair(Target::Anyone)).unwrap()
}

#[tokio::test(start_paused = true)]
async fn pairing_with_one_member_pairs_with_all_and_two_sets_merge() {
    let (_cluster, devices) = strangers(5).await;
    for (asker, asked) in [(0, 1), (2, 1), (3, 4)] {
        join(&devices, asker, asked).await;
    }
    assert_eq!(all_paired(&devices), ["d1 d2", "d0 d2", "d0 d1", "d4", "d3"]);
    join(&devices, 4, 0).await;
    assert_eq!(all_paired(&devices), ["d1 d2 d3 d4", "d0 d2 d3 d4", "d0 d1 d3 d4", "d0 d1 d2 d4", "d0 d1 d2 d3"]);
}

#[tokio::test(start_paused = true)]
async fn naming_each_other_works_in_either_order_and_at_once() {
    for (first, lag_ms) in [0, 1].into_iter().flat_map(|first| [0, 3, 8, 13, 18, 5000].map(|lag| (first, lag))) {
        let (_cluster, devices) = strangers(2).await;
        let side = async |index: usize| {
            devices[index].sighted(sighting(&devices[1 - index], 1 - index));
            pass(Duration::from_millis(if index == first { 0 } else { lag_ms })).await;
            let pairing = devices[index].pair(Target::Name(name(1 - index))).await.unwrap();
            let digits = pairing.digits().to_owned();
            pairing.conclude(ready(true)).await.map(|()| digits).unwrap()
        };
        let (here, there) = tokio::join!(side(0), side(1));
        assert_eq!((here.len(), here), (6, there));
        pass(SECOND).await;
        assert_eq!(all_paired(&devices), ["d1", "d0"], "{first} was {lag_ms} ms ahead");
        assert!(devices.iter().all(|device| device.list().requests.is_empty()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_in_the_middle_gives_different_digits() {
    let (_cluster, devices) = strangers(3).await;
    // The relay takes d2's name and key in its advertisement, which gets it no further than the link.
    devices[0].sighted(sighting(&devices[2], 1));
    assert!(matches!(devices[0].pair(Target::Name(name(2))).await, Err(DeviceError::Unreachable(_))));
    for _ in 0..20 {
        let (left, relay_left) = begin(&devices, 0, 1).await;
        let (relay_right, right) = begin(&devices, 1, 2).await;
        assert_eq!((left.digits(), right.digits()), (relay_left.digits(), relay_right.digits()));
        assert_ne!(left.digits(), right.digits());
    }
    assert_eq!(all_paired(&devices), ["", "", ""]);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_or_a_silence_on_either_side_pairs_nothing() {
    let (_cluster, devices) = strangers(2).await;
    for asker in [0, 1] {
        let sides = async || {
            let (asking, asked) = begin(&devices, asker, 1 - asker).await;
            if asker == 0 { (asking, asked) } else { (asked, asking) }
        };
        let (willing, other) = sides().await;
        let outcomes = tokio::join!(willing.conclude(ready(true)), other.conclude(ready(false)));
        assert_eq!(outcomes, (Err(DeviceError::RefusedThere), Err(DeviceError::RefusedHere)));

        let (undecided, _) = sides().await;
        assert_eq!(undecided.conclude(pending()).await, Err(DeviceError::RefusedThere));

        let (willing, other) = sides().await;
        let (outcomes, took) =
            timed(async { tokio::join!(willing.conclude(ready(true)), other.conclude(pending())) }).await;
        assert_eq!(
            (outcomes, took.as_secs_f32().round()),
            ((Err(DeviceError::TimedOut), Err(DeviceError::TimedOut)), 30.0)
        );
    }
    assert_eq!(devices[0].pair(at(1)).await.err(), Some(DeviceError::NotTaken));
    assert_eq!(devices[0].pair(Target::Anyone).await.err(), Some(DeviceError::NobodyAsked));
    assert_eq!(devices[0].pair(at(0)).await.err(), Some(DeviceError::Itself));
    assert_eq!(all_paired(&devices), ["", ""]);
}

#[tokio::test(start_paused = true)]
async fn a_yes_counts_until_the_last_second() {
    let (_cluster, devices) = strangers(2).await;
    let late = async {
        pass(25 * SECOND).await;
        devices[1].pair(Target::Anyone).await
    };
    let (here, there) = tokio::try_join!(devices[0].pair(at(1)), late).unwrap();
    let slowly = async {
        pass(29 * SECOND).await;
        true
    };
    tokio::try_join!(here.conclude(ready(true)), there.conclude(slowly)).unwrap();
    assert_eq!(all_paired(&devices), ["d1", "d0"]);
}

#[tokio::test(start_paused = true)]
async fn a_link_cut_at_any_moment_leaves_both_paired_or_neither() {
    let mut endings = BTreeSet::new();
    for cut_ms in (0..50).step_by(2) {
        let (cluster, devices) = strangers(2).await;
        let (here, there) = begin(&devices, 0, 1).await;
        let cut = async {
            pass(Duration::from_millis(cut_ms)).await;
            cluster.wire().partition(&[0]);
            pass(60 * SECOND).await;
            cluster.wire().heal();
        };
        let (asker, asked, ()) = tokio::join!(here.conclude(ready(true)), there.conclude(ready(true)), cut);
        pass(REDIAL).await;
        assert_eq!(all_paired(&devices), if asked.is_ok() { ["d1", "d0"] } else { ["", ""] }, "cut at {cut_ms} ms");
        assert!(asker.is_ok() == asked.is_ok() || asker == Err(DeviceError::Unconfirmed), "{asker:?} at {cut_ms} ms");
        endings.insert((asker.is_ok(), asked.is_ok()));
    }
    assert_eq!(Vec::from_iter(endings), [(false, false), (false, true), (true, true)]);
}

#[tokio::test(start_paused = true)]
async fn a_seventeenth_device_is_refused_on_both_sides() {
    let (_cluster, devices) = strangers(17).await;
    for index in 1..16 {
        join(&devices, index, 0).await;
    }
    for (asker, asked) in [(16, 7), (7, 16)] {
        let (here, there) = begin(&devices, asker, asked).await;
        let outcomes = tokio::join!(here.conclude(ready(true)), there.conclude(ready(true)));
        assert_eq!(outcomes, (Err(DeviceError::TooMany), Err(DeviceError::TooMany)));
    }
    let online = |index: usize| devices[index].list().paired.iter().filter(|device| device.online).count();
    assert_eq!((online(7), paired(&devices[16])), (15, String::new()));
}

#[tokio::test(start_paused = true)]
async fn equal_names_are_told_apart_by_the_key() {
    let cluster = cluster(3, 1).await;
    let devices = futures::future::join_all((0..3).map(|index| cluster.start_devices(index, "pc"))).await;
    (1..3).for_each(|index| devices[0].sighted(sighting(&devices[index], index)));
    let Err(DeviceError::Ambiguous(names)) = devices[0].pair(Target::Name("pc".into())).await else { panic!() };
    let label = |index: usize| format!("pc#{}", &devices[index].list().key[62..]);
    assert!(names.len() == 2 && names.contains(&label(1)) && names.contains(&label(2)));
    let (here, there) =
        tokio::try_join!(devices[0].pair(Target::Name(label(2))), devices[2].pair(Target::Anyone)).unwrap();
    tokio::try_join!(here.conclude(ready(true)), there.conclude(ready(true))).unwrap();
    assert_eq!((devices[0].list().name, paired(&devices[0])), (label(0), label(2)));
    assert_eq!(devices[0].find(&label(2)), Ok(devices[2].key()));
}
