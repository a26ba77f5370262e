//! What a product may ask of the network's overlay, without knowing how that is kept.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use skep_coding::{Overlay, PublicKey};

use crate::channel::Channel;
use crate::host::Host;
use crate::relay::Routes;
use crate::world::{Link, Underlay};

/// What the ledgers and the devices are started on. A `&Peer` serves as one.
#[derive(Clone)]
#[non_exhaustive]
pub struct Platform {
    pub host: Arc<Host>,
    pub members: Arc<dyn Members>,
}

impl Platform {
    pub fn new(host: Arc<Host>, members: Arc<dyn Members>) -> Platform {
        Platform { host, members }
    }
}

pub struct Linked {
    pub overlay: Overlay,
    pub channel: Arc<Channel>,
}

#[async_trait]
pub trait Members: Send + Sync {
    /// Returns once every wanted peer has been tried, or after a few seconds.
    async fn ready(&self);

    /// Yields whenever the members differ from before, with the changes of `gather` taken together.
    fn changes(&self, gather: Duration) -> BoxStream<'_, ()>;

    fn routes(&self) -> Arc<dyn Routes>;

    /// Whether there are other members and none can be reached.
    fn is_cut_off(&self) -> bool;

    /// Whether it has left for good, or has been written off.
    fn has_left(&self, overlay: &Overlay) -> bool;

    fn channel_to(&self, overlay: &Overlay) -> Option<Arc<Channel>>;

    /// The member or light node on `link`, once it has passed the handshake.
    async fn on_link(&self, link: &Link) -> Option<Linked>;

    async fn connect(self: Arc<Self>, key: PublicKey, underlays: Vec<Underlay>) -> Option<Linked>;

    /// Links to the relays in `underlays`, after giving the direct addresses a head start.
    async fn link_relays(self: Arc<Self>, underlays: &[Underlay]);
}

impl dyn Members {
    /// Runs `dial`, and meanwhile links to the relays in `underlays`: a relay serves only those that it is linked with.
    pub async fn with_relays<T>(self: Arc<Self>, underlays: &[Underlay], dial: impl Future<Output = T>) -> T {
        let mut dial = std::pin::pin!(dial);
        tokio::select! {
            biased;
            outcome = &mut dial => outcome,
            () = self.link_relays(underlays) => dial.await,
        }
    }
}
