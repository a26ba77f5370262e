//! Draws faults, and keeps track of those that last.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use tokio::time::Instant;

use super::Subject;
use super::ledger::OWNER;
use super::machines::DEVICES;
use super::run::Run;
use crate::fault::Fault;
use crate::sim::{Part, Snapshot, forge_chunks, withhold_chunks};

const DAY_SECS: i64 = 24 * 3600;
const JUMPS_SECS: [i64; 4] = [90, 3 * 3600, 40 * DAY_SECS, 3650 * DAY_SECS];
/// A node that has been cut off, or whose disk has hung, for this long must have noticed.
const TIME_TO_NOTICE: Duration = Duration::from_secs(180);

/// Each with its weight. A failed sync needs a write to follow, and the limit on losses often rules out the next two.
const FAULTS: [(Fault, u32); 15] = [
    (Fault::FsyncFails, 3),
    (Fault::RollBack, 3),
    (Fault::BadSector, 3),
    (Fault::Crash, 2),
    (Fault::PowerCut, 2),
    (Fault::Partition, 2),
    (Fault::PowerCutOfAll, 1),
    (Fault::DiskFull, 1),
    (Fault::ReadOnly, 1),
    (Fault::DiskHangs, 1),
    (Fault::ClockJump, 1),
    (Fault::Wipe, 1),
    (Fault::Rot, 1),
    (Fault::Withhold, 1),
    (Fault::Lie, 1),
];

/// The faults that have not ended yet.
#[derive(Default)]
pub(super) struct ActiveFaults {
    /// Nodes whose disks may refuse a write, full ones aside.
    failing: BTreeSet<usize>,
    hung_since: BTreeMap<usize, Instant>,
    alone_since: BTreeMap<usize, Instant>,
    pub snapshots: BTreeMap<usize, Snapshot>,
}

impl Run {
    /// Injects a fault, unless the one drawn would destroy more than Skep promises to survive.
    pub async fn inject(&mut self) {
        let node = self.rng.random_range(self.machines.nodes());
        let Ok((fault, _)) = FAULTS.choose_weighted(&mut self.rng, |(_, weight)| *weight) else { return };
        let disk = self.machines.cluster.disk(node).clone();
        let history = self.history.clone();
        let announce = |name| history.fault(name, format!("on node {node}"));
        match fault {
            Fault::Crash => {
                announce("crash");
                self.machines.kill(node).await;
                self.perhaps_start(&[node]).await;
            }
            Fault::PowerCut => {
                announce("power-cut");
                self.machines.cut_power(&[node]).await;
                self.perhaps_start(&[node]).await;
            }
            Fault::PowerCutOfAll => {
                history.fault("power-cut-of-all", "");
                let mut nodes: Vec<usize> = self.machines.nodes().collect();
                self.machines.cut_power(&nodes).await;
                nodes.shuffle(&mut self.rng);
                self.perhaps_start(&nodes).await;
            }
            Fault::FsyncFails => {
                let part = Part::ALL[self.rng.random_range(0..Part::ALL.len())];
                history.fault("fsync-fails", format!("on node {node}, in its {part:?}"));
                disk.fail_next_sync(&[part]);
                self.active.failing.insert(node);
                self.operate_on(node);
            }
            Fault::DiskFull => {
                announce("disk-full");
                disk.set_full(true);
            }
            Fault::ReadOnly => {
                announce("read-only");
                disk.set_read_only(true);
                self.active.failing.insert(node);
            }
            Fault::DiskHangs => {
                announce("disk-hangs");
                disk.set_hung(true);
                self.active.hung_since.entry(node).or_insert_with(Instant::now);
            }
            Fault::ClockJump => {
                let secs = JUMPS_SECS[self.rng.random_range(0..JUMPS_SECS.len())];
                let secs = if self.rng.random() { secs } else { -secs };
                history.fault("clock-jump", format!("on node {node}, by {secs} s"));
                self.machines.cluster.clock(node).jump(secs);
            }
            Fault::Partition => self.partition(node),
            Fault::Withhold => {
                announce("withhold");
                self.machines.cluster.wire().set_tamper(node, Some(withhold_chunks()));
            }
            Fault::Lie => self.lie(node).await,
            Fault::Wipe if self.budget.chunks.has_room_for(node) => {
                announce("wipe");
                self.budget.chunks.add(node);
                self.machines.kill(node).await;
                self.machines.cluster.wipe(node).await;
                self.perhaps_start(&[node]).await;
            }
            Fault::Wipe => {}
            Fault::BadSector => {
                self.spoil_chunks("bad-sector", node, 1);
                if let Some((name, offset)) = self.byte_to_lose(node) {
                    history.fault("bad-sector", format!("on node {node}, in {name} at {offset}"));
                    self.machines.cluster.files(node).spoil_sector(&name, offset);
                }
            }
            Fault::Rot => {
                self.spoil_chunks("rot", node, 20);
                if let Some((name, offset)) = self.byte_to_lose(node) {
                    history.fault("rot", format!("on node {node}, in {name} at {offset}"));
                    self.machines.cluster.files(node).flip(&name, offset);
                }
            }
            Fault::RollBack => self.roll_back(node).await,
            other => unreachable!("`{other}` is not among those that are drawn"),
        }
    }

    fn partition(&mut self, node: usize) {
        let mut segment = vec![node];
        if self.rng.random() {
            segment.extend(self.machines.nodes().filter(|other| *other != node && self.rng.random_ratio(1, 3)));
        }
        self.history.fault("partition", format!("of the nodes {segment:?}"));
        self.machines.cluster.wire().partition(&segment);
        match segment[..] {
            [_] => _ = self.active.alone_since.entry(node).or_insert_with(Instant::now),
            _ => self.active.alone_since.retain(|other, _| !segment.contains(other)),
        }
    }

    async fn lie(&mut self, node: usize) {
        self.history.fault("lie", format!("on node {node}, about chunks"));
        self.machines.cluster.wire().set_tamper(node, Some(forge_chunks()));
        if node != OWNER && self.budget.ledger.has_room_for(node) {
            self.history.fault("lie", format!("on node {node}, about the ledger"));
            self.budget.ledger.add_hidden(node);
            self.ledger.make_lie(&self.machines, node).await;
        }
    }

    fn spoil_chunks(&mut self, fault: &'static str, node: usize, most: usize) {
        let store = self.machines.cluster.store(node);
        let mut addresses = store.addresses();
        addresses.shuffle(&mut self.rng);
        addresses.truncate(most);
        if !addresses.is_empty() && self.budget.chunks.has_room_for(node) {
            self.history.fault(fault, format!("on node {node}, in {} of its chunks", addresses.len()));
            self.budget.chunks.add(node);
            addresses.iter().for_each(|address| _ = store.rot(address));
        }
    }

    /// A place in one of the node's files, which is then counted as lost.
    fn byte_to_lose(&mut self, node: usize) -> Option<(String, u64)> {
        let (name, offset) = self.machines.cluster.files(node).some_byte("", &mut self.rng)?;
        let losses = match name.split('/').next()? {
            "ledgers" if self.ledger.can_lose(node) => &self.budget.ledger,
            "drive" => &self.budget.drive,
            _ => return None,
        };
        losses.has_room_for(node).then(|| losses.add_hidden(node))?;
        Some((name, offset))
    }

    async fn roll_back(&mut self, node: usize) {
        let budget = self.budget.clone();
        let mut losses = vec![&budget.chunks, &budget.notebooks, &budget.ledger];
        losses.extend(DEVICES.contains(&node).then_some(&budget.drive));
        if !self.ledger.can_lose(node) || !losses.iter().all(|losses| losses.has_room_for(node)) {
            return;
        }
        self.history.fault("roll-back", format!("of node {node}"));
        losses.iter().for_each(|losses| losses.add(node));
        self.machines.kill(node).await;
        self.machines.cluster.roll_back(node, &self.active.snapshots[&node]).await;
        self.perhaps_start(&[node]).await;
        // Before it has caught up with its own past.
        self.operate_on(node);
    }

    async fn perhaps_start(&mut self, nodes: &[usize]) {
        for node in nodes {
            if self.rng.random_ratio(3, 4) {
                self.start(*node).await;
            }
        }
    }

    /// Only a disk that hangs or fails its writes may keep a node from starting.
    pub async fn start(&mut self, node: usize) {
        if self.machines.cluster.is_running(node) || self.active.hung_since.contains_key(&node) {
            return;
        }
        self.history.note(format!("node {node} starts"));
        self.active.alone_since.entry(node).and_modify(|since| *since = Instant::now());
        match self.machines.start(node).await {
            Ok(()) => {}
            Err(error) if self.active.failing.contains(&node) => self.history.note(format!("it fails: {error}")),
            Err(error) => self.history.violate(Subject::Node, format!("node {node} does not start: {error}")),
        }
    }

    /// Ends some fault, or does something else that happens between faults.
    pub async fn between_faults(&mut self) {
        let node = self.rng.random_range(self.machines.nodes());
        // Half of the time it is a node that is mended.
        match self.rng.random_range(0..6) {
            0 => {
                self.history.note("the network is mended");
                self.mend_network();
            }
            1 => {
                self.history.note(format!("the disk of node {node} is copied"));
                self.active.snapshots.insert(node, self.machines.cluster.disk(node).snapshot());
            }
            2 => self.evict(),
            _ => {
                self.history.note(format!("node {node} is mended"));
                self.mend(node);
                self.start(node).await;
            }
        }
    }

    fn evict(&self) {
        self.history.note("the caches drop what failed syncs left in them");
        self.machines.nodes().for_each(|node| self.machines.cluster.files(node).evict());
    }

    fn mend_network(&mut self) {
        self.machines.cluster.wire().clear_faults();
        self.active.alone_since.clear();
    }

    fn mend(&mut self, node: usize) {
        self.machines.cluster.disk(node).mend();
        self.active.failing.remove(&node);
        self.active.hung_since.remove(&node);
    }

    /// Ends every fault and starts every node. Half of the time the clocks stay wrong, as nothing may depend on them.
    pub async fn mend_all(&mut self) {
        self.history.note("everything is mended");
        self.mend_network();
        self.evict();
        let sets_clocks = self.rng.random();
        for node in self.machines.nodes() {
            self.mend(node);
            if sets_clocks {
                self.machines.cluster.clock(node).mend();
            }
        }
        for node in self.machines.nodes() {
            self.start(node).await;
        }
    }

    pub fn check_statuses(&self) {
        let cluster = &self.machines.cluster;
        for (state, since) in [("cut off", &self.active.alone_since), ("on a hung disk", &self.active.hung_since)] {
            for (node, _) in since.iter().filter(|(_, since)| since.elapsed() > TIME_TO_NOTICE) {
                if cluster.is_running(*node) && cluster.peer(*node).status().in_sync {
                    self.history.violate(Subject::Node, format!("node {node} is long {state}, and says it is in sync"));
                }
            }
        }
    }
}
