//! A peer that breaks the rules, played on a bare stream.

use futures::{AsyncReadExt, AsyncWriteExt};
use skep_proto::limits::{PROTOCOL_ID, REPLY_BYTES_PER_REQUEST, STRANGER_FRAME_BYTES};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame};

use super::*;
use crate::net::link::STRANGER_REQUESTS;
use crate::net::negotiate::Session;

const STRICT: Timing = Timing { admission_lag: Duration::from_millis(20), ..Timing::STANDARD };

fn framed(id: usize, body: Body) -> Vec<u8> {
    frame::encode(&Frame { id: id as u64, body: Some(body) })
}

fn requests(count: usize, size: usize) -> Vec<u8> {
    (1..=count).flat_map(|id| framed(id, Body::Request(request(vec![0; size])))).collect()
}

/// A bare stream to a server, which has had one request on it and not answered.
struct Bare {
    server: Arc<Libp2p>,
    session: Session,
    first: Incoming,
    _client: Arc<Libp2p>,
}

impl Bare {
    async fn new(listen: &str, timing: Timing) -> Bare {
        let (client, server) = (start(1, &[listen], Timing::STANDARD).await, start(2, &[listen], timing).await);
        let secured = dial::secure(&client.hub, server.bound[0]).await.unwrap();
        let mut session = negotiate::offer(secured, PROTOCOL_ID).await.unwrap();
        session.stream.write_all(&framed(0, Body::Request(request("hello")))).await.unwrap();
        let accepted = negotiate::driving(&mut session.muxer, async { Ok(server.accept().await) });
        let first = soon(accepted).await.unwrap().unwrap();
        Bare { server, session, first, _client: client }
    }

    async fn assert_dropped_after(mut self, bytes: &[u8]) {
        let Session { muxer, stream, .. } = &mut self.session;
        let until_hung_up = async {
            stream.write_all(bytes).await?;
            stream.read_to_end(&mut Vec::new()).await
        };
        let _ = soon(negotiate::driving(muxer, until_hung_up)).await;
        soon(self.first.link.closed()).await;
    }
}

#[tokio::test]
async fn a_member_that_breaks_a_rule_is_disconnected() {
    let faults = [
        (FRAME_BYTES as u32 + 1).to_be_bytes().to_vec(),
        vec![0, 0, 0, 3, 0xff, 0xff, 0xff],
        requests(REQUESTS_IN_FLIGHT, 1),
        requests(8, REQUEST_BYTES_IN_FLIGHT / 8),
        framed(0, Body::Request(request("the same id again"))),
        framed(9, Body::Reply(reply("unasked"))),
        framed(9, Body::End(Empty {})),
    ];
    for address in [TCP, QUIC] {
        for fault in &faults {
            let bare = Bare::new(address, STRICT).await;
            bare.first.link.admit();
            bare.assert_dropped_after(fault).await;
        }
    }
}

#[tokio::test]
async fn too_many_replies_or_bytes_of_them_end_the_link() {
    for (count, size) in [(REPLIES_PER_REQUEST + 1, 1), (2, REPLY_BYTES_PER_REQUEST / 2)] {
        let bare = Bare::new(TCP, STRICT).await;
        bare.first.link.admit();
        let replies = bare.first.link.request(request("a few")).await.unwrap();
        bare.assert_dropped_after(&framed(0, Body::Reply(reply(vec![0; size]))).repeat(count)).await;
        let received: Vec<_> = replies.collect().await;
        assert_eq!((received.len(), received.last()), (count, Some(&Err(LinkError))));
    }
}

#[tokio::test]
async fn a_stranger_has_tighter_limits_and_little_time() {
    for fault in [requests(1, STRANGER_FRAME_BYTES), requests(STRANGER_REQUESTS, 1)] {
        Bare::new(TCP, STRICT).await.assert_dropped_after(&fault).await;
    }
    Bare::new(TCP, Timing { stranger: Duration::from_secs(1), ..STRICT }).await.assert_dropped_after(&[]).await;
}

#[tokio::test]
async fn a_large_frame_that_comes_just_before_admission_is_kept() {
    let mut bare = Bare::new(TCP, Timing::STANDARD).await;
    let Session { muxer, stream, .. } = &mut bare.session;
    let exchange = async {
        stream.write_all(&requests(1, STRANGER_FRAME_BYTES)).await?;
        assert!(tokio::time::timeout(Duration::from_millis(100), bare.server.accept()).await.is_err());
        bare.first.link.admit();
        Ok(bare.server.accept().await.unwrap().request)
    };
    assert!(soon(negotiate::driving(muxer, exchange)).await.unwrap() == request(vec![0; STRANGER_FRAME_BYTES]));
}

#[tokio::test]
async fn a_peer_that_falls_silent_or_stops_reading_is_disconnected() {
    let timing = Timing { silence: Duration::from_secs(1), ..STRICT };
    let silent = Bare::new(TCP, timing).await;
    silent.first.link.admit();
    silent.assert_dropped_after(&[]).await;

    let mut deaf = Bare::new(TCP, timing).await;
    deaf.first.link.admit();
    deaf.first.responder.send(reply(vec![0; 1 << 20])).await.unwrap();
    let Session { muxer, stream, .. } = &mut deaf.session;
    let chatter = async {
        while tokio::time::timeout(Duration::from_millis(20), deaf.first.link.closed()).await.is_err() {
            stream.write_all(&framed(0, Body::Keepalive(Empty {}))).await?;
        }
        Ok(())
    };
    let _ = soon(negotiate::driving(muxer, chatter)).await;
    soon(deaf.first.link.closed()).await;
}

#[tokio::test]
async fn another_protocol_id_is_another_version() {
    for address in [TCP, QUIC] {
        let (client, server) = (start(1, &[address], STRICT).await, start(2, &[address], STRICT).await);
        let secured = dial::secure(&client.hub, server.bound[0]).await.unwrap();
        assert_eq!(soon(negotiate::offer(secured, "/skep/link/0")).await.err(), Some(DialError::OtherVersion));
    }
}
