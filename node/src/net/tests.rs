//! Real transports on loopback.

mod bare;
mod faults;
mod relaying;
mod slow;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use skep_proto::limits::{FRAME_BYTES, REPLIES_PER_REQUEST, REQUEST_BYTES_IN_FLIGHT, REQUESTS_IN_FLIGHT};
use skep_proto::wire::{Commit, Delivery, Reply, Request, delivery, reply, request};
use skep_protocol::world::LinkError;

use self::bare::{BareStream, Dialler};
use super::*;

const TCP: &str = "/ip4/127.0.0.1/tcp/0";
const QUIC: &str = "/ip4/127.0.0.1/udp/0/quic-v1";

fn key(seed: u8) -> SecretKey {
    SecretKey::from_bytes(&[seed; 32]).unwrap()
}

async fn start(seed: u8, listen: &[&str], timing: Timing) -> Arc<Libp2p> {
    start_with(seed, listen, &Options { timing, ..Options::default() })
}

fn start_with(seed: u8, listen: &[&str], options: &Options) -> Arc<Libp2p> {
    let listen: Vec<Multiaddr> = listen.iter().map(|text| text.parse().unwrap()).collect();
    Arc::new(Libp2p::start_with(&key(seed), &listen, options).unwrap())
}

/// Fails well before any standard deadline of a link could make `future` finish.
async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(20), future).await.expect("it took too long")
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

fn request(data: impl Into<Bytes>) -> Request {
    Request { body: Some(request::Body::Commit(Commit { lease: data.into(), ..Commit::default() })) }
}

fn reply(data: impl Into<Bytes>) -> Reply {
    let found = vec![delivery::Found { index: 0, data: data.into() }];
    Reply { body: Some(reply::Body::Delivery(Delivery { found, ..Delivery::default() })) }
}

/// Two transports, and both ends of an admitted link from the first to the second.
struct Pair {
    client: Arc<Libp2p>,
    server: Arc<Libp2p>,
    near: Link,
    far: Link,
}

impl Pair {
    async fn new(listen: &str) -> Pair {
        Pair::with(listen, Timing::STANDARD).await
    }

    async fn with(listen: &str, timing: Timing) -> Pair {
        Pair::between(start(1, &[listen], timing).await, start(2, &[listen], timing).await).await
    }

    async fn between(client: Arc<Libp2p>, server: Arc<Libp2p>) -> Pair {
        let near = client.dial(server.underlays()).await.unwrap();
        near.admit();
        let replies = near.request(request("hello")).await.unwrap();
        let far = soon(server.accept()).await.unwrap().link;
        far.admit();
        assert_eq!(soon(replies.count()).await, 0);
        Pair { client, server, near, far }
    }

    async fn ask(&self, data: impl Into<Bytes>) -> (skep_protocol::world::Replies, Incoming) {
        let replies = soon(self.near.request(request(data))).await.unwrap();
        (replies, soon(self.server.accept()).await.unwrap())
    }
}

fn echo(transport: &Arc<Libp2p>) {
    let transport = transport.clone();
    tokio::spawn(async move {
        while let Some(Incoming { request, responder, .. }) = transport.accept().await {
            let Some(request::Body::Commit(commit)) = request.body else { panic!("not a test's request") };
            tokio::spawn(async move { responder.send(reply(commit.lease)).await });
        }
    });
}

async fn assert_echoes(link: &Link, data: Vec<u8>) {
    let data = Bytes::from(data);
    let replies: Vec<Reply> = link.request(request(data.clone())).await.unwrap().try_collect().await.unwrap();
    assert!(replies == [reply(data)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_transport_proves_keys_and_carries_frames_both_ways() {
    let mut addresses = vec![TCP, QUIC];
    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        addresses.extend(["/ip6/::1/tcp/0", "/ip6/::1/udp/0/quic-v1"]);
    } else {
        skep_testing::skip("links over IPv6, as this machine has no ::1");
    }
    for address in addresses {
        let pair = Pair::new(address).await;
        let listening = pair.server.bound[0].socket;
        assert_eq!(pair.near.remote_socket(), Some(listening));
        assert_eq!(pair.far.remote_socket().map(|socket| socket.ip()), Some(listening.ip()));
        assert_eq!((pair.near.remote_key(), pair.far.remote_key()), (key(2).public(), key(1).public()));
        echo(&pair.server);
        echo(&pair.client);
        for size in [0, 1, 16 << 10, 40_000, FRAME_BYTES - 64] {
            let data: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            soon(async { tokio::join!(assert_echoes(&pair.near, data.clone()), assert_echoes(&pair.far, data)) }).await;
        }
        let second = pair.client.dial(pair.server.underlays()).await.unwrap();
        assert_ne!(second.id(), pair.near.id());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_waits_for_room_while_one_asker_never_reads() {
    for address in [TCP, QUIC] {
        let pair = Pair::new(address).await;
        echo(&pair.server);
        let _unread = pair.near.request(request(vec![7; 1 << 20])).await.unwrap();
        let burst = (0..2000u32).map(|index| {
            let size = if index % 100 == 0 { 1 << 18 } else { 1 };
            assert_echoes(&pair.near, index.to_be_bytes().repeat(size))
        });
        soon(futures::future::join_all(burst)).await;
    }
}

#[tokio::test]
async fn replies_come_in_order_up_to_their_limit() {
    let pair = Pair::new(TCP).await;
    let (replies, incoming) = pair.ask("many").await;
    let parts: Vec<Reply> = (0..REPLIES_PER_REQUEST).map(|index| reply(index.to_string())).collect();
    for part in &parts {
        incoming.responder.send(part.clone()).await.unwrap();
    }
    assert_eq!(incoming.responder.send(reply("one too many")).await, Err(LinkError));
    drop(incoming);
    assert_eq!(soon(replies.try_collect::<Vec<_>>()).await, Ok(parts));
    assert!(pair.near.request(request(vec![0; FRAME_BYTES])).await.is_err());
    assert_eq!(pair.ask("still open").await.1.request, request("still open"));
}

#[tokio::test]
async fn a_cancelled_request_is_noticed_and_keeps_its_slot_until_its_end() {
    for (size, room) in [(1, REQUESTS_IN_FLIGHT), (REQUEST_BYTES_IN_FLIGHT / 8 - 64, 8)] {
        let pair = Pair::new(TCP).await;
        for _round in 0..2 {
            let mut held = Vec::new();
            for _ in 0..room {
                let (replies, incoming) = pair.ask(vec![0; size]).await;
                drop(replies);
                soon(incoming.responder.cancelled()).await;
                held.push(incoming);
            }
            let extra = tokio::task::unconstrained(pair.near.request(request(vec![0; size])));
            assert!(futures::FutureExt::now_or_never(extra).is_none());
        }
    }
}

#[tokio::test]
async fn closing_delivers_what_was_sent_and_ends_both_sides() {
    for address in [TCP, QUIC] {
        let pair = Pair::new(address).await;
        let (replies, incoming) = pair.ask("last").await;
        incoming.responder.send(reply("goodbye")).await.unwrap();
        pair.far.close();
        soon(pair.near.closed()).await;
        assert_eq!(replies.collect::<Vec<_>>().await, [Ok(reply("goodbye")), Err(LinkError)]);
        soon(incoming.responder.cancelled()).await;
        assert_eq!(incoming.responder.send(reply("late")).await, Err(LinkError));
        assert!(pair.near.request(request("late")).await.is_err());
    }
}

#[tokio::test]
async fn a_port_is_taken_until_shutdown_which_peers_notice() {
    for address in [TCP, QUIC] {
        let pair = Pair::new(address).await;
        let bound = pair.server.listen_addresses();
        let second = Libp2p::start(&key(3), &bound).await;
        assert!(matches!(second, Err(ListenError::PortTaken(taken)) if taken == bound[0]));
        soon(pair.server.shutdown()).await;
        soon(pair.near.closed()).await;
        assert!(pair.server.accept().await.is_none());
        assert!(pair.server.dial(pair.client.underlays()).await.is_err());
        let again = Libp2p::start(&key(2), &bound).await.unwrap();
        assert_eq!(again.listen_addresses(), bound);
        pair.client.dial(again.underlays()).await.unwrap();
    }
}

#[tokio::test]
async fn a_peer_that_vanishes_is_noticed_and_can_take_its_port_again() {
    let client = start(1, &[], Timing::STANDARD).await;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let server = runtime.spawn(start(2, &[TCP], Timing::STANDARD)).await.unwrap();
    let link = client.dial(server.underlays()).await.unwrap();
    let bound = server.listen_addresses();
    // Dropping the tasks closes their sockets with no farewell, as the death of a process does.
    tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
    drop(server);
    soon(link.closed()).await;
    Libp2p::start(&key(2), &bound).await.unwrap();
}

#[tokio::test]
async fn a_dial_passes_over_dead_addresses_and_names_their_faults() {
    let client = start(1, &[QUIC], Timing::STANDARD).await;
    let server = start(2, &[QUIC], Timing::STANDARD).await;
    let underlay = |port: u16| format!("/ip4/127.0.0.1/tcp/{port}").parse::<Multiaddr>().unwrap().to_vec();
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
    not_listening.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let refused = underlay(not_listening.local_addr().unwrap().port());

    let mixed = vec![vec![0xff; 3], underlay(mute.local_addr().unwrap().port()), server.underlays().remove(0)];
    assert_eq!(soon(client.dial(mixed)).await.unwrap().remote_key(), key(2).public());
    let Err(DialError::Unreachable(cause)) = soon(client.dial(vec![refused])).await else { panic!() };
    assert!(cause.contains("/ip4/127.0.0.1/tcp/") && cause.contains("refused"), "{cause}");
    assert!(matches!(client.dial(vec![]).await, Err(DialError::Unreachable(_))));
}

#[tokio::test]
async fn keepalives_hold_an_idle_link_open() {
    let timing = Timing { keepalive: Duration::from_millis(20), silence: Duration::from_secs(1), ..Timing::STANDARD };
    let pair = Pair::with(TCP, timing).await;
    assert!(tokio::time::timeout(timing.silence * 2, pair.near.closed()).await.is_err());
}

#[tokio::test]
async fn a_dial_for_a_key_passes_over_other_nodes_and_itself() {
    let client = start(1, &[TCP], Timing::STANDARD).await;
    let other = start(2, &[TCP], Timing::STANDARD).await;
    let twin = start(1, &[TCP], Timing::STANDARD).await;
    let wanted = start(3, &[QUIC], Timing::STANDARD).await;
    let wrong = [client.underlays(), twin.underlays(), other.underlays()].concat();
    let link = soon(client.dial_key(key(3).public(), [wrong.clone(), wanted.underlays()].concat())).await.unwrap();
    assert_eq!(link.remote_key(), key(3).public());
    let Err(DialError::Unreachable(cause)) = soon(client.dial_key(key(3).public(), wrong)).await else { panic!() };
    assert!(cause.contains("another node answers there"), "{cause}");
    assert_eq!(soon(client.dial(twin.underlays())).await.err(), Some(DialError::Itself));
}

#[tokio::test]
async fn a_name_is_dialled() {
    let client = start(1, &[], Timing::STANDARD).await;
    let server = start(2, &[TCP], Timing::STANDARD).await;
    let named = parse_address(&format!("localhost:{}", server.bound[0].socket.port())).unwrap();
    assert_eq!(soon(client.dial_key(key(2).public(), named)).await.unwrap().remote_key(), key(2).public());
}

#[tokio::test]
async fn announced_addresses_come_first_and_version_1_is_given_no_loopback_beside_them() {
    let announce = parse_announcement("nas.example:7").unwrap();
    let node = start_with(1, &[TCP], &Options { announce: announce.clone(), ..Options::default() });
    let all: Vec<Multiaddr> = multiaddrs(&node.underlays()).collect();
    assert_eq!(all[..2], announce);
    assert_eq!(all[2..], [node.bound[0].multiaddr().with(Protocol::P2p(node.net.peer))]);
    assert!(!node.is_version_1(&node.underlays()) && node.is_version_1(&[node.bound[0].multiaddr().to_vec()]));
}
