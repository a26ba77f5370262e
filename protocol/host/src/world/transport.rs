//! Whole messages between authenticated keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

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
    /// The address leads to this node's own key.
    #[error("that address leads to this node itself, or to a copy of its data directory")]
    Itself,
}

/// What has been measured of a link.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Gauge {
    /// When any byte last came.
    pub heard: Instant,
    /// The time that a ping takes, with its waits in queues.
    pub round_trip: Option<Duration>,
    /// The bytes a second that the peer has lately taken.
    pub send_rate: Option<u64>,
    /// Since when the peer has owed the answer to a ping, and sent nothing at all.
    pub unanswered_since: Option<Instant>,
    /// The third node that it runs through, if any.
    pub relay: Option<PublicKey>,
    /// Whether its peer relays for this node, so that other links would end with it.
    pub is_relay: bool,
    /// Of all the node's links, with which this one shares its way out.
    pub load: Load,
}

impl Gauge {
    /// Of a direct link of which nothing else is known.
    pub fn new(heard: Instant) -> Gauge {
        Gauge {
            heard,
            round_trip: None,
            send_rate: None,
            unanswered_since: None,
            relay: None,
            is_relay: false,
            load: Load::default(),
        }
    }
}

/// The bytes a second that all of a node's links together have moved in the last second or so.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Load {
    /// To its peers.
    pub sending: u64,
    /// From its peers.
    pub receiving: u64,
}

impl Load {
    /// From its two rates.
    pub fn new(sending: u64, receiving: u64) -> Load {
        Load { sending, receiving }
    }
}

/// A node through which another is reached.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Relay {
    /// Its key.
    pub key: PublicKey,
    /// Where it listens.
    pub underlays: Vec<Underlay>,
}

impl Relay {
    /// From its parts.
    pub fn new(key: PublicKey, underlays: Vec<Underlay>) -> Relay {
        Relay { key, underlays }
    }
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

    /// Returns once [`Transport::underlays`] differs from `known`.
    async fn underlays_changed(&self, _known: &[Underlay]) {
        std::future::pending().await
    }

    /// Opens a new link to whichever of `underlays` answers. It is cancelled by dropping, and has a deadline.
    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError>;

    /// Like [`Transport::dial`], for a link that is closed after a few requests.
    async fn dial_briefly(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        self.dial(underlays).await
    }

    /// Like [`Transport::dial`], but passes over an address at which another key than `key` answers.
    async fn dial_key(&self, key: PublicKey, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        let link = self.dial(underlays).await?;
        if link.remote_key() != key {
            link.close();
            return Err(DialError::Unreachable("another node answers there".into()));
        }
        Ok(link)
    }

    /// The relays that `underlays` name and that this node has no trusted link with. A dial waits a while for such a link.
    fn missing_relays(&self, _underlays: &[Underlay]) -> Vec<Relay> {
        Vec::new()
    }

    /// How busy the links are.
    fn load(&self) -> Load {
        Load::default()
    }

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

    /// When a part of a large message last came, or was taken by the peer. On a slow link one message can take longer than a peer may be silent.
    fn last_progress(&self) -> Option<Instant> {
        None
    }

    /// What has been measured of it, if the transport measures.
    fn gauge(&self) -> Option<Gauge> {
        None
    }

    /// Sends a ping, unless one is unanswered. [`Connection::gauge`] shows what comes of it.
    fn probe(&self) {}

    /// Says that the other end has proved to be a member or a paired device. It may then use this node as a relay.
    fn trust(&self) {}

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
