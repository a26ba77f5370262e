//! Files that can be read and may yet never reach the disk: those that a failed sync covered, and those that an earlier
//! run left unclaimed. Each is checked and written again before it counts.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::drive::content::{Generation, Hash, PIECES};
use crate::drive::error::{DriveError, Result};
use crate::drive::inventory::Holding;
use crate::drive::state::{Shared, State};
use crate::drive::storage::Storage;
use crate::drive::tree::{Body, ItemId, Tree, text};

/// Changes that were taken back because the disk lost their content.
#[derive(Default)]
struct Losses {
    count: u64,
    reported: u64,
    last_path: String,
}

pub struct Rewriter {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    losses: Mutex<Losses>,
}

impl Rewriter {
    pub fn new(shared: &Arc<Shared>, storage: &Arc<Storage>) -> Rewriter {
        Rewriter { shared: shared.clone(), storage: storage.clone(), losses: Mutex::default() }
    }

    pub async fn rewrite_doubtful(&self) -> Result<()> {
        let next = || self.shared.lock().pending.next_doubtful();
        while let Some((generation, gain)) = next() {
            let _turn = self.storage.turn(&generation.hash).await;
            let is_lost = gain.is_whole && !self.rewrite_whole(generation).await?;
            let rows = if gain.rows > 0 { self.rewrite_rows(generation).await } else { 0 };
            let state = &mut *self.shared.lock();
            state.pending.note_rewritten(generation, Holding { rows, is_whole: !is_lost });
            if is_lost && !state.inventory.is_enough(state.peers.all_keys(), &generation.hash) {
                self.take_back(state, generation.hash);
            }
        }
        Ok(())
    }

    /// Returns whether it was still there. This may be a user's only copy, so a disk that fails is tried again later.
    async fn rewrite_whole(&self, generation: Generation) -> Result<bool> {
        let files = self.storage.files();
        let mut found = files.whole(&generation).await;
        if found.is_err() {
            self.storage.health().probe().await?;
            found = files.whole(&generation).await;
        }
        let Ok(Some(bytes)) = found else {
            self.storage.set_whole_aside(generation.hash);
            return Ok(false);
        };
        files.renew_whole(&generation, bytes).await?;
        self.shared.lock().inventory.add_whole_file(generation.hash);
        Ok(true)
    }

    /// Returns how many are on disk for certain. The rest can be fetched again, so a failure holds nothing up.
    async fn rewrite_rows(&self, generation: Generation) -> usize {
        let files = self.storage.files();
        let rows = files.rows(&generation, 0..PIECES - 1).await;
        let claimed = self.shared.lock().inventory.own(&generation.hash).rows;
        if rows.len() <= claimed {
            return rows.len();
        }
        let Err(error) = files.renew_rows(&generation, &rows.concat()).await else { return rows.len() };
        self.storage.health().note_failure(&error.into());
        let left = files.rows(&generation, 0..claimed).await.len();
        let state = &mut *self.shared.lock();
        state.doubt_unsynced();
        state.damage.set_aside(generation.hash);
        if left < claimed {
            self.storage.set_rows_aside(state, generation.hash, left);
        }
        0
    }

    /// Puts each file whose new content needs a lost generation back as it was at the last flush. Otherwise a version
    /// that nobody can read would replace a good one on every device.
    fn take_back(&self, state: &mut State, hash: Hash) {
        for record in state.tree.unsaved() {
            let published = state.tree.published();
            let needs_it = |body: &&Body| body.content.generations().any(|generation| generation.hash == hash);
            // Nothing but this device's memory knows of it.
            let is_unpublished = |body: &&Body| {
                !published.seen().covers(body.dot) && !state.peers.iter().any(|peer| peer.seen().covers(body.dot))
            };
            let bodies = record.bodies.iter().chain(record.past.iter().map(|past| &past.body));
            let lost: BTreeSet<_> = bodies.filter(needs_it).filter(is_unpublished).map(|body| body.dot).collect();
            if lost.is_empty() {
                continue;
            }
            if record.bodies.iter().any(|body| lost.contains(&body.dot)) {
                self.note_loss(&state.tree, record.id);
            }
            let earlier = published.get(record.id).and_then(|record| record.body().cloned());
            self.shared.edit(state, &[], |editor| editor.take_back(record.id, &lost, earlier));
        }
    }

    fn note_loss(&self, tree: &Tree, id: ItemId) {
        let path = tree.place(id).and_then(|place| tree.path(place)).unwrap_or_default();
        let mut losses = self.losses.lock();
        losses.count += 1;
        losses.last_path = format!("/{}", text(&path));
        tracing::error!(path = ?losses.last_path, "the disk lost a file's new content before it was synced");
    }

    /// Runs `flush`, and then fails if a change has been lost of which nobody had been told when it began.
    pub async fn report_losses(&self, flush: impl Future<Output = Result<()>>) -> Result<()> {
        let reported = self.losses.lock().reported;
        flush.await?;
        let mut losses = self.losses.lock();
        if losses.count == reported {
            return Ok(());
        }
        losses.reported = losses.count;
        let path = &losses.last_path;
        let cause = format!("it lost what was last written to {path:?}, which is as it was before; write it again");
        Err(DriveError::Disk(cause))
    }
}
