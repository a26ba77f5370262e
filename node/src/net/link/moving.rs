//! Moves a relayed link to a direct connection, once there is one.
//!
//! The link's dialler opens a stream there and names the link, and the other end agrees. Each side then ends the old
//! stream with `Moved`, and goes on in the new one. No request notices.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::LinkState;
use super::segment::{HEADER_BYTES, Segment, Version};
use crate::net::NetState;
use crate::net::connection::{Connection, Path};

pub(crate) const PROTOCOL: &str = "/skep/move/1";

/// What the dialler calls the link when it moves it.
pub(crate) fn name(link: &LinkState) -> usize {
    link.id as usize & Segment::LARGEST_NUMBER
}

/// The dialler's side. Returns once the link has its next path.
pub(crate) async fn initiate(link: &LinkState, relayed: &Connection) {
    let net = &link.net;
    relayed.welcomed.wait().await;
    relayed.trusted.wait().await;
    let mut changes = net.connections.changes();
    let mut tried = HashSet::new();
    loop {
        let mut direct = net.connections.with_peer(relayed.peer);
        direct.retain(|connection| !connection.is_relayed());
        tried.retain(|id| direct.iter().any(|connection| connection.id == *id));
        match direct.into_iter().rev().find(|connection| tried.insert(connection.id)) {
            Some(connection) => {
                if let Ok(Ok(path)) = timeout(net.timing.handshake, propose(link, &connection)).await {
                    return switch_to(link, path);
                }
            }
            // The sender lives as long as the hub.
            None => _ = changes.changed().await,
        }
    }
}

async fn propose(link: &LinkState, connection: &Connection) -> io::Result<Path> {
    let mut path = connection.open_move().await.ok_or(io::ErrorKind::NotConnected)?;
    path.stream.write_all(&Segment::Name(name(link)).encode()).await?;
    path.stream.flush().await?;
    // The other end agrees by repeating the name.
    path.stream.read_exact(&mut [0; HEADER_BYTES]).await?;
    Ok(path)
}

/// The other side.
pub(crate) async fn accept(net: Arc<NetState>, mut path: Path) {
    let agreeing = async {
        let mut header = [0; HEADER_BYTES];
        path.stream.read_exact(&mut header).await.ok()?;
        let Segment::Name(name) = Segment::decode(header, Version::Two)? else { return None };
        let of_peer = net.connections.with_peer(path.connection.peer);
        // The newest, since a peer that has restarted uses its names again.
        let link = of_peer.iter().rev().find_map(|connection| connection.take_link(name))?;
        path.stream.write_all(&header).await.ok()?;
        path.stream.flush().await.ok()?;
        Some(link)
    };
    if let Ok(Some(link)) = timeout(net.timing.handshake, agreeing).await {
        switch_to(&link, path);
    }
}

fn switch_to(link: &LinkState, path: Path) {
    let mut next = link.next_path.lock();
    if !link.closed.is_cancelled() {
        *next = Some(path);
        link.sendable.notify_one();
    }
}
