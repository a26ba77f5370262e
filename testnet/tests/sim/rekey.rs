use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use skep_coding::{Level, Overlay, Reference};
use skep_proto::rekey::Answer;
use skep_proto::wire::{Listing, Refusal, Reply, refusal::Reason, reply};
use skep_protocol::ledger::{Keep, Shape};
use skep_protocol::{Identity, JoinError, Network, ReadOptions, RekeyError, Rekeyed, Secret, SecretState};
use skep_testnet::sim::{Cluster, Wire};
use tokio::time::timeout;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn overlays(cluster: &Cluster, indices: impl IntoIterator<Item = usize>) -> Vec<Overlay> {
    indices.into_iter().map(|index| cluster.overlay(index)).collect::<BTreeSet<_>>().into_iter().collect()
}

async fn rekey(cluster: &Cluster, at: usize, without: &[usize]) -> Result<Rekeyed, RekeyError> {
    cluster.peer(at).rekey(&overlays(cluster, without.iter().copied()), false).await
}

struct Stored {
    reference: Reference,
    data: Bytes,
}

async fn store(cluster: &Cluster) -> Stored {
    let data = random_bytes(1, 400_000);
    Stored { reference: put(cluster.peer(0), &data, Level::None).await, data }
}

async fn assert_readable(cluster: &Cluster, at: usize, file: &Stored) {
    read(cluster.peer(at), file.reference, ReadOptions::default(), &file.data).await.unwrap();
}

/// All that run but `out` have one new secret and links, and neither know nor are linked to any of `out`.
#[track_caller]
fn assert_shut_out(cluster: &Cluster, out: &[usize]) {
    let staying: Vec<usize> = cluster.running().filter(|index| !out.contains(index)).collect();
    let secret = cluster.peer(staying[0]).secret();
    assert_ne!(secret.bytes, cluster.network().secret);
    let gone = overlays(cluster, out.iter().copied());
    for &index in &staying {
        let peer = cluster.peer(index);
        assert_eq!(peer.secret(), secret, "node {index}");
        assert_eq!(peer.secret_state(), SecretState::Current, "node {index}");
        assert!(peer.status().connected_peers > 0 || staying.len() == 1, "node {index}");
        assert!(peer.peers().iter().all(|known| !gone.contains(&known.overlay)), "node {index}");
    }
    for &index in out.iter().filter(|index| cluster.is_running(**index)) {
        assert_ne!(cluster.peer(index).secret().bytes, secret.bytes);
        assert!(cluster.peer(index).peers().iter().all(|known| !known.connected || gone.contains(&known.overlay)));
    }
}

/// Changes what a node answers with a listing, which is how envelopes are answered too.
fn answer_listings_with(cluster: &Cluster, index: usize, body: reply::Body) {
    let tamper = move |reply: &mut Reply| {
        if matches!(reply.body, Some(reply::Body::Listing(_))) {
            reply.body = Some(body.clone());
        }
    };
    cluster.wire().set_tamper(index, Some(Arc::new(tamper)));
}

#[tokio::test(start_paused = true)]
async fn the_members_switch_and_the_excluded_stay_out_across_restarts() {
    for nodes in [3, 64] {
        let mut cluster = cluster(nodes, 3).await;
        let file = store(&cluster).await;
        let is_known = |index: &usize| cluster.peer(1).peers().iter().any(|it| it.overlay == cluster.overlay(*index));
        let stranger = (2..nodes).find(|index| !is_known(index));
        assert_eq!(stranger.is_some(), nodes == 64);
        let out = stranger.unwrap_or(2);

        let (rekeyed, took) = timed(rekey(&cluster, 1, &[out])).await;
        let rekeyed = rekeyed.unwrap();
        assert!(took < SECOND, "{took:?}");
        assert_eq!(rekeyed.members, overlays(&cluster, (0..nodes).filter(|index| *index != out)));
        assert_eq!(rekeyed.missed, []);
        assert_eq!(rekeyed.epoch, 1);
        assert_shut_out(&cluster, &[out]);

        for index in [out, 0, 1] {
            cluster.start(index).await;
        }
        pass(3 * GRACE).await;
        assert_shut_out(&cluster, &[out]);
        assert_eq!(cluster.peer(out).secret_state(), SecretState::Superseded);
        assert_eq!(rekey(&cluster, out, &[]).await, Err(RekeyError::Outdated));
        assert_readable(&cluster, 1, &file).await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_new_ticket_admits_a_newcomer() {
    let mut cluster = cluster(2, 3).await;
    rekey(&cluster, 0, &[]).await.unwrap();
    let (key, transport) = cluster.outsider(100);
    let never = Network { secret: [7; 32], ..cluster.network().clone() };
    for (network, error) in [(cluster.network(), JoinError::Superseded), (&never, JoinError::WrongSecret)] {
        assert_eq!(Identity::seek(key.clone(), network, &[Wire::underlay(1)], &*transport).await.err(), Some(error));
    }
    cluster.set_ticket(Some(cluster.peer(1).secret()));
    cluster.add().await.unwrap();
    assert_shut_out(&cluster, &[]);
}

#[tokio::test(start_paused = true)]
async fn an_absent_member_takes_the_ticket_and_does_not_bring_the_excluded_back() {
    let mut cluster = cluster(6, 3).await;
    let file = store(&cluster).await;
    cluster.kill(4).await;
    assert_eq!(rekey(&cluster, 0, &[5]).await.unwrap().missed, [cluster.overlay(4)]);
    let first = cluster.peer(0).secret();
    rekey(&cluster, 1, &[]).await.unwrap();

    // The excluded node signs a newer record, and the absent one keeps it.
    pass(10 * SECOND).await;
    cluster.start(4).await;
    cluster.start(5).await;
    pass(10 * SECOND).await;
    assert_eq!(cluster.peer(4).status().connected_peers, 1);
    assert_eq!(cluster.peer(4).secret_state(), SecretState::Superseded);

    for ticket in [cluster.peer(0).secret(), first, Secret::new(0, cluster.network().secret)] {
        cluster.set_ticket(Some(ticket));
        cluster.start(4).await;
        pass(2 * GRACE).await;
        assert_shut_out(&cluster, &[5]);
        assert_readable(&cluster, 4, &file).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_false_ticket_is_not_kept_and_misleads_nobody() {
    let mut cluster = cluster(3, 3).await;
    cluster.set_ticket(Some(Secret::new(u64::MAX, [9; 32])));
    cluster.start(2).await;
    pass(GRACE).await;
    let states = [0, 1, 2].map(|index| cluster.peer(index).secret_state());
    assert_eq!(states, [SecretState::Current, SecretState::Current, SecretState::Unconfirmed]);
    cluster.set_ticket(None);
    cluster.start(2).await;
    assert_eq!(cluster.peer(2).status().connected_peers, 2);
}

#[tokio::test(start_paused = true)]
async fn two_halves_that_each_changed_the_secret_are_joined_by_either_ticket() {
    let mut cluster = cluster(4, 3).await;
    cluster.wire().partition(&[2, 3]);
    assert_eq!(rekey(&cluster, 0, &[]).await.unwrap().missed, overlays(&cluster, [2, 3]));
    assert_eq!(rekey(&cluster, 2, &[]).await.unwrap().missed, overlays(&cluster, [0, 1]));
    cluster.wire().heal();
    for ticket in [cluster.peer(0).secret(), cluster.peer(2).secret()] {
        assert_eq!(ticket.epoch, 1);
        cluster.set_ticket(Some(ticket));
        cluster.start(2).await;
        cluster.start(3).await;
        pass(SECOND).await;
        assert_shut_out(&cluster, &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn light_nodes_are_cut_off_and_take_the_ticket() {
    let mut cluster = cluster(3, 3).await;
    let light = cluster.add_light().await.unwrap();
    let file = store(&cluster).await;
    assert_eq!(rekey(&cluster, light, &[]).await, Err(RekeyError::Light));
    assert_eq!(rekey(&cluster, 0, &[]).await.unwrap().light_nodes, 1);
    pass(10 * SECOND).await;
    assert_shut_out(&cluster, &[light]);
    assert_eq!(cluster.peer(light).secret_state(), SecretState::Superseded);
    cluster.set_ticket(Some(cluster.peer(0).secret()));
    cluster.start(light).await;
    assert_readable(&cluster, light, &file).await;
}

#[tokio::test(start_paused = true)]
async fn wrong_overlays_and_older_releases_are_refused_by_name() {
    let cluster = cluster(64, 3).await;
    let unknown = Overlay::from([7; 32]);
    assert_eq!(cluster.peer(0).rekey(&[unknown], true).await, Err(RekeyError::Unknown(unknown)));
    assert_eq!(rekey(&cluster, 0, &[0]).await, Err(RekeyError::Own(cluster.overlay(0))));

    let refusal = Refusal { reason: Reason::Malformed.into(), detail: "malformed address".into() };
    answer_listings_with(&cluster, 63, reply::Body::Refusal(refusal));
    assert_eq!(cluster.peer(0).rekey(&[], true).await, Err(RekeyError::OldRelease(vec![cluster.overlay(63)])));
    assert!(cluster.running().all(|index| cluster.peer(index).secret().epoch == 0));
    rekey(&cluster, 0, &[63]).await.unwrap();
    assert_shut_out(&cluster, &[63]);
}

#[tokio::test(start_paused = true)]
async fn with_one_copy_only_a_node_that_has_nothing_may_go() {
    let mut cluster = cluster(6, 1).await;
    cluster.kill(5).await;
    rekey(&cluster, 0, &[5]).await.unwrap();

    let lone = chunk(1);
    cluster.peer(0).put_chunk(lone.clone()).await.unwrap();
    let [holder, empty, leader, ..] = cluster.nearest(&lone.address())[..] else { unreachable!() };
    rekey(&cluster, leader, &[empty]).await.unwrap();
    let overlay = cluster.overlay(holder);
    assert_eq!(
        rekey(&cluster, leader, &[holder]).await,
        Err(RekeyError::WouldLose { holder: overlay, absent: vec![] })
    );

    cluster.peer(holder).leave().await.unwrap();
    rekey(&cluster, leader, &[holder]).await.unwrap();
    assert_eq!(cluster.peer(leader).get_chunk(lone.address(), false).await, Ok(lone));
}

#[tokio::test(start_paused = true)]
async fn it_refuses_exactly_when_a_chunk_has_no_copy_on_the_members_that_stay_and_run() {
    let mut refusals = 0;
    for absent in 2..8 {
        let mut cluster = cluster(8, 2).await;
        let file = store(&cluster).await;
        let is_stranded = placement(&cluster).values().any(|holders| *holders == [1, absent]);
        cluster.kill(absent).await;
        let outcome = rekey(&cluster, 0, &[1]).await;
        if is_stranded {
            refusals += 1;
            let absent_overlays = vec![cluster.overlay(absent)];
            assert_eq!(outcome, Err(RekeyError::WouldLose { holder: cluster.overlay(1), absent: absent_overlays }));
            cluster.start(absent).await;
            rekey(&cluster, 0, &[1]).await.unwrap();
        } else {
            outcome.unwrap();
        }
        assert_readable(&cluster, 0, &file).await;
    }
    assert_eq!(refusals, 1);
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_that_has_not_caught_up_is_no_keeper() {
    let mut cluster = cluster(1, 3).await;
    let file = store(&cluster).await;
    cluster.add().await.unwrap();
    assert!(matches!(rekey(&cluster, 1, &[0]).await, Err(RekeyError::WouldLose { .. })));
    within(GRACE, "catching up", async || cluster.peer(1).status().in_sync).await;
    rekey(&cluster, 1, &[0]).await.unwrap();
    assert_readable(&cluster, 1, &file).await;
}

#[tokio::test(start_paused = true)]
async fn a_restart_beside_a_stolen_machine_is_no_reason_to_refuse() {
    let mut cluster = cluster(4, 3).await;
    let file = store(&cluster).await;
    cluster.kill(3).await;
    cluster.start(0).await;
    rekey(&cluster, 0, &[3]).await.unwrap();
    assert_readable(&cluster, 0, &file).await;
}

#[tokio::test(start_paused = true)]
async fn a_ledger_that_needs_the_excluded_follower_is_data_too() {
    let cluster = cluster(4, 3).await;
    let id = cluster.ledgers(0).create(Shape::new(4, 4096).unwrap()).await.unwrap();
    let mut appender = cluster.ledgers(0).appender(id).await.unwrap();
    appender.append(futures::stream::iter([Ok(random_bytes(1, 50_000))])).await.unwrap();
    appender.commit().await.unwrap();
    let follow = async |index, keep| {
        cluster.ledgers(index).follow(id, keep).await.unwrap();
        cluster.ledgers(index).caught_up(id).await.unwrap();
    };
    follow(1, Keep::Fragments(1)).await;
    assert_eq!(rekey(&cluster, 3, &[0]).await, Err(RekeyError::LedgerNeeds(cluster.overlay(0))));
    follow(2, Keep::Full).await;
    rekey(&cluster, 3, &[0]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_stolen_machine_that_hangs_holds_nothing_up_for_good() {
    for copies in [3, 1] {
        let cluster = cluster(4, copies).await;
        store(&cluster).await;
        cluster.wire().set_silent(3, true);
        let (outcome, took) = timed(rekey(&cluster, 0, &[3])).await;
        if copies == 1 {
            assert_eq!(outcome, Err(RekeyError::MayLose { holder: cluster.overlay(3), absent: vec![] }));
            cluster.peer(0).rekey(&[cluster.overlay(3)], true).await.unwrap();
        } else {
            assert!(outcome.is_ok() && took < SECOND, "{outcome:?} after {took:?}");
        }
        cluster.wire().set_silent(3, false);
        pass(GRACE).await;
        assert_shut_out(&cluster, &[3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_stalls_is_named_and_keeps_no_link_on_the_old_secret() {
    for is_silent in [true, false] {
        let cluster = cluster(64, 3).await;
        if is_silent {
            cluster.wire().set_silent(40, true);
        } else {
            let holdings = Answer { working: true, ..Answer::default() }.encode_to_vec().into();
            answer_listings_with(&cluster, 40, reply::Body::Listing(Listing { holdings, leases: Vec::new() }));
        }
        let rekeyed = rekey(&cluster, 0, &[]).await.unwrap();
        assert_eq!(rekeyed.missed, [cluster.overlay(40)]);
        cluster.wire().clear_faults();
        pass(2 * GRACE).await;
        let stalled = cluster.peer(40);
        assert_eq!(stalled.secret() == cluster.peer(0).secret(), !is_silent);
        assert_eq!(stalled.status().connected_peers == 0, is_silent);
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_made_at_any_moment_of_the_change_ends_with_the_new_secret_or_not_at_all() {
    let mut outcomes = BTreeSet::new();
    for millis in (0..100).step_by(3) {
        let cluster = cluster(3, 3).await;
        let redial = async {
            pass(Duration::from_millis(millis)).await;
            cluster.peer(2).connect(vec![Wire::underlay(1)]).await.is_ok()
        };
        let (rekeyed, has_linked) = tokio::join!(rekey(&cluster, 0, &[2]), redial);
        rekeyed.unwrap();
        outcomes.insert(has_linked);
        pass(SECOND).await;
        assert_shut_out(&cluster, &[2]);
    }
    assert_eq!(outcomes.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn after_a_crash_at_any_moment_running_it_again_recovers() {
    let mut epochs = BTreeSet::new();
    for victims in [&[0][..], &[1], &[0, 1, 2, 3]] {
        for millis in (1..70).step_by(4) {
            let mut cluster = cluster(5, 3).await;
            let _ = timeout(Duration::from_millis(millis), rekey(&cluster, 0, &[4])).await;
            epochs.insert([0, 1].map(|index| cluster.peer(index).secret().epoch));
            for index in victims {
                cluster.kill(*index).await;
            }
            pass(SECOND).await;
            for index in victims {
                cluster.start(*index).await;
            }
            pass(SECOND).await;
            assert_eq!(rekey(&cluster, 0, &[4]).await.unwrap().members.len(), 4, "{victims:?} at {millis} ms");
            assert_shut_out(&cluster, &[4]);
        }
    }
    assert_eq!(epochs, [[0, 0], [1, 0], [1, 1]].into());
}

#[tokio::test(start_paused = true)]
async fn of_two_changes_at_once_none_succeeds_with_a_secret_that_its_excluded_node_has() {
    let mut successes = BTreeSet::new();
    // In the last two, one leader does not ask the other.
    for [first_out, second_out] in [[4, 5], [1, 5], [1, 0]] {
        for millis in (0..90).step_by(4) {
            let cluster = cluster(6, 3).await;
            let later = async {
                pass(Duration::from_millis(millis)).await;
                rekey(&cluster, 1, &[second_out]).await
            };
            let (first, second) = tokio::join!(async { rekey(&cluster, 0, &[first_out]).await }, later);
            pass(GRACE).await;
            let context = format!("{first_out}, {second_out} at {millis} ms: {first:?}, {second:?}");
            let mut whole = 0;
            for (leader, out, outcome) in [(0, first_out, &first), (1, second_out, &second)] {
                let Ok(rekeyed) = outcome else { continue };
                whole += usize::from(rekeyed.missed.is_empty());
                let secret = cluster.peer(leader).secret();
                assert_ne!(cluster.peer(out).secret(), secret, "{context}");
                if rekeyed.missed.is_empty() {
                    assert!([2, 3].iter().all(|index| cluster.peer(*index).secret() == secret), "{context}");
                }
            }
            successes.insert(whole);
        }
    }
    assert_eq!(successes, [0, 1, 2].into());
}
