//! All the ledgers that this node follows or has lately read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use skep_host::Host;
use skep_host::members::{Members, Platform};
use skep_host::refusal::word;
use skep_host::world::{Files, StoreError};
use skep_proto::ledger::{Followed, Greeting};
use tokio::sync::Semaphore;

use crate::charter::Charter;
use crate::circle::{Contact, GREETINGS_AT_ONCE};
use crate::error::Result;
use crate::holdings::{Holdings, Horizon};
use crate::liars::Liars;
use crate::providers::Providers;
use crate::state::{FOLLOWED, Ledger};
use crate::{LedgerError, LedgerId, follow};

pub(crate) const MOST_FOLLOWED: usize = 256;
const MOST_UNFOLLOWED: usize = 32;
/// Requests that read the disk, for all peers together. Each may hold a group in memory.
const READS: usize = 8;

pub(crate) struct Library {
    pub(crate) host: Arc<Host>,
    pub(crate) members: Arc<dyn Members>,
    pub(crate) files: Arc<dyn Files>,
    ledgers: Mutex<BTreeMap<LedgerId, Arc<Ledger>>>,
    pub(crate) providers: Arc<Providers>,
    pub(crate) reads: Semaphore,
}

impl Library {
    pub(crate) async fn load(peer: &Platform, files: Arc<dyn Files>) -> Result<Library, StoreError> {
        let host = &peer.host;
        let library = Library {
            host: host.clone(),
            members: peer.members.clone(),
            files,
            ledgers: Mutex::default(),
            providers: Arc::new(Providers::new(peer)),
            reads: Semaphore::new(READS),
        };
        for (key, value) in host.notebook.scan(FOLLOWED, Vec::new(), MOST_FOLLOWED).await? {
            let stored = word(&key, "id").ok().zip(Followed::decode(&value[..]).ok());
            let read = stored.and_then(|(id, stored)| {
                let charter = Charter::decode(&id, &stored.charter).ok()??;
                Some((charter, Holdings::decode(&charter, &*host.compute, &stored.holdings?)?))
            });
            let unreadable = || {
                StoreError::Failed(format!(
                    "the ledger {} was stored by a later release, or is damaged",
                    hex::encode(&key)
                ))
            };
            let (charter, (holdings, horizon)) = read.ok_or_else(unreadable)?;
            let ledger = library.add(charter, Some(holdings.clone()), horizon).await?;
            // The last run may have been mending these when its sync failed.
            ledger.has_doubts.store(!holdings.unsound.is_empty(), Ordering::Relaxed);
            ledger.load_witnesses(&value).await;
            if let Err(error) = ledger.tidy().await {
                tracing::warn!(ledger = %charter.id, %error, "cannot delete what a ledger no longer needs");
            }
            if !ledger.archive.is_complete(&holdings).await {
                ledger.note_damage(0..holdings.groups + 1);
            }
        }
        Ok(library)
    }

    pub(crate) fn resume(&self) {
        self.followed().into_iter().for_each(|ledger| self.host.spawn(follow::run(ledger)));
    }

    pub(crate) fn known(&self, id: &LedgerId) -> Option<Arc<Ledger>> {
        self.ledgers.lock().get(id).cloned()
    }

    pub(crate) fn followed(&self) -> Vec<Arc<Ledger>> {
        self.ledgers.lock().values().filter(|ledger| ledger.holdings().is_some()).cloned().collect()
    }

    /// Returns the ledger that is there already, if there is one.
    pub(crate) async fn add(
        &self,
        charter: Charter,
        holdings: Option<Holdings>,
        horizon: Horizon,
    ) -> Result<Arc<Ledger>, StoreError> {
        let liars = Liars::load(&self.host, &charter.id).await?;
        let mut ledgers = self.ledgers.lock();
        let is_idle = |ledger: &Arc<Ledger>| Arc::strong_count(ledger) == 1 && ledger.holdings().is_none();
        if ledgers.values().filter(|ledger| is_idle(ledger)).count() >= MOST_UNFOLLOWED {
            ledgers.retain(|_, ledger| !is_idle(ledger));
        }
        let new = || Ledger::new(self, charter, holdings, horizon, liars);
        Ok(ledgers.entry(charter.id).or_insert_with(new).clone())
    }

    /// Learns the charter from the first follower that answers, unless it is known.
    pub(crate) async fn open(&self, id: LedgerId) -> Result<Arc<Ledger>> {
        if let Some(ledger) = self.known(&id) {
            return Ok(ledger);
        }
        let followers = self.providers.search(id, None).await;
        let members = self.members.clone();
        let greetings = stream::iter(followers.clone()).map(move |follower| {
            let (members, contact) = (members.clone(), Contact::new(follower));
            async move {
                (contact.follower.overlay, contact.greet(&members, id, Greeting::default()).await.unwrap_or_default())
            }
        });
        let mut greetings = greetings.buffer_unordered(GREETINGS_AT_ONCE);
        while let Some((from, greeting)) = greetings.next().await {
            if let Some(charter) = Charter::decode(&id, &greeting.charter)?
                && let Some(told) = &greeting.holdings
                && let Some((_, theirs)) = Holdings::decode(&charter, &*self.host.compute, told)
            {
                // A fork is believed only when it is seen here.
                let ledger = self.add(charter, None, Horizon { fork_height: None, rival: None, ..theirs }).await?;
                ledger.learn(followers);
                ledger.take_greeting(from, &greeting).await;
                return Ok(ledger);
            }
        }
        Err(LedgerError::Unknown(id))
    }
}
