//! The UDP port of the drive's coded datagrams. It opens when the first paired device is linked.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use skep_protocol::datagram::DATAGRAM_BYTES;
use skep_protocol::world::Datagrams;
use socket2::{Domain, Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tokio::sync::SetOnce;
use tokio::time::timeout;

/// For the datagrams that come while the node is busy. The system may grant less.
const BUFFER_BYTES: usize = 4 << 20;
const RECEIVED_AT_ONCE: usize = 64;
/// How long a batch waits for room in the send buffer. What is left then counts as lost.
const SEND_DEADLINE: Duration = Duration::from_millis(20);

pub(crate) struct Udp {
    hosts: Vec<IpAddr>,
    preferred_port: u16,
    /// One for each host that could be bound, all on one port.
    sockets: SetOnce<Vec<Bound>>,
}

struct Bound {
    address: SocketAddr,
    socket: UdpSocket,
}

impl Udp {
    /// On the addresses of the node's listeners, and if it is free on the port after the first of theirs.
    pub fn beside(listeners: impl Iterator<Item = SocketAddr> + Clone) -> Udp {
        let preferred_port = listeners.clone().next().map_or(0, |first| first.port().wrapping_add(1));
        let mut hosts: Vec<_> = listeners.map(|listener| listener.ip()).collect();
        hosts.sort();
        hosts.dedup();
        Udp { hosts, preferred_port, sockets: SetOnce::new() }
    }

    fn bind_all(&self, mut port: u16) -> io::Result<Vec<Bound>> {
        let mut sockets: Vec<Bound> = Vec::new();
        for host in &self.hosts {
            // The hosts are sorted, so a family's unspecified address comes first, and covers the rest.
            if !sockets.iter().any(|it| it.address.ip().is_unspecified() && it.address.is_ipv4() == host.is_ipv4()) {
                let socket = bind(SocketAddr::new(*host, port))?;
                port = socket.local_addr()?.port();
                sockets.push(Bound { address: SocketAddr::new(*host, port), socket });
            }
        }
        Ok(sockets)
    }

    fn socket_for(&self, to: SocketAddr) -> Option<&UdpSocket> {
        let family = self.sockets.get()?.iter().filter(|own| own.address.is_ipv4() == to.is_ipv4());
        family.max_by_key(|own| own.address.ip().is_loopback() == to.ip().is_loopback()).map(|own| &own.socket)
    }
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
    // Past `net.core.rmem_max`, which only root may do.
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES);
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

#[async_trait]
impl Datagrams for Udp {
    async fn port(&self) -> Option<u16> {
        if !self.sockets.initialized() {
            match self.bind_all(self.preferred_port).or_else(|_| self.bind_all(0)) {
                Ok(sockets) => drop(self.sockets.set(sockets)),
                Err(error) => tracing::warn!(%error, "cannot open a UDP port; the drive uses only its connections"),
            }
        }
        Some(self.sockets.get()?.first()?.address.port())
    }

    async fn send(&self, to: SocketAddr, datagrams: Vec<Vec<u8>>) {
        let Some(socket) = self.socket_for(to) else { return };
        let sending = async {
            for datagram in datagrams {
                // A firewall's refusal is a loss like any other.
                let _ = socket.send_to(&datagram, to).await;
            }
        };
        let _ = timeout(SEND_DEADLINE, sending).await;
    }

    async fn receive(&self) -> Vec<Bytes> {
        let sockets = self.sockets.wait().await;
        poll_fn(|cx| {
            let mut datagrams = Vec::new();
            // One byte more than any that is genuine, so that a longer one is not cut to fit.
            let mut buffer = [0; DATAGRAM_BYTES + 1];
            for Bound { socket, .. } in sockets {
                for _ in 0..RECEIVED_AT_ONCE {
                    let mut filled = ReadBuf::new(&mut buffer);
                    match socket.poll_recv_from(cx, &mut filled) {
                        Poll::Ready(_) => datagrams.push(Bytes::copy_from_slice(filled.filled())),
                        Poll::Pending => break,
                    }
                }
            }
            if datagrams.is_empty() { Poll::Pending } else { Poll::Ready(datagrams) }
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_taken_port_gives_way_and_an_oversized_datagram_stays_too_long() {
        let taken = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = taken.local_addr().unwrap();
        let udp = Udp::beside([SocketAddr::new(address.ip(), address.port() - 1); 2].into_iter());
        let port = udp.port().await.unwrap();
        assert_ne!(port, address.port());
        udp.send(SocketAddr::new(address.ip(), port), vec![vec![7; 9000]]).await;
        assert_eq!(udp.receive().await, [vec![7; DATAGRAM_BYTES + 1]]);
    }
}
