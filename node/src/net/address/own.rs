//! The addresses that a node gives out.

use std::net::IpAddr;

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use super::interfaces::{Interface, Rank};
use super::{Endpoint, MOST_ADDRESSES, TransportKind};

#[derive(Clone, Default, PartialEq)]
pub(crate) struct OwnAddresses {
    /// Those of `--announce`.
    pub announced: Vec<Multiaddr>,
    pub bound: Vec<Endpoint>,
    /// Where its QUIC dials over IPv4 come from, if not from `bound`.
    pub quic_dial_port: Option<Endpoint>,
    pub interfaces: Vec<Interface>,
    /// Through the relays at which it has a reservation.
    pub circuits: Vec<Multiaddr>,
}

impl OwnAddresses {
    pub fn has(&self, ip: IpAddr) -> bool {
        self.interfaces.iter().any(|interface| interface.ip == ip)
    }

    pub fn shares_subnet(&self, ip: IpAddr) -> bool {
        self.interfaces.iter().any(|interface| interface.shares_subnet(ip))
    }

    /// Whether it has an address that is meant for the whole Internet.
    pub fn is_public(&self) -> bool {
        self.direct().iter().any(super::is_public)
    }

    /// Lower is better.
    fn rank(&self, endpoint: &Endpoint) -> usize {
        match self.interfaces.iter().position(|interface| interface.ip == endpoint.socket.ip()) {
            _ if endpoint.socket.ip().is_loopback() => usize::MAX,
            place => place.unwrap_or(self.interfaces.len()),
        }
    }

    /// Where it listens, best first.
    fn endpoints(&self) -> Vec<Endpoint> {
        let mut endpoints = Vec::new();
        for bound in &self.bound {
            if !bound.socket.ip().is_unspecified() {
                endpoints.push(*bound);
                continue;
            }
            let usable = |it: &&Interface| it.ip.is_ipv4() == bound.socket.is_ipv4() && it.rank != Rank::Down;
            endpoints.extend(self.interfaces.iter().filter(usable).map(|it| bound.with_ip(it.ip)));
        }
        endpoints.retain(Endpoint::is_dialable);
        endpoints.sort_by_key(|endpoint| (self.rank(endpoint), endpoint.kind));
        endpoints
    }

    /// The addresses that need no relay, best first. Loopback is among them only if there is no other.
    pub fn direct(&self) -> Vec<Multiaddr> {
        let mut endpoints = self.endpoints();
        if !self.announced.is_empty() || !endpoints.iter().all(|endpoint| endpoint.socket.ip().is_loopback()) {
            endpoints.retain(|endpoint| !endpoint.socket.ip().is_loopback());
        }
        // One place is for the address that names the key.
        let room = (MOST_ADDRESSES - 1).saturating_sub(self.announced.len() + self.circuits.len());
        // Every interface comes by TCP before the lesser ones come by QUIC too.
        while endpoints.len() > room {
            let spare =
                endpoints.iter().rposition(|endpoint| endpoint.kind == TransportKind::Quic).filter(|at| *at > 1);
            endpoints.remove(spare.unwrap_or(endpoints.len() - 1));
        }
        let listened = endpoints.iter().map(Endpoint::multiaddr).filter(|address| !self.announced.contains(address));
        self.announced.iter().cloned().chain(listened).collect()
    }

    /// All of them. The last ends in the key, which marks a node that speaks version 2. Version 1 passes over such an
    /// address, so it can be the loopback one, at which that release would dial itself.
    pub fn all(&self, peer: PeerId) -> Vec<Multiaddr> {
        let direct = self.direct();
        let loopback = self.endpoints().into_iter().find(|endpoint| endpoint.socket.ip().is_loopback());
        let keyed = loopback.map(|endpoint| endpoint.multiaddr()).or(direct.first().cloned());
        let keyed = keyed.map(|address| address.with(Protocol::P2p(peer)));
        direct.into_iter().chain(self.circuits.iter().cloned()).chain(keyed).collect()
    }

    /// Where a hole might be punched if peers see this node at `ip`. Most NATs keep a port's number if they can.
    pub fn punch_candidates(&self, ip: IpAddr) -> Vec<Multiaddr> {
        let dial_port = self.quic_dial_port.filter(|_| ip.is_ipv4());
        let is_replaced = |bound: &Endpoint| bound.kind == TransportKind::Quic && dial_port.is_some();
        let bound = self.bound.iter().filter(|bound| bound.socket.is_ipv4() == ip.is_ipv4() && !is_replaced(bound));
        bound.chain(&dial_port).map(|endpoint| endpoint.with_ip(ip).multiaddr()).collect()
    }
}
