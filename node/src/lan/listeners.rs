//! Where other devices can connect to this one.

use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};

use if_addrs::Interface;
use libp2p::Multiaddr;

use crate::StartError;
use crate::net::address::{Endpoint, TransportKind};

/// The TCP listeners that are not on loopback. There is at least one.
#[derive(Clone, Debug)]
pub(crate) struct Listeners(Vec<SocketAddr>);

impl Listeners {
    pub(crate) fn among(addresses: &[Multiaddr]) -> Result<Listeners, StartError> {
        let tcp = addresses.iter().filter_map(Endpoint::parse).filter(|endpoint| endpoint.kind == TransportKind::Tcp);
        let mut sockets: Vec<_> = tcp.map(|endpoint| endpoint.socket).filter(|at| !at.ip().is_loopback()).collect();
        if sockets.is_empty() {
            return Err(StartError::Setting(format!(
                "--lan needs a TCP address that other devices can reach, not loopback, but this node listens only on \
                 {}; add --listen /ip6/::/tcp/1634 --listen /ip4/0.0.0.0/tcp/1634, or leave out --lan",
                addresses.iter().map(Multiaddr::to_string).collect::<Vec<_>>().join(", ")
            )));
        }
        // IPv6 first, and in each family a listener on all interfaces.
        sockets.sort_by_key(|socket| (socket.is_ipv4(), !socket.ip().is_unspecified()));
        Ok(Listeners(sockets))
    }

    /// The port to advertise for IPv6, or for IPv4 if there is no IPv6 listener.
    pub(super) fn port(&self) -> u16 {
        self.0[0].port()
    }

    /// The port to advertise for IPv4. Where the system chose the ports, it differs from that for IPv6.
    pub(super) fn ipv4_port(&self) -> u16 {
        self.0.iter().find(|socket| socket.is_ipv4()).map_or(self.port(), SocketAddr::port)
    }

    /// Whether a connection to this address of this machine, at the advertised port, would be accepted now.
    pub(super) fn accepts_on(&self, interface: &Interface) -> bool {
        self.covers(interface.ip()) && is_assigned(interface)
    }

    fn covers(&self, ip: IpAddr) -> bool {
        let port = if ip.is_ipv4() { self.ipv4_port() } else { self.port() };
        let covers = |own: IpAddr| own == ip || own.is_unspecified() && own.is_ipv4() == ip.is_ipv4();
        !ip.is_loopback() && self.0.iter().any(|socket| socket.port() == port && covers(socket.ip()))
    }
}

/// An IPv6 address is listed while duplicate address detection still runs, but until then nothing can be bound to it,
/// and an announcement from it would be lost.
fn is_assigned(interface: &Interface) -> bool {
    match interface.ip() {
        IpAddr::V4(_) => true,
        IpAddr::V6(ip) => UdpSocket::bind(SocketAddrV6::new(ip, 0, 0, interface.index.unwrap_or(0))).is_ok(),
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn listeners(addresses: &[&str]) -> Result<Listeners, StartError> {
        Listeners::among(&addresses.iter().map(|text| text.parse().unwrap()).collect::<Vec<_>>())
    }

    #[test]
    fn only_addresses_that_answer_at_the_advertised_port_are_covered() {
        let own = ["/ip4/127.0.0.1/tcp/1", "/ip4/192.0.2.1/tcp/2", "/ip4/192.0.2.2/tcp/3", "/ip6/::/tcp/4"];
        let own = listeners(&own).unwrap();
        assert_eq!((own.port(), own.ipv4_port()), (4, 2));
        let all = ["192.0.2.1", "fe80::1", "192.0.2.2", "192.0.2.3", "127.0.0.1", "::1"];
        assert_eq!(all.into_iter().filter(|ip| own.covers(ip.parse().unwrap())).collect::<Vec<_>>(), all[..2]);
    }

    #[test]
    fn loopback_and_quic_are_not_enough() {
        let error = listeners(&["/ip4/127.0.0.1/tcp/1", "/ip6/::/udp/1/quic-v1"]).unwrap_err().to_string();
        assert!(error.contains("only on /ip4/127.0.0.1/tcp/1, /ip6/::/udp/1/quic-v1"), "{error}");
    }
}
