//! The other followers of one ledger, what each last said that it has, and this node's own announcement to them.
//!
//! A *poll* greets every follower that can be found. `gossip` runs them, and they are counted here, so that one
//! subscription tells a reader both of new followers and that there will be no more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_host::members::Platform;
use tokio::sync::watch;
use tokio::time::Instant;

use super::{Announcement, Follower, Liars};
use crate::LedgerId;
use crate::chain::StoredPart;

/// Four times what one search can find.
const MOST_FOLLOWERS: usize = 1024;
/// One that has been silent for this long is forgotten, until it announces itself again.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
/// A signed announcement is used again for this long, so that those who check it can remember the answer.
const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(60);

struct Entry {
    follower: Follower,
    /// What it last said that it has. `None` if it has not answered since.
    stored: Option<StoredPart>,
    heard: Instant,
}

#[derive(Default)]
pub(crate) struct FollowerTable {
    entries: BTreeMap<Overlay, Entry>,
    polls_begun: u64,
    polls_ended: u64,
    is_another_poll_wanted: bool,
}

impl FollowerTable {
    pub fn polls_begun(&self) -> u64 {
        self.polls_begun
    }

    pub fn polls_ended(&self) -> u64 {
        self.polls_ended
    }

    /// In a full table, the one that has been silent for longest makes room. `None` if none is silent.
    fn insert(&mut self, follower: Follower) -> Option<&mut Entry> {
        let announcement = follower.announcement.clone();
        if self.entries.len() >= MOST_FOLLOWERS && !self.entries.contains_key(&announcement.overlay) {
            let silent = self.entries.values().filter(|entry| entry.stored.is_none());
            let oldest = silent.min_by_key(|entry| entry.heard)?.follower.announcement.overlay;
            self.entries.remove(&oldest);
        }
        let new = Entry { follower, stored: None, heard: Instant::now() };
        let entry = self.entries.entry(announcement.overlay).or_insert(new);
        // The time in a record may have been years ahead, so it cannot protect an address at which nobody answers.
        if entry.stored.is_none() || announcement.record.unix_secs >= entry.follower.announcement.record.unix_secs {
            entry.follower.announcement = announcement;
        }
        Some(entry)
    }
}

#[derive(Default)]
struct OwnAnnouncement {
    signed: Option<(Announcement, Instant)>,
    /// The least time that the next may bear, whatever the clock says. Others go by the highest.
    least_unix_secs: u64,
}

pub(crate) struct Followers {
    peer: Platform,
    ledger: LedgerId,
    liars: Arc<Liars>,
    table: watch::Sender<FollowerTable>,
    own: Mutex<OwnAnnouncement>,
}

impl Followers {
    pub fn new(peer: &Platform, ledger: LedgerId, liars: Arc<Liars>) -> Followers {
        Followers { peer: peer.clone(), ledger, liars, table: watch::Sender::default(), own: Mutex::default() }
    }

    pub fn subscribe(&self) -> watch::Receiver<FollowerTable> {
        self.table.subscribe()
    }

    pub fn own_announcement(&self) -> Announcement {
        let mut own = self.own.lock();
        if let Some((announcement, _)) = own.signed.as_ref().filter(|(_, made)| made.elapsed() < ANNOUNCEMENT_LIFE) {
            return announcement.clone();
        }
        let unix_secs = self.peer.host.unix_secs().max(own.least_unix_secs);
        let announcement = Announcement::own(&self.peer.host, &self.ledger, unix_secs);
        own.least_unix_secs = unix_secs.saturating_add(1);
        own.signed = Some((announcement.clone(), Instant::now()));
        announcement
    }

    /// Takes announcements that came at second hand.
    pub fn learn(&self, announcements: Vec<Announcement>) {
        let mut own = self.own.lock();
        self.table.send_modify(|table| {
            for announcement in announcements {
                let unix_secs = announcement.record.unix_secs;
                if announcement.overlay != self.peer.host.overlay {
                    table.insert(Follower::new(&self.peer.members, self.ledger, announcement));
                } else if unix_secs >= own.least_unix_secs {
                    // It is from an earlier run, whose clock was ahead of this one's.
                    *own = OwnAnnouncement { signed: None, least_unix_secs: unix_secs.saturating_add(1) };
                }
            }
        });
    }

    /// Takes a follower's own word, which is newer than any record, whatever their times.
    pub fn note_greeting(&self, announcement: Announcement, stored: StoredPart) {
        self.table.send_modify(|table| {
            if let Some(entry) = table.insert(Follower::new(&self.peer.members, self.ledger, announcement.clone())) {
                entry.follower.announcement = announcement;
                entry.stored = Some(stored);
                entry.heard = Instant::now();
            }
        });
    }

    /// Stops counting on a follower until it is next heard from.
    pub fn mark_silent(&self, overlay: &Overlay) {
        self.table.send_if_modified(|table| table.entries.get_mut(overlay).and_then(|it| it.stored.take()).is_some());
    }

    /// Every known follower that is not a liar, with its part unless it is silent. The order differs each time, so that
    /// they share the load.
    pub fn all(&self) -> Vec<(Follower, Option<StoredPart>)> {
        let copy = |entry: &Entry| (entry.follower.clone(), entry.stored.clone());
        let mut all: Vec<_> = self.table.borrow().entries.values().map(copy).collect();
        all.retain(|(follower, _)| !self.liars.contains(&follower.announcement.key));
        all.sort_by_cached_key(|_| self.peer.host.random::<4>());
        all
    }

    /// Those of [`Followers::all`] that have said what they have, the ones that were lately slow last.
    pub fn sources(&self) -> Vec<(Follower, StoredPart)> {
        let mut sources: Vec<_> = self.all().into_iter().filter_map(|(it, stored)| Some((it, stored?))).collect();
        sources.sort_by_cached_key(|(follower, _)| follower.is_slow());
        sources
    }

    /// Returns whether the caller is to run the poll. If one is under way, another is to follow it.
    pub fn begin_poll(&self) -> bool {
        self.table.send_if_modified(|table| {
            let is_idle = table.polls_begun == table.polls_ended;
            table.is_another_poll_wanted = !is_idle;
            table.polls_begun += u64::from(is_idle);
            is_idle
        })
    }

    /// Returns whether another was asked for meanwhile.
    pub fn end_poll(&self) -> bool {
        let mut is_another_wanted = false;
        self.table.send_modify(|table| {
            table.entries.retain(|_, entry| entry.stored.is_some() || entry.heard.elapsed() < FORGET_AFTER);
            table.polls_ended += 1;
            is_another_wanted = table.is_another_poll_wanted;
        });
        is_another_wanted
    }
}
