//! Chooses the peers that relay for this node.
//!
//! A node cannot tell whether a firewall keeps others from it, so every node reserves. It asks peers that it has dialled
//! itself, which proves that they can be dialled.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use tokio::time::Instant;

use crate::net::address::{self, Circuit, OwnAddresses, interfaces};
use crate::net::connection::Connection;

const DISTANT_RELAYS: usize = 3;
/// One on the same subnet is of no use across a NAT, and must not take the place of one that is.
const NEARBY_RELAYS: usize = 1;
pub(crate) const MOST_RELAYS: usize = DISTANT_RELAYS + NEARBY_RELAYS;
/// How long a peer that refused a reservation is not asked again.
const RETRY: Duration = Duration::from_secs(20);

struct Reservation {
    listener: ListenerId,
    connection: Arc<Connection>,
    circuit: Multiaddr,
    is_distant: bool,
    is_confirmed: bool,
}

#[derive(Default)]
pub(crate) struct Relays {
    reservations: Vec<Reservation>,
    failed: HashMap<PeerId, Instant>,
}

impl Relays {
    /// Makes the reservations that are lacking. Listening on a circuit's address is what asks its relay for one.
    pub fn reserve(
        &mut self,
        connections: &[Arc<Connection>],
        own: &OwnAddresses,
        on_loopback: bool,
        mut listen: impl FnMut(Multiaddr) -> Option<ListenerId>,
    ) {
        self.failed.retain(|_, when| when.elapsed() < RETRY);
        for connection in connections.iter().filter(|connection| connection.can_relay()) {
            let Some(remote) = *connection.dialable_at.lock() else { continue };
            let ip = remote.socket.ip();
            let is_this_machine = ip.is_loopback() || own.has(ip);
            let is_distant = !own.shares_subnet(ip) || interfaces::is_public(ip);
            let taken = self.reservations.iter().filter(|other| other.is_distant == is_distant).count();
            let is_wanted = taken < if is_distant { DISTANT_RELAYS } else { NEARBY_RELAYS }
                && (on_loopback || !is_this_machine)
                && !self.failed.contains_key(&connection.peer)
                && !self.reservations.iter().any(|other| other.connection.peer == connection.peer);
            let circuit = address::through_relay(remote.multiaddr(), connection.peer);
            if is_wanted && let Some(listener) = listen(circuit.clone()) {
                connection.relay_use.is_reserved.store(true, Ordering::Relaxed);
                let connection = connection.clone();
                self.reservations.push(Reservation { listener, connection, circuit, is_distant, is_confirmed: false });
            }
        }
    }

    pub fn confirm(&mut self, listener: ListenerId) {
        self.reservations.iter_mut().filter(|it| it.listener == listener).for_each(|it| it.is_confirmed = true);
    }

    /// Returns whether `listener` was a reservation.
    pub fn end(&mut self, listener: ListenerId) -> bool {
        let Some(place) = self.reservations.iter().position(|it| it.listener == listener) else { return false };
        let ended = self.reservations.remove(place);
        ended.connection.relay_use.is_reserved.store(false, Ordering::Relaxed);
        if !ended.is_confirmed {
            self.failed.insert(ended.connection.peer, Instant::now());
        }
        true
    }

    /// Where others reach `own` through the relays, the distant ones first, and of those the least limited.
    pub fn circuits(&self, own: PeerId) -> Vec<Multiaddr> {
        let mut confirmed: Vec<_> = self.reservations.iter().filter(|it| it.is_confirmed).collect();
        confirmed.sort_by_key(|it| (!it.is_distant, Reverse(it.connection.relay_use.limit.lock().unwrap_or(u64::MAX))));
        confirmed.iter().map(|it| it.circuit.clone().with(Protocol::P2p(own))).collect()
    }
}

/// Marks the connections that carry circuits, so that their links are not shed.
pub(crate) fn mark_relays_in_use(connections: &[Arc<Connection>]) {
    let relays: Vec<PeerId> =
        connections.iter().filter_map(|it| Circuit::parse(&it.address)).map(|it| it.relay).collect();
    for connection in connections {
        connection.relay_use.has_circuits.store(relays.contains(&connection.peer), Ordering::Relaxed);
    }
}
