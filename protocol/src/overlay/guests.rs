//! The links of light nodes. Their requests are answered, but they hold no share and nobody is told of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use skep_coding::Overlay;

use super::table::LINKS_PER_MEMBER;
use crate::call::Line;

const MOST_LINKS: usize = 256;

/// By link id, and so by age.
#[derive(Default)]
pub(crate) struct Guests(BTreeMap<u64, Arc<Line>>);

impl Guests {
    /// Returns false if there is no room.
    pub fn admit(&mut self, line: Arc<Line>) -> bool {
        let oldest = self.lines().rev().filter(|other| other.overlay == line.overlay).nth(LINKS_PER_MEMBER - 1);
        if let Some(oldest) = oldest.cloned() {
            oldest.link.close();
            self.unlink(oldest.link.id());
        }
        self.0.len() < MOST_LINKS && self.0.insert(line.link.id(), line).is_none()
    }

    pub fn lines(&self) -> impl DoubleEndedIterator<Item = &Arc<Line>> {
        self.0.values()
    }

    pub fn line_of(&self, link_id: u64) -> Option<&Arc<Line>> {
        self.0.get(&link_id)
    }

    pub fn unlink(&mut self, link_id: u64) {
        self.0.remove(&link_id);
    }

    pub fn expel(&self, overlay: &Overlay) {
        self.lines().filter(|line| line.overlay == *overlay).for_each(|line| line.link.close());
    }
}
