//! libp2p's transports, configured.

mod buffered_tcp;
mod muxer;
mod quic_dial_port;
pub(super) mod strangers;
pub(super) mod traffic;
mod zoned_tcp;

use std::sync::Arc;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::upgrade::Version;
use libp2p::identity::{self, Keypair, secp256k1};
use libp2p::{PeerId, Transport, noise, quic, relay, yamux};
use skep_coding::{PublicKey, SecretKey};

use self::buffered_tcp::BufferedTcp;
use self::muxer::MeteredMuxer;
use self::quic_dial_port::QuicDialPort;
use self::strangers::HandshakeCap;
use self::zoned_tcp::ZonedTcp;
use super::NetState;

/// The most that a peer may send ahead of our reading. Credit is returned once half is used, so this allows at least
/// 80 MB/s at a round trip of 50 ms.
const WINDOW_BYTES: usize = super::link::window::MOST_BYTES;
/// The window that every yamux stream starts with.
const LEAST_WINDOW_BYTES: usize = 256 << 10;
/// A link, libp2p's own protocols, and circuits.
pub(crate) const QUIC_STREAMS: u32 = 512;

/// libp2p has no setting for yamux's largest window, which is 1 GiB less 256 KiB for each permitted stream. So the
/// number of streams sets it. A stranger that opens a second one is disconnected.
const YAMUX_STREAMS: usize = ((1 << 30) - WINDOW_BYTES) / LEAST_WINDOW_BYTES;

/// An encrypted connection, and who is at its other end.
pub(crate) type Secured = (PeerId, StreamMuxerBox);

pub(crate) fn keypair(key: &SecretKey) -> Result<Keypair, String> {
    let secret = secp256k1::SecretKey::try_from_bytes(key.to_bytes()).map_err(|error| error.to_string())?;
    Ok(Keypair::from(secp256k1::Keypair::from(secret)))
}

/// Listens and dials over TCP, QUIC and relays.
pub(crate) fn build(
    keypair: &Keypair,
    circuits: relay::client::Transport,
    net: &Arc<NetState>,
) -> Result<Boxed<Secured>, String> {
    let timing = net.timing;
    let noise = noise::Config::new(keypair).map_err(|error| error.to_string())?;
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(YAMUX_STREAMS);
    let tcp = ZonedTcp::new()
        .map(|stream, _| BufferedTcp::new(stream.0))
        .upgrade(Version::V1Lazy)
        .authenticate(noise.clone())
        .multiplex(yamux.clone())
        .timeout(timing.handshake)
        .boxed();
    let relayed = circuits.upgrade(Version::V1Lazy).authenticate(noise).multiplex(yamux).boxed();
    // Its handshakes cross two links.
    let relayed = TransportTimeout::new(relayed, timing.handshake * 2);

    // Under a limit, a peer that ignores the link's window can still be no more than a second or so ahead.
    let window = net.received.limit.map_or(WINDOW_BYTES, |limit| limit.min(WINDOW_BYTES as u64) as usize);
    let window = window.max(LEAST_WINDOW_BYTES) as u32;
    let mut config = quic::Config::new(keypair);
    config.handshake_timeout = timing.handshake;
    // The link has its own keepalive and deadline, so QUIC's are set not to come first.
    config.keep_alive_interval = timing.silence;
    config.max_idle_timeout = 2 * timing.silence.as_millis() as u32;
    config.max_concurrent_stream_limit = QUIC_STREAMS;
    config.max_stream_data = window;
    config.max_connection_data = 2 * window;
    let quic_dial_port = QuicDialPort { quic: quic::tokio::Transport::new(config.clone()), net: net.clone() };
    let quic = quic_dial_port.or_transport(quic::tokio::Transport::new(config)).map(|either, _| {
        let (peer, muxer) = either.into_inner();
        (peer, StreamMuxerBox::new(muxer))
    });

    let direct = tcp.or_transport(quic).map(|either, _| either.into_inner());
    let shared = net.clone();
    let all = relayed.or_transport(direct).map(move |either, endpoint| {
        let (peer, muxer) = either.into_inner();
        (peer, StreamMuxerBox::new(MeteredMuxer::new(muxer, shared, peer, endpoint.is_relayed())))
    });
    Ok(HandshakeCap { inner: all.boxed(), strangers: net.strangers.clone() }.boxed())
}

pub(crate) fn peer_of(key: &PublicKey) -> Option<PeerId> {
    Some(identity::PublicKey::from(secp256k1::PublicKey::try_from_bytes(&key.compressed()).ok()?).to_peer_id())
}

/// The key behind a peer id. A secp256k1 key is short enough that its id holds it unhashed.
pub(crate) fn key_of(peer: &PeerId) -> Option<PublicKey> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    if key.to_peer_id() != *peer {
        return None;
    }
    PublicKey::from_compressed(&key.try_into_secp256k1().ok()?.to_bytes()).ok()
}

/// The innermost message of an error. libp2p's outer layers say little, or nothing.
pub(crate) fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    let messages = std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string);
    messages.filter(|message| !message.is_empty()).last().unwrap_or_else(|| "the connection failed".into())
}
