//! The addresses that go into a ticket.

use libp2p::Multiaddr;
use skep_protocol::Peer;
use skep_protocol::world::Underlay;

use crate::net::Libp2p;
use crate::net::address::{is_circuit, is_public, multiaddrs, without_peer};

/// Addresses of other members in one ticket.
const OTHERS: usize = 4;
/// How many members a light node names in place of itself.
const STAND_INS: usize = 2;

pub(crate) struct Invitation {
    /// Best first.
    pub addresses: Vec<Underlay>,
    /// Whether one of them should work from beyond the local network.
    pub is_dialable: bool,
}

impl Invitation {
    /// A node behind NAT invites through members that can be dialled.
    pub fn new(transport: &Libp2p, peer: &Peer) -> Invitation {
        let mut members = peer.peers();
        members.sort_by_key(|member| !member.connected);
        let direct = |underlays: &[Underlay]| -> Vec<Multiaddr> {
            multiaddrs(underlays).filter(|it| !is_circuit(it) && without_peer(it) == *it).collect()
        };
        let is_light = peer.status().light;
        let own = if is_light { Vec::new() } else { transport.direct_addresses() };
        let linked = || members.iter().filter(|member| member.connected);

        let mut distant = transport.distant_addresses();
        distant.retain(|distant| linked().any(|member| member.key == Some(distant.key)));
        // A member's own word comes first, since it may be a name that outlasts the address.
        let published = linked().filter_map(|member| direct(&member.underlays).into_iter().find(is_public));
        let mut others: Vec<Multiaddr> = published.take(OTHERS / 2).collect();
        others.extend(distant.into_iter().map(|distant| distant.address).take(OTHERS / 2));

        let is_dialable = own.iter().chain(&others).any(is_public);
        // A ticket has little room, so only this node's best addresses go before the other members'.
        let lead = own.iter().take_while(|it| is_public(it)).count().clamp(1, OTHERS).min(own.len());
        let stand_ins = members.iter().filter(|_| is_light).take(STAND_INS).flat_map(|it| direct(&it.underlays));
        let mut addresses = Vec::new();
        for address in own[..lead].iter().cloned().chain(others).chain(own[lead..].iter().cloned()).chain(stand_ins) {
            if !addresses.contains(&address.to_vec()) {
                addresses.push(address.to_vec());
            }
        }
        Invitation { addresses, is_dialable }
    }
}
