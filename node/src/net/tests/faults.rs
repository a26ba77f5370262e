//! A peer that breaks the rules, played on a bare stream.

use futures::{AsyncReadExt, AsyncWriteExt};
use skep_proto::limits::{REPLY_BYTES_PER_REQUEST, STRANGER_FRAME_BYTES};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame};

use super::*;
use crate::net::link::segment::{Segment, Version};
use crate::net::link::{STRANGER_REQUESTS, frame, moving};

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
    dialler: Dialler,
    stream: BareStream,
    first: Incoming,
}

impl Bare {
    async fn new(listen: &str, timing: Timing) -> Bare {
        Bare::speaking(Version::One, listen, timing).await
    }

    async fn speaking(version: Version, listen: &str, timing: Timing) -> Bare {
        let server = start_with(2, &[listen], &Options { timing, relays_on_loopback: true, ..Options::default() });
        let mut dialler = Dialler::connect(&server).await;
        let mut stream = dialler.open(version.protocol()).await.unwrap();
        stream.write_all(&framed(0, Body::Request(request("hello")))).await.unwrap();
        let first = soon(dialler.driving(async { Ok(server.accept().await) })).await.unwrap().unwrap();
        Bare { server, dialler, stream, first }
    }

    async fn assert_dropped_after(mut self, bytes: &[u8]) {
        let until_hung_up = async {
            self.stream.write_all(bytes).await?;
            self.stream.read_to_end(&mut Vec::new()).await
        };
        let _ = soon(self.dialler.driving(until_hung_up)).await;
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
    let stream = &mut bare.stream;
    let exchange = async {
        stream.write_all(&requests(1, STRANGER_FRAME_BYTES)).await?;
        assert!(tokio::time::timeout(Duration::from_millis(100), bare.server.accept()).await.is_err());
        bare.first.link.admit();
        Ok(bare.server.accept().await.unwrap().request)
    };
    assert!(soon(bare.dialler.driving(exchange)).await.unwrap() == request(vec![0; STRANGER_FRAME_BYTES]));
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
    let stream = &mut deaf.stream;
    let chatter = async {
        while tokio::time::timeout(Duration::from_millis(20), deaf.first.link.closed()).await.is_err() {
            stream.write_all(&framed(0, Body::Keepalive(Empty {}))).await?;
        }
        Ok(())
    };
    let _ = soon(deaf.dialler.driving(chatter)).await;
    soon(deaf.first.link.closed()).await;
}

#[tokio::test]
async fn another_protocol_id_is_refused() {
    for address in [TCP, QUIC] {
        let server = start(2, &[address], STRICT).await;
        assert!(soon(Dialler::connect(&server).await.open("/skep/link/0")).await.is_err());
    }
}

#[tokio::test]
async fn segments_that_make_no_sense_end_the_link() {
    use Segment::*;
    let faults: [&[Segment]; 7] = [
        &[Begin(FRAME_BYTES + 1)],
        &[Begin(9), Begin(9)],
        &[Part(1)],
        &[Begin(9), Part(10)],
        &[Begin(9), Part(0)],
        &[Pong(Segment::LARGEST_NUMBER)],
        &[Moved],
    ];
    let faults = faults.map(|fault| fault.iter().flat_map(|segment| segment.encode()).collect::<Vec<u8>>());
    for fault in faults.into_iter().chain([vec![0xff; 4]]) {
        let bare = Bare::speaking(Version::Two, TCP, STRICT).await;
        bare.first.link.admit();
        bare.assert_dropped_after(&fault).await;
    }
    Bare::new(TCP, STRICT).await.assert_dropped_after(&Ping.encode()).await;
}

#[tokio::test]
async fn a_stranger_that_opens_a_second_stream_is_disconnected() {
    for address in [TCP, QUIC] {
        let mut bare = Bare::speaking(Version::Two, address, STRICT).await;
        let _ = soon(bare.dialler.open(moving::PROTOCOL)).await;
        soon(bare.first.link.closed()).await;
    }
}

#[tokio::test]
async fn a_trusted_version_1_peer_gets_one_stream_and_is_pinged_by_a_request() {
    let mut bare = Bare::new(TCP, STRICT).await;
    bare.first.link.admit();
    bare.first.link.trust();
    let ping = framed(0, Body::Request(Request::default()));
    let exchange = async {
        let mut bytes = vec![0; ping.len()];
        bare.stream.read_exact(&mut bytes).await?;
        assert_eq!(bytes, ping);
        bare.stream.write_all(&[framed(0, Body::Reply(reply("no"))), framed(0, Body::End(Empty {}))].concat()).await?;
        until(|| bare.first.link.gauge().unwrap().round_trip.is_some()).await;
        Ok(())
    };
    soon(bare.dialler.driving(exchange)).await.unwrap();
    assert!(!bare.server.net.connections.all()[0].trusted.is_set());
}
