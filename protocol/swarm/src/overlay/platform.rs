//! The overlay as the other products see it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use skep_coding::{Address, Overlay, PublicKey};
use skep_host::channel::Channel;
use skep_host::members::{Linked, Members};
use skep_host::relay::Routes;
use skep_host::world::{Link, Underlay};

use super::{MemberChannel, Membership, View, handshake, reach};

fn linked(channel: Arc<MemberChannel>) -> Linked {
    Linked { overlay: channel.overlay, channel: channel.ungated.clone() }
}

#[async_trait]
impl Members for Membership {
    async fn ready(&self) {
        Membership::ready(self).await;
    }

    fn changes(&self, gather: Duration) -> BoxStream<'_, ()> {
        stream::unfold(self.views(), move |mut views| async move { Some((drop(views.next(gather).await), views)) })
            .boxed()
    }

    fn routes(&self) -> Arc<dyn Routes> {
        self.view()
    }

    fn is_cut_off(&self) -> bool {
        self.view().is_cut_off()
    }

    fn has_left(&self, overlay: &Overlay) -> bool {
        self.read(|table| table.departed.contains_key(overlay))
    }

    fn channel_to(&self, overlay: &Overlay) -> Option<Arc<Channel>> {
        self.read(|table| Some(table.members.get(overlay)?.channel()?.ungated.clone()))
    }

    async fn on_link(&self, link: &Link) -> Option<Linked> {
        self.channel_of(link).await.map(linked)
    }

    async fn connect(self: Arc<Self>, key: PublicKey, underlays: Vec<Underlay>) -> Option<Linked> {
        let link = reach::dial(&self, key, underlays).await.ok()?;
        handshake::greet(&self, link).await.ok().map(linked)
    }

    async fn link_relays(self: Arc<Self>, underlays: &[Underlay]) {
        reach::link_relays(&self, underlays).await;
    }
}

impl Routes for View {
    fn relays(&self, address: &Address) -> bool {
        View::relays(self, address)
    }

    fn next_relay(&self, address: &Address, tried: &[Overlay]) -> Option<Overlay> {
        self.nearer(address, |overlay| tried.contains(overlay)).map(|node| node.overlay)
    }

    fn present_around(&self, address: &Address) -> Vec<Overlay> {
        self.around(address).into_iter().filter(|node| !node.is_away()).map(|node| node.overlay).collect()
    }
}
