//! What this node knows of the chain's end and has of the chain, in memory and in the notebook.
//!
//! The two are one value and one note, because they must change together: nobody may see a part that has reached a head
//! beyond the latest. Heads that were only heard of, and damage, show at once and are saved with the next commit.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use skep_host::Host;
use skep_host::world::{Note, Shelf, StoreError};
use skep_proto::ledger::{self as wire, Followed};
use tokio::sync::{Notify, watch};

use crate::chain::{Charter, Head, Heads, Retention, StoredPart};
use crate::followers::HeadCertainty;
use crate::tasks::run_to_end;
use crate::{LedgerError, Result};

/// The ledgers that this node follows, by id.
pub const FOLLOWED: Shelf = Shelf("ledgers");
/// How far the scrub of each has come.
pub(crate) const SCRUBS: Shelf = Shelf("ledger-scrubs");

/// The least range that has both.
pub(crate) fn covering(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b.clone(),
        (_, true) => a.clone(),
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}

#[derive(Clone)]
struct Values {
    /// `None` unless this node follows the ledger.
    stored: Option<StoredPart>,
    heads: Heads,
    /// What was found damaged since the last repair began.
    lately_damaged: Range<u64>,
    /// What it is about to shrink to, and already tells the others, so that two nodes cannot each count on the other.
    shrinking_to: Option<Retention>,
    attempts: Attempts,
}

/// Attempts to catch up.
#[derive(Clone, Default)]
struct Attempts {
    begun: u64,
    ended: u64,
    /// Why the last one failed.
    trouble: Option<LedgerError>,
}

pub(crate) struct State {
    host: Arc<Host>,
    charter: Charter,
    /// Its record of followers is a part of the same note.
    certainty: Arc<Mutex<HeadCertainty>>,
    values: watch::Sender<Values>,
    /// Why the last write to the notebook failed. It may have landed all the same.
    failed_commit: Mutex<Option<StoreError>>,
    /// Keeps the notebook's writes in order.
    saving: tokio::sync::Mutex<()>,
    work_to_do: Notify,
}

impl State {
    pub fn new(
        host: Arc<Host>,
        charter: Charter,
        certainty: Arc<Mutex<HeadCertainty>>,
        stored: Option<StoredPart>,
        heads: Heads,
    ) -> State {
        let values = Values { stored, heads, lately_damaged: 0..0, shrinking_to: None, attempts: Attempts::default() };
        let values = watch::Sender::new(values);
        let saving = tokio::sync::Mutex::default();
        State { host, charter, certainty, values, failed_commit: Mutex::default(), saving, work_to_do: Notify::new() }
    }

    pub fn stored(&self) -> Option<StoredPart> {
        self.values.borrow().stored.clone()
    }

    /// Like [`State::stored`], for work that only a follower can do.
    pub fn followed(&self) -> Result<StoredPart> {
        let refusal = || format!("this node does not follow the ledger {}; see `skep ledger follow`", self.charter.id);
        self.stored().ok_or_else(|| LedgerError::Refused(refusal()))
    }

    /// Both as of one moment.
    pub fn snapshot(&self) -> (Option<StoredPart>, Heads) {
        let values = self.values.borrow();
        (values.stored.clone(), values.heads)
    }

    pub fn latest(&self) -> Head {
        self.values.borrow().heads.latest
    }

    pub fn is_caught_up(&self) -> bool {
        let (stored, heads) = self.snapshot();
        stored.is_some_and(|stored| stored.has_reached(&heads.latest))
    }

    pub fn check_unforked(&self) -> Result<()> {
        self.values.borrow().heads.fork_height.map_or(Ok(()), |height| Err(LedgerError::Forked { height }))
    }

    /// What the others may count on.
    pub fn offered(&self) -> Option<wire::Holdings> {
        let Values { stored, heads, shrinking_to, .. } = self.values.borrow().clone();
        let offered = if let Some(retention) = shrinking_to { stored?.shrunk_to(retention) } else { stored };
        Some(offered?.encode(&heads))
    }

    pub fn set_shrinking_to(&self, retention: Option<Retention>) {
        self.values.send_modify(|values| values.shrinking_to = retention);
    }

    /// Takes `head` as the latest if it is.
    pub fn advance(&self, head: Head) {
        if self.values.send_if_modified(|values| values.heads.advance(head)) {
            self.wake();
        }
    }

    /// Notes that this node's own part of some groups is damaged, for the follower's task to repair.
    pub fn note_damage(&self, groups: Range<u64>) {
        let is_news = self.values.send_if_modified(|values| {
            values.lately_damaged = covering(&values.lately_damaged, &groups);
            let Some(StoredPart { damaged, .. }) = &mut values.stored else { return false };
            std::mem::replace(damaged, covering(damaged, &groups)) != *damaged
        });
        // A repair reads the damage too, and must not cut its own pause short.
        if is_news {
            self.wake();
        }
    }

    pub fn begin_repair(&self) {
        self.values.send_modify(|values| values.lately_damaged = 0..0);
    }

    pub fn begin_attempt(&self) {
        self.values.send_modify(|values| values.attempts.begun += 1);
    }

    pub fn end_attempt(&self, trouble: Option<LedgerError>) {
        self.values.send_modify(|Values { attempts, .. }| {
            attempts.ended = attempts.begun;
            attempts.trouble = trouble;
        });
    }

    /// Why the last attempt to catch up failed.
    pub fn trouble(&self) -> Option<LedgerError> {
        self.values.borrow().attempts.trouble.clone()
    }

    /// Wakes the follower's task.
    pub fn wake(&self) {
        self.work_to_do.notify_one();
    }

    pub async fn woken(&self) {
        self.work_to_do.notified().await;
    }

    pub async fn until_unfollowed(&self) {
        let _ = self.values.subscribe().wait_for(|values| values.stored.is_none()).await;
    }

    /// Returns once the head that is now the latest has been reached, or an attempt that began after this has failed.
    pub async fn until_caught_up(&self) -> Result<()> {
        let mut changes = self.values.subscribe();
        let blocks = self.latest().end.blocks;
        let attempts_before = changes.borrow().attempts.begun;
        self.wake();
        loop {
            let attempts = changes.borrow_and_update().attempts.clone();
            self.check_unforked()?;
            if self.followed()?.reached.is_some_and(|head| head.end.blocks >= blocks) {
                return Ok(());
            }
            if let Some(trouble) = attempts.trouble.filter(|_| attempts.ended > attempts_before) {
                return Err(trouble);
            }
            tokio::select! {
                biased;
                () = self.host.stopped() => return Err(LedgerError::Stopped),
                _ = changes.changed() => {}
            }
        }
    }

    /// Makes a change durable, and only then visible: an owner that told of a head and then lost it would fork.
    ///
    /// `change` is applied twice, to a copy and then to the values as they are after the write, so that what was heard
    /// meanwhile is kept. It runs as a task of its own, so that the notebook and the memory agree even if the caller is
    /// dropped.
    async fn commit(self: &Arc<Self>, change: impl Fn(&mut Values) + Send + Sync + 'static) -> Result<()> {
        let state = self.clone();
        run_to_end(&self.host, async move {
            let _turn = state.saving.lock().await;
            let mut next = state.values.borrow().clone();
            change(&mut next);
            let outcome = state.host.notebook.write(state.notes(&next)).await;
            *state.failed_commit.lock() = outcome.clone().err();
            outcome?;
            state.values.send_modify(&change);
            Ok(())
        })
        .await
    }

    fn notes(&self, values: &Values) -> Vec<Note> {
        let note = |shelf, value| Note { shelf, key: self.charter.id.as_bytes().into(), value };
        let Some(stored) = &values.stored else { return vec![note(FOLLOWED, None), note(SCRUBS, None)] };
        let followed = Followed { charter: self.charter.encode().into(), holdings: Some(stored.encode(&values.heads)) };
        vec![note(FOLLOWED, Some([followed.encode_to_vec(), self.certainty.lock().encode()].concat()))]
    }

    /// Writes the note as the memory has it.
    pub async fn save(self: &Arc<Self>) -> Result<()> {
        self.commit(|_| ()).await
    }

    pub fn failed_commit(&self) -> Option<StoreError> {
        self.failed_commit.lock().clone()
    }

    /// Makes the notebook agree with the memory again. Until then it may name bytes that the memory does not, and those
    /// must be neither deleted nor written over.
    pub async fn resolve_failed_commit(self: &Arc<Self>) -> Result<()> {
        if self.failed_commit().is_some() { self.save().await } else { Ok(()) }
    }

    /// The files must have been synced. Damage that was found meanwhile stays noted.
    pub(super) async fn commit_stored(self: &Arc<Self>, stored: StoredPart) -> Result<()> {
        self.commit(move |values| {
            let damaged = values.stored.as_ref().map_or(0..0, |before| before.damaged.clone());
            values.stored = Some(StoredPart { damaged, ..stored.clone() });
            stored.reached.inspect(|head| _ = values.heads.advance(*head));
        })
        .await
    }

    /// All is repaired and synced, but for `left` and what was found since [`State::begin_repair`].
    pub async fn commit_repair(self: &Arc<Self>, left: Range<u64>) -> Result<()> {
        self.commit(move |values| {
            if let Some(stored) = &mut values.stored {
                stored.damaged = covering(&left, &values.lately_damaged);
            }
        })
        .await
    }

    pub async fn commit_unfollowed(self: &Arc<Self>) -> Result<()> {
        self.commit(|values| values.stored = None).await
    }

    /// Unlike other changes this shows at once, and even if the write fails: no more blocks may be taken.
    pub async fn commit_fork(self: &Arc<Self>, height: u64, rival: Option<Head>) -> Result<()> {
        let fork_height = Some(height);
        let change = move |values: &mut Values| values.heads = Heads { fork_height, rival, ..values.heads };
        self.values.send_modify(change);
        self.commit(change).await
    }
}
