//! One ledger that every node follows: the blocks that its owner has acknowledged, and whether they hold.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_protocol::ledger::{BlockName, Keep, LedgerError, LedgerId, LedgerStatus, Ledgers, Shape};
use skep_protocol::world::Files;
use tokio::time::sleep;

use super::Subject;
use super::budget::FOLLOWERS_LOST;
use super::history::History;
use super::machines::Machines;
use crate::checked::{Checked, ensure};
use crate::falsify_fragments;
use crate::random::seeded_bytes;

/// It is none of the drive's devices, so that neither limit on losses stands in the way of the other.
pub(super) const OWNER: usize = 4;
const K: usize = 4;
const GROUP_BYTES: u64 = 2000;
/// Two followers have the chain between them, with fragments to spare for those that turn out dependent.
const ROWS: usize = 3;

pub(super) struct Ledger {
    history: History,
    id: LedgerId,
    shape: Shape,
    /// By height.
    blocks: RefCell<BTreeMap<u64, Bytes>>,
    appends: Cell<u64>,
    /// How many of the appends, failed ones too, have left nothing that only the owner has.
    replicated: Cell<u64>,
    liars: RefCell<BTreeSet<usize>>,
}

pub(super) fn draw_block(rng: &mut ChaCha8Rng) -> Bytes {
    seeded_bytes(rng.random(), rng.random_range(0..3 * GROUP_BYTES as usize / 2))
}

impl Ledger {
    pub async fn create(machines: &Machines, history: History) -> Result<Ledger, LedgerError> {
        let shape = Shape::new(K, GROUP_BYTES)?;
        let id = machines.cluster.ledgers(OWNER).create(shape).await?;
        for node in machines.nodes().filter(|node| *node != OWNER) {
            machines.cluster.ledgers(node).follow(id, Keep::Fragments(ROWS)).await?;
        }
        Ok(Ledger {
            history,
            id,
            shape,
            blocks: RefCell::default(),
            appends: Cell::new(0),
            replicated: Cell::new(0),
            liars: RefCell::default(),
        })
    }

    /// A new block is promised to be on the owner's disk only, until a status says more.
    pub fn can_lose(&self, node: usize) -> bool {
        node != OWNER || self.replicated.get() == self.appends.get()
    }

    pub fn healed(&self) {
        self.replicated.set(self.appends.get());
    }

    /// Begins an append on the owner, or a read on another running node.
    pub fn launch(self: &Rc<Self>, machines: &mut Machines, node: usize, rng: &mut ChaCha8Rng) {
        let ledgers = machines.cluster.ledgers(node).clone();
        if node == OWNER {
            return machines.launch(node, self.append(ledgers, draw_block(rng)));
        }
        let ledger = self.clone();
        let height = rng.random_range(0..=self.appends.get());
        machines.launch(node, async move {
            if ledger.read(&ledgers, height).await.is_ok() {
                ledger.history.acknowledge("ledger-get", format!("block {height} on node {node}"));
            }
        });
    }

    pub fn append(self: &Rc<Self>, owner: Ledgers, block: Bytes) -> impl Future<Output = ()> + use<> {
        let ledger = self.clone();
        let number = self.appends.get() + 1;
        self.appends.set(number);
        async move {
            ledger.history.note(format!("append {number} begins, of {} bytes", block.len()));
            match ledger.commit(&owner, block).await {
                Ok(height) => ledger.history.acknowledge("ledger-append", format!("{number}, as block {height}")),
                Err(error) => return ledger.history.note(format!("append {number} fails: {error}")),
            }
            sleep(Duration::from_millis(500)).await;
            let reach = owner.status(ledger.id).await.ok().and_then(|status| status.reach);
            if reach.is_some_and(|reach| reach.recoverable && reach.survives_followers >= FOLLOWERS_LOST) {
                ledger.replicated.set(ledger.replicated.get().max(number));
                ledger.history.acknowledge("ledger-safe", format!("up to append {number}"));
            }
        }
    }

    async fn commit(&self, owner: &Ledgers, block: Bytes) -> Result<u64, LedgerError> {
        let mut appender = owner.appender(self.id).await?;
        let height = appender.append(stream::iter([Ok(block.clone())])).await?.height;
        appender.commit().await?;
        if self.blocks.borrow_mut().insert(height, block).is_some() {
            self.history.violate(Subject::Ledger, format!("two blocks were acknowledged at height {height}"));
        }
        Ok(height)
    }

    async fn read(&self, ledgers: &Ledgers, height: u64) -> Result<(), LedgerError> {
        let expected = self.blocks.borrow().get(&height).cloned();
        let parts: Vec<Bytes> = ledgers.get(self.id, BlockName::Height(height)).await?.bytes.try_collect().await?;
        if expected.is_some_and(|expected| expected != parts.concat()) {
            self.history.violate(Subject::Ledger, format!("block {height} reads back changed"));
        }
        Ok(())
    }

    /// Alters a follower's first row of fragments so that it signs and serves them.
    pub async fn make_lie(&self, machines: &Machines, node: usize) {
        let files = machines.cluster.files(node);
        let name = format!("ledgers/{}/fragment-0", self.id);
        let Ok(row) = files.read(&name, 0, usize::MAX).await else { return };
        let mut row = row.to_vec();
        falsify_fragments(&mut row, 0, self.shape.fragment_bytes());
        self.liars.borrow_mut().insert(node);
        let _ = files.write(&name, 0, row.into()).await;
    }

    /// Whether every node has checked the same chain, with every acknowledged block, and blames no honest follower.
    pub async fn converged(&self, machines: &Machines) -> Checked {
        let acknowledged = self.blocks.borrow().keys().next_back().copied();
        let mut heads = BTreeSet::new();
        for node in machines.nodes() {
            let statuses = machines.cluster.ledgers(node).list().await;
            let status = statuses.map_err(|error| format!("node {node} has no status: {error}"))?.pop();
            let LedgerStatus { height, tip, caught_up, fork_height, trouble, liars, .. } =
                status.ok_or_else(|| format!("node {node} no longer follows"))?;
            ensure(fork_height.is_none(), || format!("node {node} has seen a fork at {fork_height:?}"))?;
            ensure(caught_up, || format!("node {node} has not caught up, at {height:?}: {trouble:?}"))?;
            ensure(height >= acknowledged, || format!("node {node} ends at {height:?}, before {acknowledged:?}"))?;
            let is_named = |other: &usize| liars.iter().any(|liar| liar.overlay == machines.cluster.overlay(*other));
            let falsely_accused = machines.nodes().filter(is_named).find(|other| !self.liars.borrow().contains(other));
            ensure(falsely_accused.is_none(), || {
                format!("node {node} calls the honest node {falsely_accused:?} a liar")
            })?;
            heads.insert(format!("{height:?} {tip:?}"));
        }
        ensure(heads.len() == 1, || format!("the heads differ: {heads:?}"))
    }

    pub async fn read_back(&self, reader: &Ledgers) -> Checked {
        let heights: Vec<u64> = self.blocks.borrow().keys().copied().collect();
        for height in heights {
            self.read(reader, height).await.map_err(|error| format!("block {height} cannot be read: {error}"))?;
        }
        reader.verify(self.id, |_| ()).await.map(drop).map_err(|error| format!("it does not verify: {error}"))
    }
}
