//! What the nodes have acknowledged of uploads and removals, and whether that holds.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Address, Reference};
use skep_protocol::backup::note_addresses;
use skep_protocol::world::{Store, StoreError};
use skep_protocol::{Holding, LeaseId, Peer, Prefix, RemoveError, Stage, State};

use super::Subject;
use super::budget::LossBudget;
use super::history::History;
use super::machines::Machines;
use super::upload::Upload;
use crate::checked::{Checked, ensure};
use crate::sim::Disk;

/// More than a seed ever uploads.
const LISTED: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum UploadState {
    /// Deferred, and so far only on its uploader's disk.
    Pending,
    Safe,
    /// Its removal was asked for, and not acknowledged.
    Removing,
    Removed,
}

struct Stored {
    number: usize,
    uploader: usize,
    upload: Upload,
    reference: Reference,
    state: Cell<UploadState>,
}

impl Stored {
    fn is_kept(&self) -> bool {
        matches!(self.state.get(), UploadState::Pending | UploadState::Safe)
    }

    fn name(&self) -> String {
        format!("upload {} of node {}", self.number, self.uploader)
    }
}

pub(super) struct Uploads {
    history: History,
    budget: Rc<LossBudget>,
    disks: Vec<Arc<Disk>>,
    copies: usize,
    begun: Cell<usize>,
    stored: RefCell<Vec<Rc<Stored>>>,
}

async fn listed(peer: &Peer) -> Result<BTreeSet<Address>, StoreError> {
    Ok(peer.uploads(None, LISTED).await?.iter().map(|entry| entry.reference.address).collect())
}

impl Uploads {
    pub fn new(machines: &Machines, history: History, budget: Rc<LossBudget>) -> Uploads {
        let disks = machines.nodes().map(|node| machines.cluster.disk(node).clone()).collect();
        Uploads { history, budget, disks, copies: machines.copies(), begun: Cell::new(0), stored: RefCell::default() }
    }

    fn select(&self, wanted: impl Fn(&Stored) -> bool) -> Vec<Rc<Stored>> {
        self.stored.borrow().iter().filter(|stored| wanted(stored)).cloned().collect()
    }

    fn sound_copies(&self, address: &Address) -> usize {
        self.disks.iter().filter(|disk| disk.store().has_sound_copy(address)).count()
    }

    /// Begins some operation on a running node.
    pub fn launch(self: &Rc<Self>, machines: &mut Machines, node: usize, rng: &mut ChaCha8Rng) {
        let peer = machines.cluster.peer(node).clone();
        let own = self.select(|stored| stored.is_kept() && stored.uploader == node).choose(rng).cloned();
        let any = self.select(|stored| stored.state.get() == UploadState::Safe).choose(rng).cloned();
        // Of ten operations, three are removals, one each a listing, a read and a check, and the rest puts.
        match (rng.random_range(0..10), own, any) {
            (0..3, Some(own), _) => machines.launch(node, self.clone().remove(peer, own)),
            (3, Some(_), _) => machines.launch(node, self.clone().list(peer, node)),
            (4, _, Some(any)) => machines.launch(node, self.clone().read(peer, any)),
            (5, _, Some(any)) if any.upload.is_tree() => machines.launch(node, self.clone().check(peer, any)),
            _ => machines.launch(node, self.clone().put(peer, node, Upload::draw(rng))),
        }
    }

    pub async fn put(self: Rc<Self>, peer: Peer, uploader: usize, upload: Upload) {
        let number = self.begun.replace(self.begun.get() + 1);
        self.history.note(format!("node {uploader} begins upload {number}: {}", upload.describe()));
        let uploaded = match upload.put(&peer).await {
            Ok(uploaded) => uploaded,
            Err(error) => return self.history.note(format!("upload {number} fails: {error}")),
        };
        let state = Cell::new(if uploaded.pending { UploadState::Pending } else { UploadState::Safe });
        let stored = Stored { number, uploader, upload, reference: uploaded.reference, state };
        let root = stored.reference.address;
        self.history.acknowledge("put", format!("{}, {root}, with {} copies", stored.name(), uploaded.copies));
        self.check_copies(&stored, if uploaded.pending { 1 } else { self.copies }, "its acknowledgement");
        self.stored.borrow_mut().push(Rc::new(stored));
    }

    /// A node that has lost chunks may have had the root when it was asked.
    fn check_copies(&self, stored: &Stored, claimed: usize, claim: &str) {
        let sound = self.sound_copies(&stored.reference.address);
        if stored.is_kept() && sound + self.budget.chunks.count() < claimed {
            let message = format!("{} has {sound} copies of its root, and {claim} means {claimed}", stored.name());
            self.history.violate(Subject::Uploads, message);
        }
    }

    async fn remove(self: Rc<Self>, peer: Peer, stored: Rc<Stored>) {
        stored.state.set(UploadState::Removing);
        self.history.note(format!("{} is to be removed", stored.name()));
        match peer.remove(stored.reference.address).await {
            Ok(_) => {
                stored.state.set(UploadState::Removed);
                self.history.acknowledge("rm", stored.name());
            }
            Err(error) => self.history.note(format!("the removal of {} fails: {error}", stored.name())),
        }
    }

    async fn list(self: Rc<Self>, peer: Peer, node: usize) {
        let expected = self.select(|stored| stored.uploader == node);
        let Ok(listed) = listed(&peer).await else { return };
        self.history.acknowledge("ls", format!("on node {node}"));
        let is_missing = |stored: &&Rc<Stored>| stored.is_kept() && !listed.contains(&stored.reference.address);
        if let Some(missing) = expected.iter().find(is_missing).filter(|_| !self.budget.notebooks.is_recent(node)) {
            self.history.violate(Subject::Uploads, format!("{} has dropped out of the list", missing.name()));
        }
    }

    async fn read(self: Rc<Self>, peer: Peer, stored: Rc<Stored>) {
        match stored.upload.reads_the_same(&peer, stored.reference).await {
            Ok(true) => self.history.acknowledge("get", stored.name()),
            Ok(false) => self.history.violate(Subject::Uploads, format!("{} reads back changed", stored.name())),
            Err(error) => self.history.note(format!("a read of {} fails: {error}", stored.name())),
        }
    }

    async fn check(self: Rc<Self>, peer: Peer, stored: Rc<Stored>) {
        let Ok(health) = peer.check(stored.reference, false).await else { return };
        self.history.acknowledge("check", format!("{}: {:?}", stored.name(), health.state));
        if health.state == State::Healthy {
            self.check_copies(&stored, self.copies, "the verdict healthy");
        }
        if health.recoverable && stored.upload.has_no_replicas() {
            // Copies beyond the required ones may have been dropped since.
            self.check_copies(&stored, self.copies.min(health.survives_nodes + 1), "the margin of a check");
        }
    }

    /// Lets go of what this round's losses may have taken by right. Call it once no operation is under way.
    pub fn allow_for_losses(&self) {
        for stored in self.stored.borrow().iter() {
            stored.state.set(match stored.state.get() {
                UploadState::Pending if self.budget.chunks.count() > 0 => UploadState::Removing,
                UploadState::Pending => UploadState::Safe,
                // Nobody else may have heard of it.
                UploadState::Removed if self.budget.notebooks.is_recent(stored.uploader) => UploadState::Removing,
                state => state,
            });
        }
    }

    /// Reads every copy, in place of a scrub that is hours away.
    pub fn scrub(&self) {
        for disk in &self.disks {
            disk.store().drop_rotten();
        }
    }

    /// Whether all is as it should be on a network without faults. It asks again for the removals that are in doubt.
    pub async fn converged(&self, machines: &Machines) -> Checked {
        for stored in self.select(|stored| stored.state.get() == UploadState::Removing) {
            match machines.cluster.peer(stored.uploader).remove(stored.reference.address).await {
                Ok(_) | Err(RemoveError::NotUploadedHere) => {}
                Err(error) => return Err(format!("{} cannot be removed: {error}", stored.name())),
            }
        }
        for stored in self.select(|_| true) {
            let copies = self.sound_copies(&stored.reference.address);
            let is_right = if stored.is_kept() { copies >= self.copies } else { copies == 0 };
            let state = if stored.is_kept() { "was acknowledged" } else { "was removed" };
            ensure(is_right, || format!("{} {state}, and its root has {copies} copies", stored.name()))?;
        }
        self.has_all_copies().await?;
        for node in machines.nodes() {
            let peer = machines.cluster.peer(node);
            let listed = listed(peer).await.map_err(|error| format!("node {node} cannot list: {error}"))?;
            for stored in self.select(|stored| stored.uploader == node) {
                let is_listed = listed.contains(&stored.reference.address);
                let state = if is_listed { "was removed and is listed" } else { "is not listed" };
                ensure(is_listed == stored.is_kept(), || format!("{} {state}", stored.name()))?;
            }
            ensure(peer.status().in_sync, || format!("node {node} is not in sync"))?;
        }
        Ok(())
    }

    /// Nothing is promised of an open lease, which one holder may have reclaimed before the others.
    async fn has_all_copies(&self) -> Checked {
        let mut holders: BTreeMap<Address, Vec<usize>> = BTreeMap::new();
        let holdings = self.holdings().await;
        let committed = self.committed(&holdings).await;
        let is_committed = |holding: &&Holding| committed.contains(&holding.lease);
        let promised: BTreeSet<Address> = holdings.iter().filter(is_committed).map(|holding| holding.address).collect();
        for (node, disk) in self.disks.iter().enumerate() {
            for address in disk.store().addresses() {
                ensure(disk.store().has_sound_copy(&address), || format!("node {node} keeps a bad copy of {address}"))?;
                holders.entry(address).or_default().push(node);
            }
        }
        let short = holders.iter().find(|(address, holders)| holders.len() < self.copies && promised.contains(address));
        short.map_or(Ok(()), |(address, holders)| Err(format!("chunk {address} is only on the nodes {holders:?}")))
    }

    /// A node that has caught a liar does without it for a while, and its verdicts show that.
    pub async fn are_healthy(&self, checker: &Peer) -> Checked {
        for stored in self.select(|stored| stored.is_kept() && stored.upload.is_tree()) {
            let health = checker.check(stored.reference, false).await;
            let is_healthy = health.as_ref().is_ok_and(|health| health.state == State::Healthy);
            ensure(is_healthy, || format!("{} is not healthy: {health:?}", stored.name()))?;
        }
        Ok(())
    }

    pub async fn read_back(&self, reader: &Peer) -> Checked {
        for stored in self.select(Stored::is_kept) {
            let is_same = stored.upload.reads_the_same(reader, stored.reference).await;
            let is_same = is_same.map_err(|error| format!("{} cannot be read: {error}", stored.name()))?;
            ensure(is_same, || format!("{} reads back changed", stored.name()))?;
        }
        Ok(())
    }

    /// Removes all that the nodes list, acknowledged or not, and says whether that has left the stores empty.
    pub async fn remove_all(&self, machines: &Machines) -> Checked {
        for node in machines.nodes() {
            let peer = machines.cluster.peer(node);
            let cannot_list = |error| format!("node {node} cannot list: {error}");
            let mut roots = listed(peer).await.map_err(cannot_list)?;
            roots.extend(peer.suspended_uploads().await.map_err(cannot_list)?.iter().map(|upload| upload.id));
            for root in roots {
                peer.remove(root).await.map_err(|error| format!("node {node} cannot remove {root}: {error}"))?;
            }
        }
        let mut holdings = self.holdings().await;
        let stranded = self.stranded(machines, &holdings).await;
        self.history.set_stranded(stranded.len() as u64);
        holdings.retain(|holding| !stranded.contains(&holding.lease));
        let left: BTreeSet<Address> = holdings.iter().map(|holding| holding.address).collect();
        let leaked = |first| format!("{} chunks that no node lists are kept for good, such as {first}", left.len());
        left.first().map_or(Ok(()), |first| Err(leaked(first)))
    }

    async fn holdings(&self) -> Vec<Holding> {
        let mut holdings = Vec::new();
        for disk in &self.disks {
            holdings.extend(disk.store().holdings(Prefix::ALL, None, usize::MAX).await.unwrap_or_default());
        }
        holdings
    }

    /// Those of their leases that some disk knows as committed.
    async fn committed(&self, holdings: &[Holding]) -> BTreeSet<LeaseId> {
        let mut committed = BTreeSet::new();
        for disk in &self.disks {
            let leases = disk.store().leases(holdings.iter().map(|holding| holding.lease).collect()).await;
            let leases = leases.unwrap_or_default().into_iter().flatten();
            committed.extend(leases.filter(|lease| lease.stage() == Stage::Committed).map(|lease| lease.id()));
        }
        committed
    }

    /// The committed leases of uploads that were never acknowledged, and whose index has reached no disk.
    async fn stranded(&self, machines: &Machines, holdings: &[Holding]) -> BTreeSet<LeaseId> {
        let mut stranded = self.committed(holdings).await;
        let keys: Vec<_> = machines.nodes().map(|node| machines.cluster.key(node)).collect();
        let acknowledged: BTreeSet<Address> = self.stored.borrow().iter().map(|it| it.reference.address).collect();
        for Holding { address, lease, .. } in holdings {
            let is_index = keys.iter().any(|key| note_addresses(key, *lease)[1] == *address);
            if is_index || acknowledged.contains(address) {
                stranded.remove(lease);
            }
        }
        stranded
    }
}
