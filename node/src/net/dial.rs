//! Reaches a peer by the first of its addresses that answers.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::{Multiaddr, Transport};
use skep_proto::limits::PROTOCOL_ID;
use skep_protocol::world::{DialError, Underlay};
use tokio::time::{Instant, sleep, timeout};

use super::Hub;
use super::address::{Carrier, Endpoint, MOST_ADDRESSES};
use super::negotiate::{self, Session};
use super::stack::{self, Secured};

/// The head start of each address over the next, as in Happy Eyeballs.
const STAGGER: Duration = Duration::from_millis(250);
/// QUIC does not notice a closed port. Where TCP has just failed, it gets only this long and a few round trips.
const SECOND_CHANCE: Duration = Duration::from_millis(500);

/// Which addresses a dial may use.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    /// Only those that mean the same on every machine.
    Routed,
    /// Link-local ones too.
    OnLink,
}

/// A session, and the address that gave it.
type Reached = (Session, SocketAddr);

pub(super) async fn connect(hub: &Hub, underlays: &[Underlay], reach: Reach) -> Result<Reached, DialError> {
    hub.stop.run_until_cancelled(race(hub, candidates(underlays, reach))).await.unwrap_or_else(|| Err(stopped()))
}

fn candidates(underlays: &[Underlay], reach: Reach) -> VecDeque<Endpoint> {
    let usable = |address: Multiaddr| match reach {
        Reach::Routed => Endpoint::parse(&address).filter(Endpoint::is_dialable),
        Reach::OnLink => Endpoint::parse_zoned(&address).filter(Endpoint::is_dialable_on_link),
    };
    let mut endpoints = Vec::new();
    for endpoint in underlays.iter().filter_map(|bytes| usable(Multiaddr::try_from(bytes.clone()).ok()?)) {
        if endpoints.len() < MOST_ADDRESSES && !endpoints.contains(&endpoint) {
            endpoints.push(endpoint);
        }
    }
    endpoints.sort_by_key(|endpoint| endpoint.carrier);
    endpoints.into()
}

async fn race(hub: &Hub, mut waiting: VecDeque<Endpoint>) -> Result<Reached, DialError> {
    if waiting.is_empty() {
        return Err(DialError::Unreachable("it has no TCP or QUIC address that can be dialled".into()));
    }
    let mut attempts = FuturesUnordered::new();
    let mut tcp_failed_after = BTreeMap::<IpAddr, Duration>::new();
    let mut causes = Vec::new();
    let mut other_version = false;
    loop {
        while let Some(endpoint) = waiting.pop_front() {
            let doubt = tcp_failed_after.get(&endpoint.socket.ip()).filter(|_| endpoint.carrier == Carrier::Quic);
            let patience = doubt.map_or(Duration::MAX, |took| SECOND_CHANCE + *took * 8).min(hub.timing.handshake);
            let began = Instant::now();
            attempts.push(async move { (endpoint, attempt(hub, endpoint, patience).await, began.elapsed()) });
            // One that is unlikely to answer gets no head start.
            if doubt.is_none() {
                break;
            }
        }
        let finished = tokio::select! {
            finished = attempts.next() => finished,
            () = sleep(STAGGER), if !waiting.is_empty() => continue,
        };
        match finished {
            Some((endpoint, Ok(session), _)) => return Ok((session, endpoint.socket)),
            Some((_, Err(DialError::OtherVersion), _)) => other_version = true,
            Some((endpoint, Err(error), took)) => {
                if endpoint.carrier == Carrier::Tcp {
                    tcp_failed_after.insert(endpoint.socket.ip(), took);
                }
                causes.push(format!("{}: {error}", endpoint.multiaddr()));
            }
            None if other_version => return Err(DialError::OtherVersion),
            None => return Err(DialError::Unreachable(causes.join("; "))),
        }
    }
}

async fn attempt(hub: &Hub, endpoint: Endpoint, patience: Duration) -> Result<Session, DialError> {
    let handshake = async { negotiate::offer(secure(hub, endpoint).await?, PROTOCOL_ID).await };
    timeout(patience, handshake).await.unwrap_or_else(|_| Err(DialError::Unreachable("no answer".into())))
}

pub(super) async fn secure(hub: &Hub, endpoint: Endpoint) -> Result<Secured, DialError> {
    // From its listening port, a node could have only one TCP connection to a peer. A fresh QUIC socket is bound to
    // all interfaces, which a node that keeps to loopback should not be.
    let on_loopback = endpoint.carrier == Carrier::Quic && endpoint.socket.ip().is_loopback();
    let port_use = if on_loopback { PortUse::Reuse } else { PortUse::New };
    let options = DialOpts { role: libp2p::core::Endpoint::Dialer, port_use };
    let dialling = hub.stack.lock().as_mut().ok_or_else(stopped)?.dial(endpoint.multiaddr(), options);
    let dialling = dialling.map_err(|error| DialError::Unreachable(stack::cause(&error)))?;
    dialling.await.map_err(|error| DialError::Unreachable(stack::cause(&error)))
}

fn stopped() -> DialError {
    DialError::Unreachable("this node is stopping".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_addresses_are_tried_only_when_asked_for() {
        let known = [
            "/ip6zone/3/ip6/fe80::1/tcp/1",
            "/ip4/169.254.0.1/tcp/1",
            "/ip4/192.0.2.1/tcp/1",
            "/ip6/fe80::1/tcp/1",
            "/ip6zone/3/ip6/fe80::1/udp/1/quic-v1",
        ];
        let underlays = known.map(|text| text.parse::<Multiaddr>().unwrap().to_vec());
        let tried = |reach| -> Vec<_> {
            candidates(&underlays, reach).iter().map(|endpoint| endpoint.multiaddr().to_string()).collect()
        };
        assert_eq!(tried(Reach::Routed), known[2..3]);
        assert_eq!(tried(Reach::OnLink), known[..3]);
    }
}
