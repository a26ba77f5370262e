//! Whole messages between authenticated keys.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use skep_coding::PublicKey;
use skep_proto::wire::{Reply, Request};
use tokio::time::Instant;

/// Where a node listens. The protocol passes these around unread; for a real node they are binary multiaddrs.
pub type Underlay = Vec<u8>;

/// A shared handle on a connection.
pub type Link = Arc<dyn Connection>;

/// The replies to one request, ending when the peer has no more. Dropping it cancels the request.
pub type Replies = BoxStream<'static, Result<Reply, LinkError>>;

/// The link has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the connection was lost")]
pub struct LinkError;

/// Why no link came about.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DialError {
    /// Nothing answered, with the cause.
    #[error("{0}")]
    Unreachable(String),
    /// Something answered that does not speak this version of the protocol.
    #[error("the node there speaks another version of the protocol; run the same release of skep on both")]
    OtherVersion,
}

/// A request from a peer.
pub struct Incoming {
    /// The link that it came by.
    pub link: Link,
    /// What is asked.
    pub request: Request,
    /// Where the replies go.
    pub responder: Box<dyn Responder>,
}

/// Makes and accepts links. Two nodes may have several between them.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Where others can reach this node.
    fn underlays(&self) -> Vec<Underlay>;

    /// Opens a new link to whichever of `underlays` answers. It is cancelled by dropping, and has a deadline.
    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError>;

    /// Like [`Transport::dial`], but also tries link-local addresses, which the storage network never follows.
    async fn dial_device(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        self.dial(underlays).await
    }

    /// Whether the node that gives out `underlays` runs a release with version 1 of the link only.
    fn is_version_1(&self, _underlays: &[Underlay]) -> bool {
        false
    }

    /// The next request on any link, or `None` once the transport has stopped. Cancelling loses nothing.
    async fn accept(&self) -> Option<Incoming>;
}

/// One encrypted connection. It stays open until closed or until its peer falls silent, whoever holds a handle.
#[async_trait]
pub trait Connection: Send + Sync {
    /// Differs from that of every other link of this transport.
    fn id(&self) -> u64;

    /// The key that the other end has proved.
    fn remote_key(&self) -> PublicKey;

    /// The other end's IP address and port, with the interface of a link-local one. A simulated link has none.
    fn remote_socket(&self) -> Option<SocketAddr> {
        None
    }

    /// When a part of a large message last came. On a slow link one message can take longer than a peer may be silent.
    fn last_progress(&self) -> Option<Instant> {
        None
    }

    /// Marks the other end as a member. Until then the link takes only small frames, and is closed after a short time.
    fn admit(&self);

    /// Sends a request, waiting while the link has too many in flight. The caller sets the deadlines.
    async fn request(&self, request: Request) -> Result<Replies, LinkError>;

    /// Ends the link at both ends.
    fn close(&self);

    /// Returns once the link has ended.
    async fn closed(&self);
}

/// The way back to whoever asked. Dropping it ends the replies.
#[async_trait]
pub trait Responder: Send + Sync {
    /// Sends one reply, waiting while the link is congested.
    async fn send(&self, reply: Reply) -> Result<(), LinkError>;

    /// Returns once the asker has cancelled or the link has ended.
    async fn cancelled(&self);
}
