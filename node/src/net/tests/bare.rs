//! A dialler with no swarm, which plays a peer byte by byte.

use std::future::poll_fn;
use std::io;

use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt, SubstreamBox};
use libp2p::core::transport::{Boxed, DialOpts, PortUse};
use libp2p::core::upgrade::Version;
use libp2p::{Transport as _, noise, quic, tcp, yamux};
use multistream_select::{Negotiated, dialer_select_proto};

use super::*;

pub(super) type BareStream = Negotiated<SubstreamBox>;

pub(super) struct Dialler {
    pub muxer: StreamMuxerBox,
    _stack: Boxed<stack::Secured>,
}

impl Dialler {
    pub async fn connect(server: &Libp2p) -> Dialler {
        let keypair = stack::keypair(&key(1)).unwrap();
        let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)).upgrade(Version::V1Lazy);
        let tcp = tcp.authenticate(noise::Config::new(&keypair).unwrap()).multiplex(yamux::Config::default()).boxed();
        let quic = quic::tokio::Transport::new(quic::Config::new(&keypair));
        let quic = quic.map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        let mut stack = tcp.or_transport(quic).map(|either, _| either.into_inner()).boxed();
        let options = DialOpts { role: libp2p::core::Endpoint::Dialer, port_use: PortUse::New };
        let (_, muxer) = stack.dial(server.bound[0].multiaddr(), options).unwrap().await.unwrap();
        Dialler { muxer, _stack: stack }
    }

    pub async fn open(&mut self, protocol: &str) -> io::Result<BareStream> {
        let stream = poll_fn(|cx| self.muxer.poll_outbound_unpin(cx)).await?;
        let agreeing = async { Ok(dialer_select_proto(stream, [protocol], Version::V1).await?.1) };
        self.driving(agreeing).await
    }

    /// Runs `work` on one of its streams. Like version 1, it will not have the other end open a stream.
    pub async fn driving<T>(&mut self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        tokio::select! {
            biased;
            result = work => result,
            Ok(_) = poll_fn(|cx| self.muxer.poll_inbound_unpin(cx)) => panic!("the other end opened a stream"),
        }
    }
}
