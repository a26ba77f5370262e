//! Circuits, and links that move from them.

use super::*;

/// Makes a link that both ends trust, as a handshake does.
async fn befriend(from: &Libp2p, to: &Libp2p, underlays: Vec<Underlay>) -> [Link; 2] {
    let near = soon(from.dial(underlays)).await.unwrap();
    let _replies = near.request(request("hello")).await.unwrap();
    let far = soon(to.accept()).await.unwrap().link;
    for link in [&near, &far] {
        link.admit();
        link.trust();
    }
    [near, far]
}

fn circuits(node: &Libp2p) -> Vec<Underlay> {
    multiaddrs(&node.underlays()).filter(address::is_circuit).map(|address| address.to_vec()).collect()
}

/// A relay, and two nodes that listen nowhere, of which the second has its reservation.
struct Triangle {
    relay: Arc<Libp2p>,
    caller: Arc<Libp2p>,
    callee: Arc<Libp2p>,
    callees_link: Link,
}

impl Triangle {
    async fn new(listen: &str) -> Triangle {
        let options = Options { relays_on_loopback: true, ..Options::default() };
        let relay = start_with(1, &[listen], &options);
        let callee = start_with(2, &[], &options);
        let [callees_link, _] = befriend(&callee, &relay, relay.underlays()).await;
        soon(callee.underlays_changed(&[])).await;
        Triangle { relay, caller: start_with(3, &[], &options), callee, callees_link }
    }

    async fn call(&self) -> [Link; 2] {
        assert_eq!(self.caller.missing_relays(&circuits(&self.callee))[0].key, key(1).public());
        befriend(&self.caller, &self.relay, self.relay.underlays()).await;
        befriend(&self.caller, &self.callee, circuits(&self.callee)).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_circuit_carries_far_more_than_libp2ps_defaults_and_ends_with_the_link_to_its_relay() {
    for address in [TCP, QUIC] {
        let nodes = Triangle::new(address).await;
        let [near, far] = nodes.call().await;
        assert_eq!((near.remote_key(), far.remote_key()), (key(2).public(), key(3).public()));
        assert!(
            near.gauge().unwrap().relay == Some(key(1).public())
                && far.gauge().unwrap().relay == Some(key(1).public())
                && far.remote_socket().is_none()
        );
        assert!(nodes.callees_link.gauge().unwrap().is_relay);
        echo(&nodes.callee);
        for round in 0..4 {
            soon(assert_echoes(&near, vec![round; 1 << 20])).await;
        }
        let reserved = nodes.callee.underlays();
        nodes.callees_link.close();
        soon(near.closed()).await;
        soon(nodes.callee.underlays_changed(&reserved)).await;
        assert_eq!(circuits(&nodes.callee), Vec::<Underlay>::new());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_is_told_nothing_and_not_relayed_for() {
    for address in [TCP, QUIC] {
        let nodes = Triangle::new(address).await;
        for protocol in ["/ipfs/id/1.0.0", libp2p::relay::HOP_PROTOCOL_NAME.as_ref(), "/libp2p/dcutr"] {
            // Its key is the relay's in the other tests, so it meets a node that has another.
            let server = start(2, &[address], Timing::STANDARD).await;
            assert!(soon(Dialler::connect(&server).await.open(protocol)).await.is_err(), "{protocol}");
        }
        let timing = Timing { handshake: Duration::from_secs(2), ..Timing::STANDARD };
        let stranger = start_with(4, &[], &Options { timing, relays_on_loopback: true, ..Options::default() });
        stranger.dial(nodes.relay.underlays()).await.unwrap().trust();
        assert!(soon(stranger.dial(circuits(&nodes.callee))).await.is_err());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_link_moves_to_a_direct_connection_and_loses_nothing() {
    for address in [TCP, QUIC] {
        let mut nodes = Triangle::new(address).await;
        // Loopback addresses are not tried unasked, so the test decides when there is a direct connection.
        nodes.caller = start_with(3, &[address], &Options { relays_on_loopback: true, ..Options::default() });
        let [near, far] = nodes.call().await;
        echo(&nodes.caller);
        echo(&nodes.callee);
        let is_relayed = |link: &Link| link.gauge().unwrap().relay.is_some();
        let traffic = async |link: &Link| {
            for round in (0..=u8::MAX).cycle() {
                let was_relayed = is_relayed(link);
                futures::future::join_all([300_000, 7, 40_000].map(|size| assert_echoes(link, vec![round; size])))
                    .await;
                if !was_relayed {
                    break;
                }
            }
        };
        let direct = async { nodes.callee.dial(nodes.caller.underlays()).await.unwrap() };
        let ((), (), direct) = soon(async { tokio::join!(traffic(&near), traffic(&far), direct) }).await;
        direct.close();
        soon(nodes.relay.shutdown()).await;
        soon(assert_echoes(&near, vec![1; 1 << 20])).await;
    }
}
