//! What a driver can do with ledgers.

use std::sync::Arc;

use skep_host::Host;
use skep_host::members::Platform;
use skep_host::world::{Files, StoreError};

use super::registry::{MOST_FOLLOWED, Registry};
use super::serve::Server;
use super::status::{reach, status};
use crate::chain::{Charter, Head, Heads, LARGEST_COUNT, Position, Retention, StoredPart};
use crate::followers::read_evidence;
use crate::tasks::run_to_end;
use crate::{
    Appender, Block, BlockHash, BlockName, Blocks, Keep, Kind, Ledger, LedgerError, LedgerId, LedgerStatus, Liar,
    Result, Shape, Verified, fetch, gossip, sha256, update,
};

/// A peer's part in ledgers. It runs until the peer is shut down.
#[derive(Clone)]
pub struct Ledgers {
    host: Arc<Host>,
    registry: Arc<Registry>,
}

impl Ledgers {
    /// Resumes the ledgers that the peer followed, and starts answering requests about any.
    pub async fn start(peer: &Platform, files: Arc<dyn Files>) -> Result<Ledgers, StoreError> {
        let host = peer.host.clone();
        let registry = Arc::new(Registry::load(peer, host.disk.watch_files(files)).await?);
        host.register(Arc::new(Server::new(registry.clone())));
        registry.followed().into_iter().for_each(|ledger| host.spawn(update::run_follower(ledger)));
        Ok(Ledgers { host, registry })
    }

    /// Makes an empty log that this node owns and keeps whole.
    pub async fn create(&self, shape: Shape) -> Result<LedgerId> {
        let id = self.create_owned(Kind::Log, shape, 0, self.host.random().into()).await?;
        // Its id is new, so no earlier self of this node has signed anything under it.
        self.registry.open(id).await?.certainty.lock().make_sure(&[]);
        Ok(id)
    }

    /// Makes a ledger of the Bitcoin blocks that follow `anchor`, the first of them at `first_height`. On one node the
    /// same arguments give the same ledger, so that a second import adds to the first.
    pub async fn create_bitcoin(&self, shape: Shape, anchor: BlockHash, first_height: u64) -> Result<LedgerId> {
        if first_height >= LARGEST_COUNT {
            return Err(LedgerError::Refused(format!("no chain starts at height {first_height}")));
        }
        self.create_owned(Kind::Bitcoin, shape, first_height, anchor).await
    }

    fn refuse_if_light(&self) -> Result<()> {
        let refusal = "a light node can read a ledger but not keep one, as nobody can ask it; start it without --light";
        if self.host.settings.light { Err(LedgerError::Refused(refusal.into())) } else { Ok(()) }
    }

    async fn create_owned(&self, kind: Kind, shape: Shape, first_height: u64, anchor: BlockHash) -> Result<LedgerId> {
        self.refuse_if_light()?;
        let key = &self.host.key;
        let charter = Charter::new(kind, shape, first_height, key.public(), anchor);
        let latest = Head::sign(&charter, key, Position::start(&charter), sha256(&[]));
        let ledger = self.registry.add(charter, None, Heads::new(latest)).await?;
        if ledger.state.stored().is_none() {
            self.follow(charter.id, Keep::Full).await?;
            self.caught_up(charter.id).await?;
        }
        Ok(charter.id)
    }

    /// Waits for the right to add blocks to a ledger that this node owns.
    pub async fn appender(&self, id: LedgerId) -> Result<Appender> {
        let ledger = self.registry.open(id).await?;
        update::learn_own_head(&ledger).await?;
        let is_whole = ledger.state.stored().is_some_and(|stored| stored.is_full_copy());
        if is_whole && !ledger.state.is_caught_up() {
            self.caught_up(id).await?;
        }
        Appender::open(ledger).await
    }

    /// Lets the owner append without hearing from the followers that are silent, and forgets them. If this node was put
    /// back to an old copy and one of them has a later block, the next append forks the ledger.
    pub async fn unlock(&self, id: LedgerId) -> Result<()> {
        update::unlock(&self.registry.open(id).await?).await
    }

    /// Call this before the peer shuts down. It notes which ledgers end where their owner thinks, so that after the next
    /// start it need not hear from every follower.
    pub async fn close(&self) {
        let caught_up = self.registry.followed().into_iter().filter(|ledger| ledger.state.is_caught_up());
        let notes: Vec<_> = caught_up.filter_map(|it| it.certainty.lock().clean_stop_note(&it.charter.id)).collect();
        if !notes.is_empty()
            && let Err(error) = self.host.notebook.write(notes).await
        {
            tracing::warn!(%error, "cannot note that the ledgers were closed");
        }
    }

    /// Starts following, in the background and across restarts. If the node follows the ledger already and keeps less,
    /// this goes through the chain again before it returns.
    pub async fn follow(&self, id: LedgerId, keep: Keep) -> Result<()> {
        self.refuse_if_light()?;
        let ledger = self.registry.open(id).await?;
        check_keep(&ledger, keep, 1)?;
        if ledger.state.stored().is_some_and(|stored| stored.retention == Retention::all(keep)) {
            return Ok(());
        }
        let is_crowded = self.registry.followed().len() >= MOST_FOLLOWED;
        run_to_end(&self.host, start_or_raise(ledger, keep, is_crowded)).await
    }

    /// Returns once this node has checked every block that any follower knows of, or has failed to. It keeps trying.
    pub async fn caught_up(&self, id: LedgerId) -> Result<()> {
        let ledger = self.registry.open(id).await?;
        gossip::poll(&ledger).await;
        ledger.state.until_caught_up().await
    }

    /// Reads a block of any ledger in the network.
    pub async fn get(&self, id: LedgerId, name: BlockName) -> Result<Block> {
        fetch::block(&self.registry.open(id).await?, name).await
    }

    /// Reads and checks the whole chain. It asks every follower for its fragments, and so finds every liar.
    pub async fn verify(&self, id: LedgerId, mut progress: impl FnMut(&Verified) + Send) -> Result<Verified> {
        fetch::verify(&self.registry.open(id).await?, &mut progress).await
    }

    /// Keeps at most `fragments` of each of these blocks, and returns the bytes freed. With none of any, the node stops
    /// following. Unless forced, it refuses to leave a block unrecoverable.
    pub async fn shrink(&self, id: LedgerId, fragments: usize, blocks: Blocks, force: bool) -> Result<u64> {
        let ledger = self.registry.open(id).await?;
        check_keep(&ledger, Keep::Fragments(fragments), 0)?;
        let shrink = async move {
            let before = ledger.files.disk_bytes().await?;
            update::shrink(&ledger, fragments, blocks, force).await?;
            Ok(before.saturating_sub(ledger.files.disk_bytes().await?))
        };
        run_to_end(&self.host, shrink).await
    }

    /// Asks every follower what it has.
    pub async fn status(&self, id: LedgerId) -> Result<LedgerStatus> {
        let ledger = self.registry.open(id).await?;
        Ok(status(&ledger, Some(reach(&ledger).await)).await)
    }

    /// The ledgers that this node follows, without asking anyone.
    pub async fn list(&self) -> Result<Vec<LedgerStatus>> {
        let mut statuses = Vec::new();
        for ledger in self.registry.followed() {
            statuses.push(status(&ledger, None).await);
        }
        Ok(statuses)
    }

    /// The followed ledgers of which some block could not be had without this node.
    pub async fn depending_on_this_node(&self) -> Vec<LedgerId> {
        let mut ids = Vec::new();
        for ledger in self.registry.followed() {
            if let Some(stored) = ledger.state.stored()
                && update::check_others_suffice(&ledger, &stored, None).await.is_err()
            {
                ids.push(ledger.charter.id);
            }
        }
        ids
    }

    /// Checks another node's [`Liar::evidence`] against the true group, and shuns the liar if it holds.
    pub async fn check_evidence(&self, evidence: &str) -> Result<(LedgerId, Liar)> {
        let (id, statement) = read_evidence(&self.host, evidence)?;
        Ok((id, fetch::check_statement(&self.registry.open(id).await?, statement).await?))
    }
}

async fn start_or_raise(ledger: Arc<Ledger>, keep: Keep, is_crowded: bool) -> Result<()> {
    let _writing = ledger.files.lock().await;
    match ledger.state.stored() {
        Some(before) if before.retention.newest() > keep => {
            Err(LedgerError::Refused("this node keeps more than that already; `skep ledger shrink` lowers it".into()))
        }
        Some(before) => update::recode(&ledger, StoredPart { retention: Retention::all(keep), ..before }).await,
        None if is_crowded => Err(LedgerError::Refused(format!("a node follows at most {MOST_FOLLOWED} ledgers"))),
        None => {
            // Files that no note names may be of another history.
            ledger.files.trim_to(None).await?;
            ledger.storage.commit(StoredPart::new(&ledger.charter, keep)).await?;
            gossip::search(&ledger).await;
            ledger.host.spawn(update::run_follower(ledger.clone()));
            Ok(())
        }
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
