//! Turns an address with a host name into those with its IP addresses.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{Pending, Ready, ready, select_ok};
use libp2p::core::Endpoint as Role;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport, dns};
use parking_lot::Mutex;

use super::{Endpoint, NamedEndpoint};

/// Stands under libp2p's DNS transport, and notes each address in place of dialling it. That transport would dial them one
/// after another, and stop at the first that answers, whatever its key.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<Endpoint>>>);

impl Transport for Collector {
    type Output = ();
    type Error = io::Error;
    type ListenerUpgrade = Pending<io::Result<()>>;
    type Dial = Ready<io::Result<()>>;

    fn listen_on(&mut self, _: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(&mut self, address: Multiaddr, _: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        self.0.lock().extend(Endpoint::parse(&address));
        Ok(ready(Err(io::ErrorKind::Unsupported.into())))
    }

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Pending
    }
}

/// Whichever has an answer first: DNS, or the system, which also knows names such as `nas.local`.
pub(crate) async fn resolve(named: &NamedEndpoint) -> Result<Vec<Endpoint>, String> {
    let first = select_ok([by_dns(named).boxed(), by_system(named).boxed()]);
    first.await.map(|(endpoints, _)| endpoints).map_err(|()| "the name has no address".into())
}

/// With a new resolver each time, which costs an idle node nothing and follows the machine to another network.
async fn by_dns(named: &NamedEndpoint) -> Result<Vec<Endpoint>, ()> {
    let collector = Collector::default();
    let mut transport = dns::tokio::Transport::system(collector.clone()).map_err(drop)?;
    let lookup = transport.dial(named.multiaddr(), DialOpts { role: Role::Dialer, port_use: PortUse::New });
    let _ = lookup.map_err(drop)?.await;
    non_empty(std::mem::take(&mut collector.0.lock()))
}

async fn by_system(named: &NamedEndpoint) -> Result<Vec<Endpoint>, ()> {
    let sockets = tokio::net::lookup_host((named.name(), named.port)).await.map_err(drop)?;
    let wanted = sockets.filter(|socket| match named.host {
        Protocol::Dns4(_) => socket.is_ipv4(),
        Protocol::Dns6(_) => socket.is_ipv6(),
        _ => true,
    });
    non_empty(wanted.map(|socket| Endpoint { kind: named.kind, socket }).collect())
}

fn non_empty(endpoints: Vec<Endpoint>) -> Result<Vec<Endpoint>, ()> {
    if endpoints.is_empty() { Err(()) } else { Ok(endpoints) }
}
