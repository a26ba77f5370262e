use std::time::Duration;

use skep_coding::Level;
use skep_protocol::{LastCheck, OutOfDate, State};
use skep_testnet::sim::{Cluster, Wire};

use crate::support::*;

const YEARS: i64 = 10 * 365 * 86_400;
const SOON: Duration = Duration::from_secs(30);

/// Node 2 has run with a clock that was years ahead, and comes back at a new address that node 0 can only hear of.
async fn moves_after_a_wrong_clock(is_rolled_back: bool, is_forgotten: bool, clock_error: i64) {
    let mut cluster = cluster(3, 1).await;
    let snapshot = cluster.disk(2).snapshot();
    cluster.clock(2).jump(YEARS);
    cluster.start(2).await;
    pass(SOON).await;
    cluster.kill(2).await;
    if is_rolled_back {
        cluster.roll_back(2, &snapshot).await;
    }
    pass(SOON).await;
    if is_forgotten {
        cluster.peer(0).forget(cluster.overlay(2)).await.unwrap();
    }
    let moved = 3;
    cluster.wire().set_gap(moved, 0);
    cluster.wire().set_silent(moved, true);
    assert_eq!(cluster.add_clone(2).await, moved);
    cluster.clock(moved).jump(clock_error);
    cluster.start(moved).await;
    cluster.wire().set_silent(moved, false);
    let is_known = async || cluster.peer(0).peers().iter().any(|peer| peer.underlays == [Wire::underlay(moved)]);
    within(SOON, "the new address", is_known).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_address_is_taken_whatever_the_clock_has_said() {
    for is_rolled_back in [false, true] {
        for is_forgotten in [false, true] {
            for clock_error in [0, -10 * YEARS] {
                println!("rolled back: {is_rolled_back}, forgotten: {is_forgotten}, clock: {clock_error}");
                moves_after_a_wrong_clock(is_rolled_back, is_forgotten, clock_error).await;
            }
        }
    }
}

async fn verdict(cluster: &Cluster) -> LastCheck {
    cluster.peer(0).uploads(None, 1).await.unwrap()[0].health.unwrap()
}

#[tokio::test(start_paused = true)]
async fn after_a_sleep_old_beliefs_are_not_reported_as_current() {
    let cluster = cluster(3, 3).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 9000), Level::None).await;
    health(&cluster, reference).await;
    assert!(cluster.peer(0).status().in_sync);
    cluster.wire().partition(&[0]);
    cluster.clock(0).jump(40 * 86_400);
    assert!(!cluster.peer(0).status().in_sync);
    assert_eq!(verdict(&cluster).await.out_of_date, Some(OutOfDate::Sleep));
    pass(Duration::from_secs(5)).await;
    let status = cluster.peer(0).status();
    assert!(status.cut_off && !status.in_sync && status.warnings[0].contains("cut off"), "{status:?}");

    pass(2 * GRACE).await;
    assert!(!cluster.peer(0).status().in_sync);
    assert_eq!(verdict(&cluster).await.out_of_date, Some(OutOfDate::CutOff));
    cluster.wire().heal();
    within(2 * GRACE, "catching up", async || cluster.peer(0).status().in_sync).await;
}

#[tokio::test(start_paused = true)]
async fn a_verdict_goes_out_of_date_by_events_and_not_by_the_calendar() {
    let mut settings = settings();
    settings.unasked_repair = false;
    let mut cluster = grow(Cluster::new(1, 1, settings), 3).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 90_000), Level::None).await;
    let reason = async |cluster: &Cluster| {
        pass(Duration::from_secs(2)).await;
        let reason = verdict(cluster).await.out_of_date;
        health(cluster, reference).await;
        assert_eq!(verdict(cluster).await.out_of_date, None);
        reason
    };
    health(&cluster, reference).await;
    cluster.clock(0).jump(-YEARS);
    assert_eq!(reason(&cluster).await, None);
    pass(40 * GRACE).await;
    assert_eq!(reason(&cluster).await, Some(OutOfDate::Age));
    cluster.start(0).await;
    assert_eq!(reason(&cluster).await, Some(OutOfDate::Restart));

    cluster.kill(1).await;
    assert_eq!(reason(&cluster).await, Some(OutOfDate::MemberLost));
    let away = verdict(&cluster).await;
    assert!(away.out_of_reach && away.state == State::Unknown, "{away:?}");
    cluster.start(1).await;
    assert_eq!(reason(&cluster).await, Some(OutOfDate::MemberBack));

    let leaf = cluster.store(2).addresses().into_iter().find(|address| *address != reference.address).unwrap();
    cluster.store(2).rot(&leaf);
    cluster.peer(2).get_chunk(leaf, false).await.unwrap_err();
    assert_eq!(reason(&cluster).await, Some(OutOfDate::Damage));
    assert_eq!(verdict(&cluster).await.state, State::Lost);
}
