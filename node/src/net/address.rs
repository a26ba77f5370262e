//! The multiaddrs that this transport understands.

use std::net::{IpAddr, SocketAddr};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use skep_protocol::world::Underlay;

use super::zone;

/// The most addresses that a node gives out, or tries for one peer.
pub(super) const MOST_ADDRESSES: usize = 16;

/// What carries a link, in order of preference: TCP is faster, and tells at once of a dead process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Carrier {
    Tcp,
    Quic,
}

/// An address to listen on or to dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    pub carrier: Carrier,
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
        let (carrier, port) = match (parts.next()?, parts.next(), parts.next()) {
            (Protocol::Tcp(port), None, None) => (Carrier::Tcp, port),
            (Protocol::Udp(port), Some(Protocol::QuicV1), None) => (Carrier::Quic, port),
            _ => return None,
        };
        Some(Endpoint { carrier, socket: SocketAddr::new(ip, port) })
    }

    /// Also takes an `/ip6zone` in front, if it names an interface of this machine.
    pub fn parse_zoned(address: &Multiaddr) -> Option<Endpoint> {
        let mut parts = address.iter();
        let Protocol::Ip6zone(name) = parts.next()? else { return Endpoint::parse(address) };
        let mut endpoint = Endpoint::parse(&parts.collect())?;
        let SocketAddr::V6(socket) = &mut endpoint.socket else { return None };
        socket.set_scope_id(zone::index(&name)?);
        Some(endpoint)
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
        match self.carrier {
            Carrier::Tcp => host.with(Protocol::Tcp(self.socket.port())),
            Carrier::Quic => host.with(Protocol::Udp(self.socket.port())).with(Protocol::QuicV1),
        }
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
            IpAddr::V6(ip) => ip.is_unicast_link_local() && self.zone().is_some() && self.carrier == Carrier::Tcp,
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

/// The addresses to give to others, the most widely useful first.
pub(super) fn advertised(endpoints: impl Iterator<Item = Endpoint>) -> Vec<Underlay> {
    let mut endpoints: Vec<Endpoint> = endpoints.filter(Endpoint::is_dialable).collect();
    endpoints.sort_by_key(|endpoint| (endpoint.socket.ip().is_loopback(), *endpoint));
    endpoints.iter().take(MOST_ADDRESSES).map(|endpoint| endpoint.multiaddr().to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<Endpoint> {
        Endpoint::parse(&text.parse().unwrap())
    }

    #[test]
    fn loopback_is_advertised_last_and_link_local_never() {
        let known = [
            "/ip4/127.0.0.1/tcp/1",
            "/ip6/fe80::1/tcp/1",
            "/ip4/169.254.0.1/tcp/1",
            "/ip4/0.0.0.0/tcp/1",
            "/ip4/192.0.2.1/udp/1/quic-v1",
            "/ip6/2001:db8::1/tcp/1",
        ];
        let underlays = advertised(known.iter().map(|text| parse(text).unwrap()));
        let texts: Vec<_> =
            underlays.into_iter().map(|bytes| Multiaddr::try_from(bytes).unwrap().to_string()).collect();
        assert_eq!(texts, [known[5], known[4], known[0]]);
    }

    #[test]
    fn other_transports_are_not_understood() {
        for text in ["/ip4/127.0.0.1", "/ip4/127.0.0.1/udp/1", "/ip4/127.0.0.1/tcp/1/ws", "/dns/localhost/tcp/1"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
