//! One ledger on this node. This only puts its parts together: each keeps its own data, and its own locks.

use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_host::Host;
use skep_host::hedge::UsualDelay;
use skep_host::members::{Members, Platform};
use skep_host::world::Files;

use crate::chain::{Charter, Heads, StoredPart};
use crate::followers::{Announcement, Followers, HeadCertainty, Liars, Providers};
use crate::local::{LedgerFiles, State, Storage};

pub(crate) struct Ledger {
    pub host: Arc<Host>,
    pub members: Arc<dyn Members>,
    pub providers: Arc<Providers>,
    pub charter: Charter,
    pub state: Arc<State>,
    pub files: Arc<LedgerFiles>,
    pub storage: Storage,
    pub followers: Followers,
    pub liars: Arc<Liars>,
    pub certainty: Arc<Mutex<HeadCertainty>>,
    pub usual_delay: UsualDelay,
}

/// What all the ledgers of a node share.
pub(crate) struct Shared {
    pub peer: Platform,
    pub files: Arc<dyn Files>,
    pub providers: Arc<Providers>,
}

impl Ledger {
    pub fn new(shared: &Shared, charter: Charter, stored: Option<StoredPart>, heads: Heads, liars: Liars) -> Ledger {
        let host = &shared.peer.host;
        let liars = Arc::new(liars);
        let certainty = Arc::<Mutex<HeadCertainty>>::default();
        let state = Arc::new(State::new(host.clone(), charter, certainty.clone(), stored, heads));
        let files = Arc::new(LedgerFiles::new(shared.files.clone(), charter));
        Ledger {
            host: host.clone(),
            members: shared.peer.members.clone(),
            providers: shared.providers.clone(),
            storage: Storage::new(host.clone(), charter, state.clone(), files.clone()),
            followers: Followers::new(&shared.peer, charter.id, liars.clone()),
            usual_delay: UsualDelay::default(),
            charter,
            state,
            files,
            liars,
            certainty,
        }
    }

    pub fn is_owned(&self) -> bool {
        self.charter.owner == self.host.key.public()
    }

    /// How many groups are full at the latest head, which is also the number of its tail.
    pub fn full_groups(&self) -> u64 {
        self.charter.group_of(self.state.latest().end.offset)
    }

    /// `own`, and the parts of the others as last heard, each with its holder's key.
    pub fn parts(&self, own: Option<StoredPart>) -> Vec<(PublicKey, StoredPart)> {
        let others = self.followers.sources().into_iter().map(|(it, stored)| (it.announcement.key, stored));
        own.map(|stored| (self.host.key.public(), stored)).into_iter().chain(others).collect()
    }

    /// The followers that an owner is still waiting to hear from.
    pub fn silent_followers(&self) -> Vec<Announcement> {
        let announced = self.followers.all().into_iter().map(|(follower, _)| follower.announcement);
        let mut silent = self.certainty.lock().silent(announced);
        silent.retain(|follower| !self.liars.contains(&follower.key) && !self.members.has_left(&follower.overlay));
        silent
    }
}
