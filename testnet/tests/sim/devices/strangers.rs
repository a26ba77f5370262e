use std::sync::Arc;

use futures::StreamExt;
use skep_proto::device::{Ask, Hello, Offer, Register, Step, answer, ask, step};
use skep_proto::wire::{Empty, Request, refusal::Reason, reply, request};
use skep_protocol::device::{DeviceError, Target};
use skep_protocol::world::{Link, Transport, World};
use skep_protocol::{Identity, Peer};
use skep_testnet::sim::{InlineCompute, MemoryNotebook, MemoryStore};
use tokio::time::timeout;

use super::*;
use crate::support::settings;

async fn send(link: &Link, body: request::Body) -> Option<reply::Body> {
    link.request(Request { body: Some(body) }).await.unwrap().next().await.and_then(|reply| reply.unwrap().body)
}

fn device(body: ask::Body) -> request::Body {
    request::Body::Device(Ask { body: Some(body) })
}

pub async fn hello(link: &Link) -> Option<answer::Body> {
    match send(link, device(ask::Body::Hello(Hello { versions: VERSIONS.into(), run: 1 }))).await? {
        reply::Body::Device(answer) => answer.body,
        _ => None,
    }
}

fn step(body: step::Body) -> request::Body {
    device(ask::Body::Step(Step { body: Some(body) }))
}

fn offer() -> request::Body {
    step(step::Body::Offer(Offer {
        name: "x\x1b[2J".into(),
        versions: VERSIONS.into(),
        commitment: vec![0; 32].into(),
    }))
}

fn is_refused(reply: Option<reply::Body>, reason: Reason) -> bool {
    matches!(reply, Some(reply::Body::Refusal(refusal)) if refusal.reason() == reason)
}

#[tokio::test(start_paused = true)]
async fn a_part_that_differs_from_its_commitment_gives_no_digits() {
    let (cluster, devices) = strangers(1).await;
    let (_, transport) = cluster.outsider(9);
    let link = transport.dial(vec![Wire::underlay(0)]).await.unwrap();
    assert_eq!(send(&link, offer()).await, None);
    assert_eq!(devices[0].list().requests[0].name, "x_[2J");
    assert!(timeout(10 * SECOND, transport.accept()).await.is_err(), "it spoke before anyone there asked to pair");
    let cheat = async {
        for _ in ["offer", "part"] {
            transport.accept().await.unwrap();
        }
        send(&link, step(step::Body::Part(vec![1; 32].into()))).await
    };
    assert_eq!(tokio::join!(devices[0].pair(Target::Anyone), cheat).0.err(), Some(DeviceError::Garbled));
}

#[tokio::test(start_paused = true)]
async fn unsolicited_requests_are_bounded_and_rate_limited() {
    let (cluster, devices) = strangers(2).await;
    let ask_from = async |index| {
        let (_, transport) = cluster.outsider(index);
        let link = transport.dial(vec![Wire::underlay(0)]).await.unwrap();
        (send(&link, offer()).await.is_none(), link, transport)
    };
    let crowd = futures::future::join_all((10..20).map(ask_from)).await;
    assert_eq!((crowd.iter().filter(|(taken, ..)| *taken).count(), devices[0].list().requests.len()), (4, 4));
    crowd.iter().for_each(|(_, link, _)| link.close());
    let mut taken = 4;
    for index in 20..40 {
        let (is_taken, link, _) = ask_from(index).await;
        taken += usize::from(is_taken);
        link.close();
    }
    assert_eq!((taken, paired(&devices[0])), (12, String::new()));
    pass(60 * SECOND).await;
    join(&devices, 1, 0).await;
}

#[tokio::test(start_paused = true)]
async fn an_unpaired_member_of_the_network_learns_and_changes_nothing() {
    let (mut cluster, devices) = family(2).await;
    let index = cluster.add().await.unwrap();
    cluster.kill(index).await;
    let (_, transport) = cluster.outsider(index);
    let link = transport.dial(vec![Wire::underlay(0)]).await.unwrap();
    assert_eq!(hello(&link).await, Some(answer::Body::NotPaired(true)));
    for body in [ask::Body::Register(Register::default()), ask::Body::Leave(true)] {
        assert!(is_refused(send(&link, device(body)).await, Reason::NotAMember));
    }
    assert!(is_refused(send(&link, step(step::Body::Yes(true))).await, Reason::Malformed));
    assert_eq!(all_paired(&devices), ["d1", "d0"]);
}

#[tokio::test(start_paused = true)]
async fn a_device_of_another_network_pairs_and_gains_no_membership() {
    let (cluster, mut devices) = strangers(1).await;
    let other = Cluster::new(2, 1, settings());
    let (key, transport) = cluster.outsider(1);
    let world = World {
        transport: transport.clone(),
        store: Arc::new(MemoryStore::new(None)),
        notebook: Arc::new(MemoryNotebook::default()),
        compute: Arc::new(InlineCompute::default()),
        seed: [1; 32],
        unix_secs: 0,
    };
    let identity = Identity { key, nonce: [0; 32] };
    let peer = Peer::start(identity, other.network().clone(), settings(), world).await.unwrap();
    devices.push(Devices::start(&peer, "d1").await.unwrap());
    join(&devices, 1, 0).await;
    assert_eq!(all_paired(&devices), ["d1", "d0"]);
    assert!(peer.peers().is_empty() && cluster.peer(0).peers().is_empty());

    peer.shutdown().await;
    let link = transport.dial(vec![Wire::underlay(0)]).await.unwrap();
    assert!(matches!(hello(&link).await, Some(answer::Body::Hello(_))));
    assert!(is_refused(send(&link, request::Body::Peers(Empty {})).await, Reason::NotAMember));
}
