//! All the ledgers that this node follows or has lately read.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use skep_host::members::Platform;
use skep_host::refusal::word;
use skep_host::world::{Files, StoreError};
use skep_proto::ledger::{Followed, Greeting};

use crate::chain::{Charter, Heads, StoredPart};
use crate::followers::{Follower, HeadCertainty, Liars, Providers};
use crate::ledger::{Ledger, Shared};
use crate::{FOLLOWED, LedgerError, LedgerId, Result, gossip};

pub(super) const MOST_FOLLOWED: usize = 256;
/// Ledgers that were only read, and that nothing uses now. At this many, all of them are forgotten.
const MOST_IDLE: usize = 32;

pub(super) struct Registry {
    shared: Shared,
    ledgers: Mutex<BTreeMap<LedgerId, Arc<Ledger>>>,
}

impl Registry {
    pub async fn load(peer: &Platform, files: Arc<dyn Files>) -> Result<Registry, StoreError> {
        let shared = Shared { peer: peer.clone(), files, providers: Arc::new(Providers::new(peer)) };
        let registry = Registry { shared, ledgers: Mutex::default() };
        for (key, note) in peer.host.notebook.scan(FOLLOWED, Vec::new(), MOST_FOLLOWED).await? {
            registry.load_one(&key, &note).await?;
        }
        Ok(registry)
    }

    async fn load_one(&self, key: &[u8], note: &[u8]) -> Result<(), StoreError> {
        let host = &self.shared.peer.host;
        let unreadable = || {
            StoreError::Failed(format!("the ledger {} was stored by a later release, or is damaged", hex::encode(key)))
        };
        let (id, followed) = word(key, "id").ok().zip(Followed::decode(note).ok()).ok_or_else(unreadable)?;
        let charter = Charter::decode(&id, &followed.charter).ok().flatten().ok_or_else(unreadable)?;
        let decoded = followed.holdings.and_then(|told| StoredPart::decode(&charter, &*host.compute, &told));
        let (stored, heads) = decoded.ok_or_else(unreadable)?;
        let ledger = self.add(charter, Some(stored.clone()), heads).await?;
        // The last run may have been repairing these when its sync failed.
        ledger.files.set_may_be_unsynced(!stored.damaged.is_empty());
        // Before anything can commit, which would write the note without the followers.
        if ledger.is_owned() {
            let certainty = HeadCertainty::load(host, &id, note).await;
            *ledger.certainty.lock() = certainty;
        }
        if let Err(error) = ledger.storage.tidy().await {
            tracing::warn!(ledger = %id, %error, "cannot delete what a ledger no longer needs");
        }
        if !ledger.files.is_complete(&stored).await {
            ledger.state.note_damage(0..stored.groups + 1);
        }
        Ok(())
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn known(&self, id: &LedgerId) -> Option<Arc<Ledger>> {
        self.ledgers.lock().get(id).cloned()
    }

    pub fn followed(&self) -> Vec<Arc<Ledger>> {
        self.ledgers.lock().values().filter(|ledger| ledger.state.stored().is_some()).cloned().collect()
    }

    /// Returns the ledger that is there already, if there is one.
    pub async fn add(
        &self,
        charter: Charter,
        stored: Option<StoredPart>,
        heads: Heads,
    ) -> Result<Arc<Ledger>, StoreError> {
        let liars = Liars::load(&self.shared.peer.host, charter.id).await?;
        let mut ledgers = self.ledgers.lock();
        let is_idle = |ledger: &Arc<Ledger>| Arc::strong_count(ledger) == 1 && ledger.state.stored().is_none();
        if ledgers.values().filter(|ledger| is_idle(ledger)).count() >= MOST_IDLE {
            ledgers.retain(|_, ledger| !is_idle(ledger));
        }
        let new = || Arc::new(Ledger::new(&self.shared, charter, stored, heads, liars));
        Ok(ledgers.entry(charter.id).or_insert_with(new).clone())
    }

    /// Learns the charter from the first follower that answers, unless it is known.
    pub async fn open(&self, id: LedgerId) -> Result<Arc<Ledger>> {
        if let Some(ledger) = self.known(&id) {
            return Ok(ledger);
        }
        let Platform { host, members, .. } = &self.shared.peer;
        let announcements = self.shared.providers.search(id, None).await;
        let greetings = stream::iter(announcements.clone()).map(|announcement| {
            let follower = Follower::new(members, id, announcement);
            async move { (follower.announcement.overlay, follower.greet(Greeting::default()).await.unwrap_or_default()) }
        });
        let mut greetings = greetings.buffer_unordered(Follower::GREETED_AT_ONCE);
        while let Some((from, greeting)) = greetings.next().await {
            if let Some(charter) = Charter::decode(&id, &greeting.charter)?
                && let Some(told) = &greeting.holdings
                && let Some((_, theirs)) = StoredPart::decode(&charter, &*host.compute, told)
            {
                // A fork is believed only when it is seen here.
                let ledger = self.add(charter, None, Heads::new(theirs.latest)).await?;
                ledger.followers.learn(announcements);
                gossip::take_greeting(&ledger, from, &greeting).await;
                return Ok(ledger);
            }
        }
        Err(LedgerError::Unknown(id))
    }
}
