use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use skep_coding::Level;
use skep_protocol::world::Transport;
use skep_protocol::{ForgetError, Identity, JoinError, Network, Prefix, ReadOptions, UploadError};
use skep_testnet::sim::{Cluster, Wire};

use crate::support::*;

fn assert_tables_complete(cluster: &Cluster) {
    let overlays: Vec<_> = cluster.running().map(|index| cluster.overlay(index)).collect();
    for index in cluster.running() {
        let own = cluster.overlay(index);
        let peer = cluster.peer(index);
        let linked: BTreeSet<_> = peer.peers().iter().filter(|info| info.connected).map(|info| info.overlay).collect();
        let bins: BTreeSet<u8> = linked.iter().map(|overlay| own.proximity(&overlay.position())).collect();
        for other in overlays.iter().filter(|other| **other != own) {
            let bin = own.proximity(&other.position());
            assert!(bins.contains(&bin), "node {index} knows nobody in bin {bin}");
            assert!(usize::from(bin) < peer.status().depth || linked.contains(other), "node {index} lacks a neighbour");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn tables_stay_small_and_complete_and_routes_short() {
    let mut cluster = cluster(150, 3).await;
    pass(Duration::from_secs(120)).await;
    assert_tables_complete(&cluster);
    let largest = cluster.running().map(|index| cluster.peer(index).status().connected_peers).max().unwrap();
    assert!(largest < 75, "one node has {largest} links");

    let data = random_bytes(1, 600_000);
    let reference = put(cluster.peer(7), &data, Level::Medium).await;
    assert_on_nearest(&cluster, 3);
    cluster.wire().reset_traffic();
    read(cluster.peer(140), reference, ReadOptions::default(), &data).await.unwrap();
    assert!(cluster.wire().traffic().max_hops_used <= 2);

    for index in (0..150).step_by(5) {
        cluster.kill(index).await;
    }
    read(cluster.peer(142), reference, ReadOptions::default(), &data).await.unwrap();
    pass(GRACE + Duration::from_secs(5)).await;
    assert_tables_complete(&cluster);
}

#[tokio::test(start_paused = true)]
async fn tables_are_complete_when_overlays_are_random() {
    let mut cluster = Cluster::new(2, 3, settings());
    for _ in 0..60 {
        cluster.add_at(Prefix::ALL).await.unwrap();
    }
    pass(Duration::from_secs(5)).await;
    assert_tables_complete(&cluster);
}

#[tokio::test(start_paused = true)]
async fn newcomers_that_join_at_once_get_different_prefixes() {
    let cluster = cluster(4, 3).await;
    let seeks = (0..12).map(|turn| {
        let (key, transport) = cluster.outsider(100 + turn);
        let network = cluster.network();
        async move { Identity::seek(key, network, &[Wire::underlay(turn % 4)], &*transport).await.unwrap() }
    });
    let newcomers = join_all(seeks).await.into_iter().map(|identity| identity.overlay(cluster.network().id));
    let all = newcomers.chain(cluster.running().map(|index| cluster.overlay(index)));
    assert_eq!(all.map(|overlay| overlay.as_bytes()[0] >> 4).collect::<BTreeSet<u8>>().len(), 16);
}

#[tokio::test(start_paused = true)]
async fn outsiders_are_refused() {
    use futures::StreamExt;
    use skep_proto::wire::{Empty, Request, refusal::Reason, reply, request};

    let cluster = cluster(2, 3).await;
    let (key, transport) = cluster.outsider(100);
    let contacts = [Wire::underlay(0)];
    let wrong_secret = Network { secret: [7; 32], ..cluster.network().clone() };
    let other_network = Network { id: 99, ..cluster.network().clone() };
    for (network, error) in [(wrong_secret, JoinError::WrongSecret), (other_network, JoinError::OtherNetwork)] {
        assert_eq!(Identity::seek(key.clone(), &network, &contacts, &*transport).await.err(), Some(error));
    }
    let link = transport.dial(contacts.to_vec()).await.unwrap();
    let mut replies = link.request(Request { body: Some(request::Body::Peers(Empty {})) }).await.unwrap();
    let reply = replies.next().await.unwrap().unwrap().body;
    assert!(matches!(reply, Some(reply::Body::Refusal(refusal)) if refusal.reason() == Reason::NotAMember));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_refuses_uploads_until_the_dead_are_forgotten() {
    let mut cluster = cluster(3, 3).await;
    let data = random_bytes(1, 1000);
    cluster.kill(2).await;
    cluster.start(0).await;
    pass(2 * GRACE).await;
    // Even a node that never met the dead one counts it.
    cluster.add().await.unwrap();
    cluster.kill(1).await;
    pass(Duration::from_secs(1)).await;
    let refused = try_put(cluster.peer(3), &data, at_level(Level::Medium)).await;
    assert!(matches!(refused, Err(UploadError::TooFewCopies { needed: 3, stored: 2, .. })), "{refused:?}");

    assert_eq!(cluster.peer(0).forget(cluster.overlay(3)).await, Err(ForgetError::Running));
    for dead in [1, 2] {
        cluster.peer(0).forget(cluster.overlay(dead)).await.unwrap();
    }
    pass(GRACE).await;
    assert_eq!(try_put(cluster.peer(3), &data, at_level(Level::Medium)).await.unwrap().copies, 2);

    cluster.start(1).await;
    assert_eq!(try_put(cluster.peer(0), &data, at_level(Level::Medium)).await.unwrap().copies, 3);
}

#[tokio::test(start_paused = true)]
async fn a_dead_member_can_be_forgotten_while_its_links_linger() {
    let cluster = cluster(4, 3).await;
    cluster.wire().set_silent(3, true);
    cluster.peer(0).forget(cluster.overlay(3)).await.unwrap();
    pass(Duration::from_secs(4)).await;
    assert_eq!([0, 1, 2].map(|index| cluster.peer(index).status().known_members), [3; 3]);
}

#[tokio::test(start_paused = true)]
async fn the_same_seed_gives_the_same_run() {
    let mut runs = Vec::new();
    for _ in 0..2 {
        let mut cluster = cluster(24, 2).await;
        let mut options = at_level(Level::Strong);
        options.encrypt = true;
        let data = random_bytes(1, 300_000);
        let reference = try_put(cluster.peer(3), &data, options).await.unwrap().reference;
        cluster.kill(5).await;
        let report = read(cluster.peer(9), reference, ReadOptions::default(), &data).await;
        pass(2 * GRACE).await;
        runs.push((reference, report, cluster.wire().traffic(), placement(&cluster)));
    }
    assert_eq!(runs[0], runs[1]);
}
