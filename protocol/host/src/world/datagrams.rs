//! Packets that may be lost, repeated, reordered or forged.

use std::net::SocketAddr;

use async_trait::async_trait;
use bytes::Bytes;

use super::Link;

/// One UDP port.
#[async_trait]
pub trait Datagrams: Send + Sync {
    /// The port, which need not be open before this is asked. `None` if there is none to be had.
    async fn port(&self) -> Option<u16>;

    /// Where `port` is on the machine at the other end of `link`.
    fn locate(&self, link: &Link, port: u16) -> Option<SocketAddr> {
        let mut address = link.remote_socket()?;
        address.set_port(port);
        Some(address)
    }

    /// Sends them in order. It waits only briefly for room, and what cannot be sent is lost.
    async fn send(&self, to: SocketAddr, datagrams: Vec<Vec<u8>>);

    /// One or more that have come, from anyone. Cancelling loses nothing.
    async fn receive(&self) -> Vec<Bytes>;
}
