//! Choosing where to listen.
//!
//! Peers and clients remember addresses, so a port that the user left open is the last run's if that is still free.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use serde::{Deserialize, Serialize};
use skep_coding::SecretKey;
use tokio::net::TcpListener;

use crate::directory::{DataDir, Record};
use crate::net::address::{Endpoint, TransportKind};
use crate::net::{Libp2p, Options};
use crate::{Config, StartError};

// Bee's ports, which its clients and firewall guides assume.
const DEFAULT_API: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1633);
const DEFAULT_PEER_PORT: u16 = 1634;

/// Where the last run listened.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ports {
    api: u16,
    listen: Vec<String>,
}

impl Record for Ports {
    const FILE: &str = "ports.json";
}

impl Ports {
    /// Empty if the file cannot be read, since the node can run on any.
    pub(crate) fn last(dir: &DataDir) -> Ports {
        let last = dir.load().inspect_err(|error| tracing::warn!(%error, "choosing new ports"));
        last.ok().flatten().unwrap_or_default()
    }

    /// A disk that takes no write costs only the next run its ports.
    pub(crate) fn remember(&self, dir: &DataDir) {
        if let Err(error) = dir.update(self) {
            tracing::warn!(%error, "cannot remember the ports");
        }
    }

    pub(crate) fn bound(api: SocketAddr, transport: &Libp2p) -> Ports {
        Ports { api: api.port(), listen: transport.listen_addresses().iter().map(Multiaddr::to_string).collect() }
    }

    /// Whether this machine has any of the addresses.
    pub(crate) fn is_of_this_machine(&self) -> bool {
        self.listen.iter().filter_map(|address| address.parse().ok()).any(|address| is_free(&with_any_port(&address)))
    }

    /// The API's socket, and its address as bound.
    pub(crate) async fn bind_api(&self, asked: Option<SocketAddr>) -> Result<(TcpListener, SocketAddr), StartError> {
        let address = asked.unwrap_or(DEFAULT_API);
        let bind = async || {
            let preferred = if address.port() == 0 { self.api } else { address.port() };
            let mut first_choice = address;
            first_choice.set_port(preferred);
            let listener = match TcpListener::bind(first_choice).await {
                Err(_) if first_choice != address => TcpListener::bind(address).await?,
                bound => bound?,
            };
            listener.local_addr().map(|bound| (listener, bound))
        };
        bind().await.map_err(|cause| match cause.kind() {
            io::ErrorKind::AddrInUse => StartError::ApiPortTaken(address),
            _ => StartError::ApiAddress { address, cause },
        })
    }

    /// Listens for peers where `config` says, or else, where the last run did.
    pub(crate) fn bind_peers(&self, key: &SecretKey, config: &Config) -> Result<Libp2p, StartError> {
        let asked = &config.listen;
        let mut options = Options::default();
        options.announce = config.announce.clone();
        options.upload_limit = config.upload_limit;
        options.download_limit = config.download_limit;
        let mut former: Vec<Multiaddr> = self.listen.iter().filter_map(|address| address.parse().ok()).collect();
        if former.is_empty() && asked.is_empty() {
            former = everywhere();
        }
        let wanted = if asked.is_empty() { on_this_machine(&former) } else { asked.to_vec() };
        // Each address whose port is open takes the last run's, if that is free.
        let mut preferred = wanted.clone();
        for address in &mut preferred {
            if let Some(index) = former.iter().position(|former| with_any_port(former) == *address) {
                match former.remove(index) {
                    former if is_free(&former) => *address = former,
                    former => tracing::warn!("{former} is taken; listening on a free port instead"),
                }
            }
        }
        Ok(match Libp2p::start_with(key, &preferred, &options) {
            // A port can be taken between the look and the bind.
            Err(_) if preferred != wanted => Libp2p::start_with(key, &wanted, &options)?,
            started => started?,
        })
    }
}

fn everywhere() -> Vec<Multiaddr> {
    let hosts = [Multiaddr::from(Ipv4Addr::UNSPECIFIED), Multiaddr::from(Ipv6Addr::UNSPECIFIED)];
    let kinds = [TransportKind::Tcp, TransportKind::Quic];
    let both = |host: Multiaddr| kinds.map(|kind| kind.at(host.clone(), DEFAULT_PEER_PORT));
    hosts.into_iter().flat_map(both).collect()
}

/// `addresses` with open ports, less those that this machine lacks, such as IPv6. If it lacks all, binding says why.
fn on_this_machine(addresses: &[Multiaddr]) -> Vec<Multiaddr> {
    let (here, gone): (Vec<_>, Vec<_>) = addresses.iter().map(with_any_port).partition(is_free);
    if here.is_empty() { gone } else { here }
}

fn with_any_port(address: &Multiaddr) -> Multiaddr {
    let open = |part| match part {
        Protocol::Tcp(_) => Protocol::Tcp(0),
        Protocol::Udp(_) => Protocol::Udp(0),
        other => other,
    };
    address.iter().map(open).collect()
}

fn is_free(address: &Multiaddr) -> bool {
    Endpoint::parse(address).is_some_and(|endpoint| match endpoint.kind {
        TransportKind::Tcp => std::net::TcpListener::bind(endpoint.socket).is_ok(),
        TransportKind::Quic => UdpSocket::bind(endpoint.socket).is_ok(),
    })
}
