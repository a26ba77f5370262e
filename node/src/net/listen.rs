//! Binds the ports.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use libp2p::{Multiaddr, Swarm};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketType, sockopt};
use tokio::time::{sleep, timeout};

use super::address::{Endpoint, TransportKind};
use super::swarm::Behaviour;
use super::{NetState, stack};

/// Someone else may take a free port between the probe and the real bind.
const FREE_PORT_RETRIES: usize = 4;
const RELEASE_DEADLINE: Duration = Duration::from_secs(1);
const RELEASE_POLL: Duration = Duration::from_millis(5);

/// Why a node cannot listen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ListenError {
    /// Another socket has the port.
    #[error("cannot listen on {0}: the port is in use; stop the program that has it, or choose another with --listen")]
    PortTaken(Multiaddr),
    /// The address is neither TCP nor QUIC over IP.
    #[error("cannot listen on {0}: give an address like /ip4/0.0.0.0/tcp/1634 or /ip6/::/udp/1634/quic-v1")]
    Unsupported(Multiaddr),
    /// The system refused for another reason.
    #[error("cannot listen on {address}: {cause}; choose an address of this machine and a port that you may use")]
    Failed {
        /// As it was asked for.
        address: Multiaddr,
        /// The system's words.
        cause: String,
    },
    /// libp2p did not take the node's key.
    #[error("the node's key cannot be used as a libp2p identity: {0}")]
    Identity(String),
}

/// Listens on each address, and returns them with their real ports.
pub(super) fn bind_all(swarm: &mut Swarm<Behaviour>, addresses: &[Multiaddr]) -> Result<Vec<Endpoint>, ListenError> {
    let mut bound = Vec::new();
    let mut lacks_ipv6 = None;
    for address in addresses {
        let wanted = Endpoint::parse(address).ok_or_else(|| ListenError::Unsupported(address.clone()))?;
        let failed = |error: io::Error| ListenError::Failed { address: address.clone(), cause: error.to_string() };
        let any_ipv6 = wanted.socket.is_ipv6() && wanted.socket.ip().is_unspecified();
        match bind(swarm, wanted) {
            Ok(endpoint) => bound.push(endpoint),
            Err(error) => match Errno::from_io_error(&error) {
                Some(Errno::ADDRINUSE) => return Err(ListenError::PortTaken(address.clone())),
                Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL) if any_ipv6 => lacks_ipv6 = Some(failed(error)),
                _ => return Err(failed(error)),
            },
        }
    }
    match lacks_ipv6 {
        Some(error) if bound.is_empty() => Err(error),
        _ => Ok(bound),
    }
}

/// Opens the port for QUIC dials of a node that takes QUIC on all its IPv4 interfaces. It can do without.
pub(super) fn bind_quic_dial_port(swarm: &mut Swarm<Behaviour>, net: &NetState) {
    let any = Endpoint { kind: TransportKind::Quic, socket: SocketAddr::from(([0; 4], 0)) };
    if net.own.borrow().bound.iter().any(|it| it.kind == any.kind && it.socket.ip() == any.socket.ip()) {
        // The transport takes the listener only if it finds the port there.
        let port = probe(any).ok();
        net.own.send_modify(|own| own.quic_dial_port = port);
        if port.is_some_and(|port| swarm.listen_on(port.multiaddr()).is_err()) {
            net.own.send_modify(|own| own.quic_dial_port = None);
        }
    }
}

fn bind(swarm: &mut Swarm<Behaviour>, wanted: Endpoint) -> io::Result<Endpoint> {
    let mut retries = if wanted.socket.port() == 0 { FREE_PORT_RETRIES } else { 0 };
    loop {
        let endpoint = probe(wanted)?;
        match swarm.listen_on(endpoint.multiaddr()) {
            Ok(_) => return Ok(endpoint),
            Err(error) if retries == 0 => return Err(io::Error::other(stack::cause(&error))),
            Err(_) => retries -= 1,
        }
    }
}

/// Binds and frees the port, and returns its number. libp2p sets `SO_REUSEPORT`, and so would silently share a TCP port
/// with another node.
fn probe(wanted: Endpoint) -> io::Result<Endpoint> {
    let family = if wanted.socket.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
    let is_tcp = wanted.kind == TransportKind::Tcp;
    let socket = net::socket(family, if is_tcp { SocketType::STREAM } else { SocketType::DGRAM }, None)?;
    rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
    if wanted.socket.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, true)?;
    }
    // The lingering connections of a killed node must not count as a listener.
    sockopt::set_socket_reuseaddr(&socket, is_tcp)?;
    net::bind(&socket, &wanted.socket)?;
    Ok(Endpoint { socket: SocketAddr::try_from(net::getsockname(&socket)?)?, ..wanted })
}

/// Waits briefly for the UDP ports, which QUIC frees only after its closed connections have drained.
pub(super) async fn released(bound: &[Endpoint]) {
    let all_free = async {
        while bound.iter().any(|endpoint| endpoint.kind == TransportKind::Quic && probe(*endpoint).is_err()) {
            sleep(RELEASE_POLL).await;
        }
    };
    let _ = timeout(RELEASE_DEADLINE, all_free).await;
}
