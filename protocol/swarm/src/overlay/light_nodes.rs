//! The links of light nodes. Their requests are answered, but they hold no share and nobody is told of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use skep_coding::Overlay;

use super::MemberChannel;
use super::table::LINKS_PER_MEMBER;

const MOST_LINKS: usize = 256;

/// By link id, and so by age.
#[derive(Default)]
pub(crate) struct LightNodes(BTreeMap<u64, Arc<MemberChannel>>);

impl LightNodes {
    /// Returns false if there is no room.
    pub fn admit(&mut self, channel: Arc<MemberChannel>) -> bool {
        let oldest = self.channels().rev().filter(|other| other.overlay == channel.overlay).nth(LINKS_PER_MEMBER - 1);
        if let Some(oldest) = oldest.cloned() {
            oldest.link.close();
            self.unlink(oldest.link.id());
        }
        self.0.len() < MOST_LINKS && self.0.insert(channel.link.id(), channel).is_none()
    }

    pub fn channels(&self) -> impl DoubleEndedIterator<Item = &Arc<MemberChannel>> {
        self.0.values()
    }

    pub fn channel_of(&self, link_id: u64) -> Option<&Arc<MemberChannel>> {
        self.0.get(&link_id)
    }

    pub fn unlink(&mut self, link_id: u64) {
        self.0.remove(&link_id);
    }

    pub fn expel(&self, overlay: &Overlay) {
        self.channels().filter(|channel| channel.overlay == *overlay).for_each(|channel| channel.link.close());
    }
}
