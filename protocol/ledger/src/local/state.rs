//! One ledger as this node knows it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use prost::Message;
use skep_host::Host;
use skep_host::hedge::UsualDelay;
use skep_host::members::Members;
use skep_host::world::{Compute, Note, Shelf, StoreError};
use skep_proto::ledger::Followed;
use tokio::sync::{Notify, watch};

use crate::archive::Archive;
use crate::charter::Charter;
use crate::circle::Circle;
use crate::error::Result;
use crate::holdings::{Holdings, Horizon, Keeping};
use crate::liars::Liars;
use crate::providers::Providers;
use crate::signed::Head;
use crate::witnesses::Witnesses;
use crate::{LedgerError, Library};

/// The ledgers that this node follows, by id.
pub const FOLLOWED: Shelf = Shelf("ledgers");

#[derive(Clone)]
pub(crate) struct State {
    /// `None` unless this node follows the ledger.
    pub holdings: Option<Holdings>,
    pub horizon: Horizon,
    /// What was found damaged since the last round of mending began.
    pub lately_damaged: Range<u64>,
    /// Why the last attempt to catch up failed.
    pub trouble: Option<LedgerError>,
    /// Attempts to catch up that have begun, and that have ended.
    pub attempts: (u64, u64),
    /// What it is about to shrink to, and already tells the others, so that two nodes cannot each count on the other.
    pub shrinking_to: Option<Option<Keeping>>,
}

impl State {
    pub fn is_caught_up(&self) -> bool {
        self.holdings
            .as_ref()
            .and_then(|holdings| holdings.reached)
            .is_some_and(|head| head.end == self.horizon.latest.end)
    }

    /// What the others may count on.
    pub fn offered(&self) -> Option<Holdings> {
        let holdings = self.holdings.clone()?;
        match self.shrinking_to.clone() {
            None => Some(holdings),
            Some(keeping) => Some(Holdings { keeping: keeping?, ..holdings }),
        }
    }
}

/// The least range that has both.
pub(crate) fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b.clone(),
        (_, true) => a.clone(),
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}

pub(crate) struct Ledger {
    pub host: Arc<Host>,
    pub members: Arc<dyn Members>,
    pub providers: Arc<Providers>,
    pub charter: Charter,
    pub archive: Archive,
    pub state: watch::Sender<State>,
    pub circle: watch::Sender<Circle>,
    pub liars: Mutex<Liars>,
    pub witnesses: Mutex<Witnesses>,
    /// Whether groups that were mended may be readable and yet not on disk, as after a failed sync.
    pub has_doubts: AtomicBool,
    /// Why the last write to the notebook failed. It may have landed all the same.
    pub failed_commit: Mutex<Option<StoreError>>,
    pub usual_delay: UsualDelay,
    /// Held by whoever changes the files.
    pub writing: Arc<tokio::sync::Mutex<()>>,
    /// Wakes the task that follows.
    pub wake: Notify,
    /// Keeps the notebook's writes in order.
    saving: tokio::sync::Mutex<()>,
}

impl Ledger {
    pub fn new(
        library: &Library,
        charter: Charter,
        holdings: Option<Holdings>,
        horizon: Horizon,
        liars: Liars,
    ) -> Arc<Ledger> {
        Arc::new(Ledger {
            host: library.host.clone(),
            members: library.members.clone(),
            providers: library.providers.clone(),
            archive: Archive::new(library.files.clone(), charter),
            charter,
            state: watch::Sender::new(State {
                holdings,
                horizon,
                lately_damaged: 0..0,
                trouble: None,
                attempts: (0, 0),
                shrinking_to: None,
            }),
            circle: watch::Sender::default(),
            liars: liars.into(),
            witnesses: Mutex::default(),
            has_doubts: AtomicBool::new(false),
            failed_commit: Mutex::default(),
            usual_delay: UsualDelay::default(),
            writing: Arc::default(),
            wake: Notify::new(),
            saving: tokio::sync::Mutex::default(),
        })
    }

    pub fn compute(&self) -> &dyn Compute {
        &*self.host.compute
    }

    pub fn holdings(&self) -> Option<Holdings> {
        self.state.borrow().holdings.clone()
    }

    pub fn followed(&self) -> Result<Holdings> {
        let refusal = || format!("this node does not follow the ledger {}; see `skep ledger follow`", self.charter.id);
        self.holdings().ok_or_else(|| LedgerError::Refused(refusal()))
    }

    pub fn latest(&self) -> Head {
        self.state.borrow().horizon.latest
    }

    pub fn check_unforked(&self) -> Result<()> {
        self.state.borrow().horizon.fork_height.map_or(Ok(()), |height| Err(LedgerError::Forked { height }))
    }

    /// Makes a change durable, and only then visible: an owner that told of a head and then lost it would fork.
    ///
    /// It runs as a task of its own, so that the notebook and the memory agree even if the caller is dropped.
    pub async fn commit(self: &Arc<Self>, change: impl Fn(&mut State) + Send + Sync + 'static) -> Result<()> {
        self.finish(|ledger| async move {
            let _turn = ledger.saving.lock().await;
            let mut next = ledger.state.borrow().clone();
            change(&mut next);
            let value = next.holdings.map(|holdings| {
                let holdings = Some(holdings.encode(&next.horizon));
                let followed = Followed { charter: ledger.charter.encode().into(), holdings };
                [followed.encode_to_vec(), ledger.witnesses.lock().encode()].concat()
            });
            let note = Note { shelf: FOLLOWED, key: ledger.charter.id.as_bytes().into(), value };
            let outcome = ledger.host.notebook.write(vec![note]).await;
            *ledger.failed_commit.lock() = outcome.clone().err();
            outcome?;
            ledger.state.send_modify(&change);
            Ok(())
        })
        .await
    }

    /// Makes the notebook agree with the memory again. Until then it may name bytes that the memory does not, and those
    /// must be neither deleted nor written over.
    pub async fn resolve_failed_commit(self: &Arc<Self>) -> Result<()> {
        if self.failed_commit.lock().is_none() {
            return Ok(());
        }
        self.commit(|_| ()).await
    }

    /// After a failure, all that was written since the last sync must be written again.
    pub async fn sync(&self, holdings: &Holdings) -> Result<()> {
        Ok(self.archive.sync(holdings).await.inspect_err(|_| self.has_doubts.store(true, Ordering::Relaxed))?)
    }

    /// Syncs the files, and then commits `holdings` as what they contain. Damage that was found meanwhile stays noted.
    pub async fn commit_holdings(self: &Arc<Self>, holdings: Holdings) -> Result<()> {
        self.sync(&holdings).await?;
        self.commit(move |state| {
            let unsound = state.holdings.as_ref().map_or(0..0, |before| before.unsound.clone());
            state.holdings = Some(Holdings { unsound, ..holdings.clone() });
            if let Some(head) = holdings.reached.filter(|head| head.end.blocks > state.horizon.latest.end.blocks) {
                state.horizon.latest = head;
            }
        })
        .await
    }

    /// Runs `work` to its end even if the caller stops waiting.
    pub async fn finish<T: Send + 'static, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Ledger>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let work = work(self.clone());
        self.host.spawn(async move { drop(sender.send(work.await)) });
        receiver.await.unwrap_or(Err(LedgerError::Stopped))
    }

    /// Runs `work` whether or not the caller is looking, and until it is dropped. Work that is merely left unpolled may
    /// be holding a turn that others wait for.
    pub fn ahead<T: Send + 'static, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let task = self.host.spawn_owned(work);
        async { task.await.ok().flatten().unwrap_or(Err(LedgerError::Stopped)) }
    }

    /// Notes that this node's own part of some groups is damaged, for the follower's task to mend.
    pub fn note_damage(&self, groups: Range<u64>) {
        let is_news = self.state.send_if_modified(|state| {
            state.lately_damaged = hull(&state.lately_damaged, &groups);
            let Some(Holdings { unsound, .. }) = &mut state.holdings else { return false };
            std::mem::replace(unsound, hull(unsound, &groups)) != *unsound
        });
        // Mending reads the damage too, and must not cut its own pause short.
        if is_news {
            self.wake.notify_one();
        }
    }

    /// Compares a head with the history that is known here, and takes it as the latest if it is.
    pub async fn hear(self: &Arc<Self>, head: Head) {
        let (latest, checked) = (self.latest(), self.holdings().map(|holdings| holdings.checked));
        let ours = match (checked, head.end.blocks.checked_sub(1)) {
            (Some(checked), _) if checked.blocks == head.end.blocks => Some(checked.tip),
            (Some(checked), Some(last)) if last < checked.blocks => {
                self.archive.entry(last).await.map(|entry| entry.hash)
            }
            _ => (latest.end.blocks == head.end.blocks).then_some(latest.end.tip),
        };
        // The same blocks, appended again at another time, have the same hashes under other headers.
        let mut own_heads = self.holdings().and_then(|holdings| holdings.reached).into_iter().chain([latest]);
        let differs = own_heads.any(|own| own.end == head.end && own.tail_digest != head.tail_digest);
        if differs || ours.is_some_and(|tip| tip != head.end.tip) {
            self.note_fork(head.end.blocks.saturating_sub(1), Some(head)).await;
        } else if self.state.send_if_modified(|state| {
            let is_later = head.end.blocks > state.horizon.latest.end.blocks;
            state.horizon.latest = if is_later { head } else { state.horizon.latest };
            is_later
        }) {
            self.wake.notify_one();
        }
    }

    /// Records that the owner has signed two histories, which differ at or before block `index`.
    pub async fn note_fork(self: &Arc<Self>, index: u64, rival: Option<Head>) -> LedgerError {
        if let Err(known) = self.check_unforked() {
            return known;
        }
        let height = self.charter.first_height + index;
        tracing::warn!(ledger = %self.charter.id, height, "the ledger's owner has signed two histories");
        let change = move |state: &mut State| (state.horizon.fork_height, state.horizon.rival) = (Some(height), rival);
        self.state.send_modify(change);
        if let Err(error) = self.commit(change).await {
            tracing::warn!(%error, "cannot record the fork");
        }
        self.start_census();
        LedgerError::Forked { height }
    }
}
