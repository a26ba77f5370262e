use skep_coding::Level;
use skep_protocol::ledger::{BlockName, Keep, LedgerError, Shape};
use skep_protocol::{Miss, ReadError, ReadOptions, State, UploadError};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_light_node_puts_gets_and_removes_but_is_no_member() {
    for nodes in [2, 40] {
        let mut cluster = cluster(nodes, 3).await;
        let light = cluster.add_light().await.unwrap();
        let theirs = random_bytes(1, 300_000);
        let own = random_bytes(2, 300_000);
        let their_file = put(cluster.peer(0), &theirs, Level::Medium).await;
        let own_file = put(cluster.peer(light), &own, Level::Medium).await;
        read(cluster.peer(light), their_file, ReadOptions::default(), &theirs).await.unwrap();
        read(cluster.peer(1), own_file, ReadOptions::default(), &own).await.unwrap();
        assert_eq!(cluster.peer(light).get_chunk(chunk(9).address(), false).await, Err(Miss::Absent));
        let health = cluster.peer(light).check(own_file, false).await.unwrap();
        assert_eq!((health.state, health.fewest_copies), (State::Healthy, nodes.min(3)));

        pass(20 * GRACE).await;
        assert_eq!(cluster.store(light).addresses(), []);
        let is_known = |index| cluster.peer(index).peers().iter().any(|peer| peer.overlay == cluster.overlay(light));
        assert!(!(0..nodes).any(is_known));
        cluster.peer(light).remove(own_file.address).await.unwrap();
        within(GRACE, "freeing", async || !placement(&cluster).contains_key(&own_file.address)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn its_uploads_need_the_copies_of_the_network_as_it_is_now() {
    let mut cluster = cluster(1, 3).await;
    let light = cluster.add_light().await.unwrap();
    let copies = async |cluster: &skep_testnet::sim::Cluster| {
        let uploaded = try_put(cluster.peer(light), &random_bytes(1, 9000), at_level(Level::None)).await;
        uploaded.map(|uploaded| uploaded.copies)
    };
    assert_eq!(copies(&cluster).await, Ok(1));
    cluster.grow(2, None).await.unwrap();
    assert_eq!(copies(&cluster).await, Ok(3));
    cluster.kill(2).await;
    assert!(matches!(copies(&cluster).await, Err(UploadError::TooFewCopies { needed: 3, .. })));
}

#[tokio::test(start_paused = true)]
async fn what_it_does_while_cut_off_takes_effect_when_it_is_back() {
    let mut cluster = cluster(4, 3).await;
    let light = cluster.add_light().await.unwrap();
    let peer = cluster.peer(light);
    let data = random_bytes(1, 50_000);
    let removed = put(peer, &random_bytes(2, 9000), Level::None).await;
    cluster.wire().partition(&[light]);
    pass(GRACE).await;
    assert!(matches!(peer.open(removed, ReadOptions::default()).await, Err(ReadError::Unreachable)));
    assert!(try_put(peer, &data, at_level(Level::None)).await.is_err());
    peer.remove(removed.address).await.unwrap();
    let mut deferred = at_level(Level::Medium);
    deferred.deferred = true;
    let file = try_put(peer, &data, deferred).await.unwrap().reference;

    cluster.wire().heal();
    within(20 * GRACE, "handing over", async || cluster.store(light).addresses().is_empty()).await;
    assert_eq!(health(&cluster, file).await.state, State::Healthy);
    assert!(!placement(&cluster).contains_key(&removed.address));
}

#[tokio::test(start_paused = true)]
async fn it_reads_a_ledger_but_keeps_none() {
    let mut cluster = cluster(3, 3).await;
    let light = cluster.add_light().await.unwrap();
    let id = cluster.ledgers(0).create(Shape::default()).await.unwrap();
    let mut appender = cluster.ledgers(0).appender(id).await.unwrap();
    appender.append(futures::stream::iter([Ok("block".into())])).await.unwrap();
    appender.commit().await.unwrap();
    pass(GRACE).await;
    assert!(cluster.ledgers(light).get(id, BlockName::Height(0)).await.is_ok());
    assert!(matches!(cluster.ledgers(light).follow(id, Keep::Full).await, Err(LedgerError::Refused(_))));
}
