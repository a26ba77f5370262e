//! What a driver can do with ledgers.

use std::sync::Arc;

use skep_host::members::Platform;
use skep_host::world::{Files, StoreError};

use crate::charter::{Charter, LARGEST_COUNT};
use crate::error::Result;
use crate::holdings::{Holdings, Horizon, Keeping};
use crate::library::{Library, MOST_FOLLOWED};
use crate::names::sha256;
use crate::signed::{Head, Position};
use crate::state::Ledger;
use crate::{
    Appender, Block, BlockHash, BlockName, Blocks, Keep, Kind, LedgerError, LedgerId, LedgerStatus, Liar, Shape,
    Verified, follow, liars,
};

/// A peer's part in ledgers. It runs until the peer is shut down.
#[derive(Clone)]
pub struct Ledgers(Arc<Library>);

impl Ledgers {
    /// Resumes the ledgers that the peer followed, and starts answering requests about any.
    pub async fn start(peer: &Platform, files: Arc<dyn Files>) -> Result<Ledgers, StoreError> {
        let library = Arc::new(Library::load(peer, peer.host.disk.watch_files(files)).await?);
        peer.host.services.register(library.clone());
        library.resume();
        Ok(Ledgers(library))
    }

    /// Makes an empty log that this node owns and keeps whole.
    pub async fn create(&self, shape: Shape) -> Result<LedgerId> {
        let id = self.found(Kind::Log, shape, 0, self.0.host.random().into()).await?;
        // Its id is new, so no earlier self of this node has signed anything under it.
        self.0.open(id).await?.witnesses.lock().make_sure();
        Ok(id)
    }

    /// Makes a ledger of the Bitcoin blocks that follow `anchor`, the first of them at `first_height`. On one node the
    /// same arguments give the same ledger, so that a second import adds to the first.
    pub async fn create_bitcoin(&self, shape: Shape, anchor: BlockHash, first_height: u64) -> Result<LedgerId> {
        if first_height >= LARGEST_COUNT {
            return Err(LedgerError::Refused(format!("no chain starts at height {first_height}")));
        }
        self.found(Kind::Bitcoin, shape, first_height, anchor).await
    }

    fn refuse_if_light(&self) -> Result<()> {
        let refusal = "a light node can read a ledger but not keep one, as nobody can ask it; start it without --light";
        if self.0.host.settings.light { Err(LedgerError::Refused(refusal.into())) } else { Ok(()) }
    }

    async fn found(&self, kind: Kind, shape: Shape, first_height: u64, anchor: BlockHash) -> Result<LedgerId> {
        self.refuse_if_light()?;
        let key = &self.0.host.key;
        let charter = Charter::new(kind, shape, first_height, key.public(), anchor);
        let latest = Head::sign(&charter, key, Position::start(&charter), sha256(&[]));
        let ledger = self.0.add(charter, None, Horizon { latest, fork_height: None, rival: None }).await?;
        if ledger.holdings().is_none() {
            self.follow(charter.id, Keep::Full).await?;
            self.caught_up(charter.id).await?;
        }
        Ok(charter.id)
    }

    /// Waits for the right to add blocks to a ledger that this node owns.
    pub async fn appender(&self, id: LedgerId) -> Result<Appender> {
        let ledger = self.0.open(id).await?;
        ledger.learn_own_head().await?;
        let is_whole = ledger.holdings().is_some_and(|holdings| holdings.keeping.newest == Keep::Full);
        if is_whole && !ledger.state.borrow().is_caught_up() {
            self.caught_up(id).await?;
        }
        Appender::open(ledger).await
    }

    /// Lets the owner append without hearing from the followers that are silent, and forgets them. If this node was put
    /// back to an old copy and one of them has a later block, the next append forks the ledger.
    pub async fn unlock(&self, id: LedgerId) -> Result<()> {
        self.0.open(id).await?.unlock().await
    }

    /// Call this before the peer shuts down. It notes which ledgers end where their owner thinks, so that after the next
    /// start it need not hear from every follower.
    pub async fn close(&self) {
        if let Err(error) = self.0.note_clean_stop().await {
            tracing::warn!(%error, "cannot note that the ledgers were closed");
        }
    }

    /// Starts following, in the background and across restarts. If the node follows the ledger already and keeps less,
    /// this goes through the chain again before it returns.
    pub async fn follow(&self, id: LedgerId, keep: Keep) -> Result<()> {
        self.refuse_if_light()?;
        let ledger = self.0.open(id).await?;
        check_keep(&ledger, keep, 1)?;
        if ledger.holdings().is_some_and(|holdings| holdings.keeping == Keeping::all(keep)) {
            return Ok(());
        }
        let is_crowded = self.0.followed().len() >= MOST_FOLLOWED;
        let begin = |ledger: Arc<Ledger>| async move {
            let _writing = ledger.writing.lock().await;
            match ledger.holdings() {
                Some(before) if before.keeping.newest > keep => Err(LedgerError::Refused(
                    "this node keeps more than that already; `skep ledger shrink` lowers it".into(),
                )),
                Some(before) => ledger.convert(before, Keeping::all(keep)).await,
                None if is_crowded => {
                    Err(LedgerError::Refused(format!("a node follows at most {MOST_FOLLOWED} ledgers")))
                }
                None => {
                    ledger.archive.sweep(None).await?;
                    ledger.commit_holdings(Holdings::new(&ledger.charter, keep)).await?;
                    ledger.search().await;
                    ledger.host.spawn(follow::run(ledger.clone()));
                    Ok(())
                }
            }
        };
        ledger.finish(begin).await
    }

    /// Returns once this node has checked every block that any follower knows of, or has failed to. It keeps trying.
    pub async fn caught_up(&self, id: LedgerId) -> Result<()> {
        let ledger = self.0.open(id).await?;
        ledger.census().await;
        let (mut states, blocks) = (ledger.state.subscribe(), ledger.latest().end.blocks);
        let attempts_before = states.borrow().attempts.0;
        ledger.wake.notify_one();
        loop {
            let state = states.borrow_and_update().clone();
            ledger.check_unforked()?;
            if ledger.followed()?.reached.is_some_and(|head| head.end.blocks >= blocks) {
                return Ok(());
            }
            if let Some(trouble) = state.trouble.filter(|_| state.attempts.1 > attempts_before) {
                return Err(trouble);
            }
            tokio::select! {
                biased;
                () = ledger.host.stopped() => return Err(LedgerError::Stopped),
                _ = states.changed() => {}
            }
        }
    }

    /// Reads a block of any ledger in the network.
    pub async fn get(&self, id: LedgerId, name: BlockName) -> Result<Block> {
        self.0.open(id).await?.get(name).await
    }

    /// Reads and checks the whole chain. It asks every follower for its fragments, and so finds every liar.
    pub async fn verify(&self, id: LedgerId, mut progress: impl FnMut(&Verified) + Send) -> Result<Verified> {
        self.0.open(id).await?.verify(&mut progress).await
    }

    /// Keeps at most `fragments` of each of these blocks, and returns the bytes freed. With none of any, the node stops
    /// following. Unless forced, it refuses to leave a block unrecoverable.
    pub async fn shrink(&self, id: LedgerId, fragments: usize, blocks: Blocks, force: bool) -> Result<u64> {
        let ledger = self.0.open(id).await?;
        check_keep(&ledger, Keep::Fragments(fragments), 0)?;
        let shrink = |ledger: Arc<Ledger>| async move {
            let before = ledger.archive.disk_bytes().await?;
            ledger.shrink(fragments, blocks, force).await?;
            Ok(before.saturating_sub(ledger.archive.disk_bytes().await?))
        };
        ledger.finish(shrink).await
    }

    /// Asks every follower what it has.
    pub async fn status(&self, id: LedgerId) -> Result<LedgerStatus> {
        let ledger = self.0.open(id).await?;
        Ok(ledger.status(Some(ledger.reach().await)).await)
    }

    /// The ledgers that this node follows, without asking anyone.
    pub async fn list(&self) -> Result<Vec<LedgerStatus>> {
        let mut statuses = Vec::new();
        for ledger in self.0.followed() {
            statuses.push(ledger.status(None).await);
        }
        Ok(statuses)
    }

    /// The followed ledgers of which some block could not be had without this node.
    pub async fn depending_on_this_node(&self) -> Vec<LedgerId> {
        let mut ids = Vec::new();
        for ledger in self.0.followed() {
            if let Some(holdings) = ledger.holdings()
                && ledger.check_spared(&holdings, None).await.is_err()
            {
                ids.push(ledger.charter.id);
            }
        }
        ids
    }

    /// Checks another node's [`Liar::evidence`] against the true group, and shuns the liar if it holds.
    pub async fn check_evidence(&self, evidence: &str) -> Result<(LedgerId, Liar)> {
        let (id, statement) = liars::read_evidence(&self.0.host, evidence)?;
        Ok((id, self.0.open(id).await?.try_statement(statement).await?))
    }
}

fn check_keep(ledger: &Ledger, keep: Keep, least: usize) -> Result<()> {
    let k = ledger.charter.shape.k();
    match keep {
        Keep::Fragments(rows) if !(least..=k).contains(&rows) => Err(LedgerError::Refused(format!(
            "cannot keep {rows} fragments: it must be from {least} to the ledger's k, which is {k}"
        ))),
        _ => Ok(()),
    }
}
