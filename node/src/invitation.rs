//! The addresses that go into a ticket.

use libp2p::Multiaddr;
use skep_protocol::Peer;
use skep_protocol::world::Underlay;

use crate::net::{Libp2p, address};

/// Addresses of other members in one ticket.
const OTHERS: usize = 4;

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
            let all = underlays.iter().filter_map(|underlay| Multiaddr::try_from(underlay.clone()).ok());
            all.filter(|it| !address::is_circuit(it) && address::without_peer(it) == *it).collect()
        };
        let is_light = peer.status().light;
        let own = if is_light { Vec::new() } else { transport.direct_addresses() };
        let linked = || members.iter().filter(|member| member.connected);

        let mut distant = transport.distant_addresses();
        distant.retain(|distant| linked().any(|member| member.key == Some(distant.key)));
        // A member's own word comes first, since it may be a name that outlasts the address.
        let published = linked().filter_map(|member| direct(&member.underlays).into_iter().find(address::is_public));
        let mut others: Vec<Multiaddr> = published.take(OTHERS / 2).collect();
        others.extend(distant.into_iter().map(|distant| distant.address).take(OTHERS / 2));

        let is_dialable = own.iter().chain(&others).any(address::is_public);
        let lead = own.iter().take_while(|it| address::is_public(it)).count().clamp(1, OTHERS).min(own.len());
        let hosts = members.iter().take(if is_light { 2 } else { 0 }).flat_map(|member| direct(&member.underlays));
        let mut addresses = Vec::new();
        for address in own[..lead].iter().cloned().chain(others).chain(own[lead..].iter().cloned()).chain(hosts) {
            if !addresses.contains(&address.to_vec()) {
                addresses.push(address.to_vec());
            }
        }
        Invitation { addresses, is_dialable }
    }
}
