//! Whether an owner can be sure of its own head, which it must be before it signs another block.
//!
//! A node cannot tell a restart from a start on an old copy of its disk. In the second case it has signed blocks that it
//! no longer knows, and only its followers can say so.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use skep_coding::Overlay;
use skep_host::Host;
use skep_host::world::{Note, Shelf};
use skep_proto::ledger as wire;
use skep_proto::limits::LISTED_PEERS;

use super::Announcement;
use crate::LedgerId;

/// The ledgers whose owner knew their end when it stopped. A start takes the note away, so a copy of a running node has
/// none, and nor has a backup.
const CLEAN_STOPS: Shelf = Shelf("ledger-stops");
/// As many as the table of followers holds.
const MOST_DISMISSED: usize = 4 * LISTED_PEERS;

/// Stored after the ledger's [`wire::Followed`], under a tag that earlier releases pass over.
#[derive(Clone, PartialEq, Message)]
struct OnRecord {
    #[prost(message, repeated, tag = "16")]
    followers: Vec<wire::Follower>,
}

/// Whose word the owner needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Need {
    /// The disk may be a copy that was taken while the node ran, or a restored backup.
    #[default]
    Everyone,
    /// The node was stopped cleanly. To ask for more would let one follower that is away stop every restarted owner.
    Anyone,
    Nobody,
}

/// It stays empty on a node that does not own the ledger.
#[derive(Default)]
pub(crate) struct HeadCertainty {
    /// Every follower that has greeted the owner and not left, with its last addresses.
    on_record: BTreeMap<Overlay, Announcement>,
    /// Those of which the head has been heard since the start.
    heard: BTreeSet<Overlay>,
    /// Those that have said since the start that they do not follow.
    dismissed: BTreeSet<Overlay>,
    need: Need,
}

impl HeadCertainty {
    /// `note` is the ledger's entry in the notebook.
    pub async fn load(host: &Host, ledger: &LedgerId, note: &[u8]) -> HeadCertainty {
        let records = OnRecord::decode(note).unwrap_or_default().followers;
        let followers = records.iter().filter_map(|record| Announcement::verify(host, ledger, record));
        let on_record = followers.map(|follower| (follower.overlay, follower)).collect();
        let was_clean = matches!(host.notebook.get(CLEAN_STOPS, ledger.as_bytes()).await, Ok(Some(_)))
            && host.notebook.set(CLEAN_STOPS, ledger.as_bytes(), None).await.is_ok();
        HeadCertainty { on_record, need: if was_clean { Need::Anyone } else { Need::Everyone }, ..Default::default() }
    }

    pub fn encode(&self) -> Vec<u8> {
        OnRecord { followers: self.on_record.values().map(|it| it.record.clone()).collect() }.encode_to_vec()
    }

    /// What to write at a clean stop. A doubt from before must outlast it.
    pub fn clean_stop_note(&self, ledger: &LedgerId) -> Option<Note> {
        let note = Note { shelf: CLEAN_STOPS, key: ledger.as_bytes().into(), value: Some(Vec::new()) };
        (self.need != Need::Everyone).then_some(note)
    }

    pub fn is_sure(&self) -> bool {
        self.need == Need::Nobody
    }

    /// Waits for nobody any more, and takes the `silent` followers off the record.
    pub fn make_sure(&mut self, silent: &[Announcement]) {
        silent.iter().for_each(|follower| _ = self.on_record.remove(&follower.overlay));
        self.need = Need::Nobody;
        self.heard.clear();
        self.dismissed.clear();
    }

    /// Call this once the follower's heads have been compared. Returns whether it is new on the record.
    pub fn note_heard(&mut self, follower: Announcement) -> bool {
        if self.on_record.len() >= LISTED_PEERS && !self.on_record.contains_key(&follower.overlay) {
            return false;
        }
        if !self.is_sure() {
            self.heard.insert(follower.overlay);
        }
        self.on_record.insert(follower.overlay, follower).is_none()
    }

    /// For a node that says that it does not follow the ledger. Returns whether it was on the record.
    pub fn dismiss(&mut self, overlay: Overlay) -> bool {
        if !self.is_sure() && self.dismissed.len() < MOST_DISMISSED {
            self.dismissed.insert(overlay);
        }
        self.on_record.remove(&overlay).is_some()
    }

    /// The followers, on record or `announced`, that may have a head of which this node has not heard.
    pub fn silent(&self, announced: impl Iterator<Item = Announcement>) -> Vec<Announcement> {
        let mut all = self.on_record.clone();
        all.extend(announced.map(|follower| (follower.overlay, follower)));
        all.retain(|overlay, _| !self.heard.contains(overlay) && !self.dismissed.contains(overlay));
        all.into_values().collect()
    }

    /// Decides, once every follower has been asked, whether enough of them have answered.
    pub fn review(&mut self, silent: &[Announcement], is_cut_off: bool) {
        let has_heard_enough = match self.need {
            // It may have gained its first follower after the copy was taken.
            Need::Everyone => silent.is_empty() && !is_cut_off,
            Need::Anyone | Need::Nobody => silent.is_empty() || !self.heard.is_empty(),
        };
        if has_heard_enough {
            self.make_sure(&[]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, key};

    fn follower(number: u8) -> Announcement {
        Announcement { overlay: [number; 32].into(), key: key(number).public(), record: Default::default() }
    }

    fn restarted(need: Need, on_record: &[u8]) -> HeadCertainty {
        let on_record = on_record.iter().map(|number| (follower(*number).overlay, follower(*number))).collect();
        HeadCertainty { on_record, need, ..Default::default() }
    }

    #[derive(Default)]
    struct Poll {
        on_record: &'static [u8],
        announced: &'static [u8],
        heard: &'static [u8],
        not_following: &'static [u8],
        is_cut_off: bool,
    }

    #[test]
    fn an_owner_may_append_once_enough_followers_have_answered() {
        let two = || Poll { on_record: &[2, 3], ..Poll::default() };
        for (case, poll, after_a_crash, after_a_clean_stop) in [
            ("no followers", Poll::default(), true, true),
            ("none known, but cut off", Poll { is_cut_off: true, ..Poll::default() }, false, true),
            ("all silent", two(), false, false),
            ("one of two", Poll { heard: &[2], ..two() }, false, true),
            ("both", Poll { heard: &[2, 3], ..two() }, true, true),
            ("one, and the other has stopped", Poll { heard: &[2], not_following: &[3], ..two() }, true, true),
            ("one has stopped, the other is silent", Poll { not_following: &[3], ..two() }, false, false),
            ("both, but not a new one", Poll { heard: &[2, 3], announced: &[4], ..two() }, false, true),
            ("a stale announcement", Poll { announced: &[4], not_following: &[4], ..Poll::default() }, true, true),
        ] {
            for (need, is_sure) in [(Need::Everyone, after_a_crash), (Need::Anyone, after_a_clean_stop)] {
                let mut certainty = restarted(need, poll.on_record);
                poll.heard.iter().for_each(|number| _ = certainty.note_heard(follower(*number)));
                poll.not_following.iter().for_each(|number| _ = certainty.dismiss(follower(*number).overlay));
                let silent = certainty.silent(poll.announced.iter().copied().map(follower));
                certainty.review(&silent, poll.is_cut_off);
                assert_eq!(certainty.is_sure(), is_sure, "{case}");
            }
        }
    }

    #[test]
    fn a_clean_stop_does_not_clear_the_doubt_that_a_crash_left() {
        for (need, is_noted) in [(Need::Everyone, false), (Need::Anyone, true), (Need::Nobody, true)] {
            assert_eq!(restarted(need, &[2]).clean_stop_note(&charter().id).is_some(), is_noted);
        }
    }

    #[test]
    fn the_record_is_saved_only_when_a_follower_comes_or_goes() {
        let mut certainty = restarted(Need::Everyone, &[2, 3]);
        assert_eq!([2, 4, 4].map(|number| certainty.note_heard(follower(number))), [false, true, false]);
        certainty.make_sure(&certainty.silent(std::iter::empty()));
        assert_eq!([2, 2, 3].map(|number| certainty.dismiss(follower(number).overlay)), [true, false, false]);
    }
}
