//! All the ledgers that this node follows or has lately read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use skep_proto::ledger::{Followed, Greeting};
use tokio::sync::Semaphore;

use super::charter::Charter;
use super::circle::{Contact, GREETINGS_AT_ONCE};
use super::error::Result;
use super::holdings::{Holdings, Horizon};
use super::liars::Liars;
use super::providers::Providers;
use super::state::{FOLLOWED, Ledger};
use super::{LedgerError, LedgerId, follow};
use crate::context::Cx;
use crate::refusal::word;
use crate::world::{Files, StoreError};

pub(super) const MOST_FOLLOWED: usize = 256;
const MOST_UNFOLLOWED: usize = 32;
/// Requests that read the disk, for all peers together. Each may hold a group in memory.
const READS: usize = 8;

pub(crate) struct Library {
    pub(super) cx: Cx,
    files: Arc<dyn Files>,
    ledgers: Mutex<BTreeMap<LedgerId, Arc<Ledger>>>,
    pub(super) providers: Providers,
    pub(super) reads: Semaphore,
}

impl Library {
    pub(super) async fn load(cx: &Cx, files: Arc<dyn Files>) -> Result<Library, StoreError> {
        let library = Library {
            cx: cx.clone(),
            files,
            ledgers: Mutex::default(),
            providers: Providers::default(),
            reads: Semaphore::new(READS),
        };
        for (key, value) in cx.world.notebook.scan(FOLLOWED, Vec::new(), MOST_FOLLOWED).await? {
            let stored = word(&key, "id").ok().zip(Followed::decode(&value[..]).ok());
            let read = stored.and_then(|(id, stored)| {
                let charter = Charter::decode(&id, &stored.charter).ok()??;
                Some((charter, Holdings::decode(&charter, &*cx.world.compute, &stored.holdings?)?))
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

    pub(super) fn resume(&self) {
        self.followed().into_iter().for_each(|ledger| self.cx.spawn(follow::run(ledger)));
    }

    pub(super) fn known(&self, id: &LedgerId) -> Option<Arc<Ledger>> {
        self.ledgers.lock().get(id).cloned()
    }

    pub(super) fn followed(&self) -> Vec<Arc<Ledger>> {
        self.ledgers.lock().values().filter(|ledger| ledger.holdings().is_some()).cloned().collect()
    }

    /// Returns the ledger that is there already, if there is one.
    pub(super) async fn add(
        &self,
        charter: Charter,
        holdings: Option<Holdings>,
        horizon: Horizon,
    ) -> Result<Arc<Ledger>, StoreError> {
        let liars = Liars::load(&self.cx, &charter.id).await?;
        let mut ledgers = self.ledgers.lock();
        let is_idle = |ledger: &Arc<Ledger>| Arc::strong_count(ledger) == 1 && ledger.holdings().is_none();
        if ledgers.values().filter(|ledger| is_idle(ledger)).count() >= MOST_UNFOLLOWED {
            ledgers.retain(|_, ledger| !is_idle(ledger));
        }
        let new = || Ledger::new(&self.cx, self.files.clone(), charter, holdings, horizon, liars);
        Ok(ledgers.entry(charter.id).or_insert_with(new).clone())
    }

    /// Learns the charter from the first follower that answers, unless it is known.
    pub(super) async fn open(&self, id: LedgerId) -> Result<Arc<Ledger>> {
        if let Some(ledger) = self.known(&id) {
            return Ok(ledger);
        }
        let followers = self.providers.search(&self.cx, id, None).await;
        let cx = self.cx.clone();
        let greetings =
            stream::iter(followers.clone()).map(move |follower| {
                let (cx, contact) = (cx.clone(), Contact::new(follower));
                async move {
                    (contact.follower.overlay, contact.greet(&cx, id, Greeting::default()).await.unwrap_or_default())
                }
            });
        let mut greetings = greetings.buffer_unordered(GREETINGS_AT_ONCE);
        while let Some((from, greeting)) = greetings.next().await {
            if let Some(charter) = Charter::decode(&id, &greeting.charter)?
                && let Some(told) = &greeting.holdings
                && let Some((_, theirs)) = Holdings::decode(&charter, &*self.cx.world.compute, told)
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
