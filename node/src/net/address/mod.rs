//! The multiaddrs that this transport understands.

pub(super) mod interfaces;
mod own;
pub(super) mod parse;
mod resolve;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use skep_protocol::world::Underlay;

pub(super) use self::own::OwnAddresses;
pub(super) use self::resolve::resolve;

/// The most addresses that a node gives out, or tries for one peer.
pub(crate) const MOST_ADDRESSES: usize = 16;
/// Leaves a ticket room for other addresses.
const LONGEST_NAME: usize = 128;
/// DNS's limit on the text between two dots.
const LONGEST_LABEL: usize = 63;

/// The protocol's form of an address is a multiaddr's bytes. A peer chose them, so they may be anything.
pub(crate) fn decode(underlay: &Underlay) -> Option<Multiaddr> {
    Multiaddr::try_from(underlay.clone()).ok()
}

/// Those of `underlays` that are multiaddrs.
pub(crate) fn multiaddrs(underlays: &[Underlay]) -> impl Iterator<Item = Multiaddr> {
    underlays.iter().filter_map(decode)
}

/// In order of preference: TCP is faster, and tells at once of a dead process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TransportKind {
    Tcp,
    Quic,
}

impl TransportKind {
    pub fn at(self, host: Multiaddr, port: u16) -> Multiaddr {
        match self {
            TransportKind::Tcp => host.with(Protocol::Tcp(port)),
            TransportKind::Quic => host.with(Protocol::Udp(port)).with(Protocol::QuicV1),
        }
    }
}

/// An address to listen on or to dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    pub kind: TransportKind,
    pub socket: SocketAddr,
}

impl Endpoint {
    pub fn parse(address: &Multiaddr) -> Option<Endpoint> {
        let mut parts = address.iter();
        let ip: IpAddr = match parts.next()? {
            Protocol::Ip4(ip) => ip.into(),
            Protocol::Ip6(ip) => ip.into(),
            _ => return None,
        };
        let endpoint = |kind, port| Endpoint { kind, socket: SocketAddr::new(ip, port) };
        match (parts.next()?, parts.next(), parts.next()) {
            (Protocol::Tcp(port), None, None) => Some(endpoint(TransportKind::Tcp, port)),
            (Protocol::Udp(port), Some(Protocol::QuicV1), None) => Some(endpoint(TransportKind::Quic, port)),
            _ => None,
        }
    }

    /// Also takes an `/ip6zone` in front, if it names an interface of this machine.
    pub fn parse_zoned(address: &Multiaddr) -> Option<Endpoint> {
        let mut parts = address.iter();
        let Protocol::Ip6zone(name) = parts.next()? else { return Endpoint::parse(address) };
        let mut endpoint = Endpoint::parse(&parts.collect())?;
        let SocketAddr::V6(socket) = &mut endpoint.socket else { return None };
        socket.set_scope_id(interfaces::index(&name)?);
        Some(endpoint)
    }

    pub fn with_ip(&self, ip: IpAddr) -> Endpoint {
        Endpoint { kind: self.kind, socket: SocketAddr::new(ip, self.socket.port()) }
    }

    /// The index of the interface that it is tied to.
    pub fn zone(&self) -> Option<u32> {
        match self.socket {
            SocketAddr::V6(socket) if socket.scope_id() != 0 => Some(socket.scope_id()),
            _ => None,
        }
    }

    pub fn multiaddr(&self) -> Multiaddr {
        let host = host(self.socket.ip(), self.zone().map(|index| index.to_string()).as_deref());
        self.kind.at(host, self.socket.port())
    }

    /// Whether it names one port of one machine, whichever interface the dialler uses.
    pub fn is_dialable(&self) -> bool {
        let ip = self.socket.ip().to_canonical();
        let link_scoped = match ip {
            IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        };
        self.socket.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && !link_scoped
    }

    /// Whether it names one port of one machine as seen from this one, which a link-local address can.
    pub fn is_dialable_on_link(&self) -> bool {
        let link_local = match self.socket.ip() {
            IpAddr::V4(ip) => ip.is_link_local(),
            // libp2p's QUIC cannot be given a zone.
            IpAddr::V6(ip) => ip.is_unicast_link_local() && self.zone().is_some() && self.kind == TransportKind::Tcp,
        };
        self.is_dialable() || link_local && self.socket.port() != 0
    }
}

fn host(ip: IpAddr, zone: Option<&str>) -> Multiaddr {
    zone.map(|zone| Protocol::Ip6zone(zone.into())).into_iter().chain([ip.into()]).collect()
}

/// A TCP address whose zone is kept as text: an interface's name outlasts its index.
pub(crate) fn tcp_multiaddr(socket: SocketAddr, zone: Option<&str>) -> Multiaddr {
    host(socket.ip(), zone).with(Protocol::Tcp(socket.port()))
}

/// An address whose host is a name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NamedEndpoint {
    pub host: Protocol<'static>,
    pub kind: TransportKind,
    pub port: u16,
}

impl NamedEndpoint {
    pub fn parse(address: &Multiaddr) -> Option<NamedEndpoint> {
        let host = address.iter().next()?.acquire();
        // With any IP address in place of the name, the rest is read as usual.
        let numeric = Endpoint::parse(&address.replace(0, |_| Some(Protocol::Ip4(Ipv4Addr::LOCALHOST)))?)?;
        let named = NamedEndpoint { host, kind: numeric.kind, port: numeric.socket.port() };
        (is_host_name(named.name()) && named.port != 0).then_some(named)
    }

    pub fn name(&self) -> &str {
        match &self.host {
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name,
            _ => "",
        }
    }

    pub fn multiaddr(&self) -> Multiaddr {
        self.kind.at(self.host.clone().into(), self.port)
    }
}

/// One that ends in a number is a mistyped IP address.
fn is_host_name(name: &str) -> bool {
    let mut labels = name.strip_suffix('.').unwrap_or(name).split('.');
    let is_label = |label: &str| {
        (1..=LONGEST_LABEL).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= LONGEST_NAME
        && labels.clone().all(is_label)
        && labels.next_back().is_some_and(|last| last.parse::<u64>().is_err())
}

/// The way to a node through a relay.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Circuit {
    pub relay_address: Multiaddr,
    pub relay: PeerId,
    pub target: Option<PeerId>,
}

impl Circuit {
    pub fn parse(address: &Multiaddr) -> Option<Circuit> {
        let mut rest = address.clone();
        let mut last = rest.pop()?;
        let mut target = None;
        if let Protocol::P2p(peer) = last {
            target = Some(peer);
            last = rest.pop()?;
        }
        let Protocol::P2pCircuit = last else { return None };
        let Protocol::P2p(relay) = rest.pop()? else { return None };
        (!rest.is_empty() && !is_circuit(&rest)).then_some(Circuit { relay_address: rest, relay, target })
    }
}

/// The address of a circuit through `relay`, without a target.
pub(crate) fn through_relay(relay_address: Multiaddr, relay: PeerId) -> Multiaddr {
    relay_address.with(Protocol::P2p(relay)).with(Protocol::P2pCircuit)
}

pub(crate) fn is_circuit(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// Without the key that it may end in.
pub(crate) fn without_peer(address: &Multiaddr) -> Multiaddr {
    let mut shorter = address.clone();
    if matches!(shorter.pop(), Some(Protocol::P2p(_))) { shorter } else { address.clone() }
}

/// Whether it is direct, and meant for the whole Internet.
pub(crate) fn is_public(address: &Multiaddr) -> bool {
    let is_public_name = |named: NamedEndpoint| {
        let name = named.name().trim_end_matches('.').to_ascii_lowercase();
        name.contains('.') && ![".local", ".lan", ".internal", ".home.arpa"].iter().any(|end| name.ends_with(end))
    };
    Endpoint::parse(address).is_some_and(|endpoint| interfaces::is_public(endpoint.socket.ip()))
        || NamedEndpoint::parse(address).is_some_and(is_public_name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<Endpoint> {
        Endpoint::parse(&text.parse().unwrap())
    }

    #[test]
    fn other_transports_are_not_understood() {
        for text in ["/ip4/127.0.0.1", "/ip4/127.0.0.1/udp/1", "/ip4/127.0.0.1/tcp/1/ws", "/dns/localhost/tcp/1"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
