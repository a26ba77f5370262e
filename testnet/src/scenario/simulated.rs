//! The protocol's own code, under virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Address, Reference};
use skep_protocol::{Health, Prefix, ReadOptions, Settings, Status, UploadOptions};
use tokio::time::timeout;

use super::ScenarioError;
use super::backend::{Arrivals, Backend, NodeState, Result};
use super::measure::Reading;
use super::spec::{Event, Placement, Spec};
use crate::disk::Part;
use crate::fault::Fault;
use crate::lab::{Layout, Link, Nat, SiteGroup};
use crate::sim::{self, Cluster, Snapshot, forge_chunks, withhold_chunks};

/// For tables and the first round of sync to settle before anything is stored.
const SETTLING: Duration = Duration::from_secs(5);
/// A node that is still starting after this waits for a disk that hangs.
const LONGEST_START: Duration = Duration::from_secs(120);
/// A read or a check that gets nowhere for this long is given up, as on a disk that hangs.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(super) struct Simulated {
    cluster: Cluster,
    prefix: Option<Prefix>,
    /// Of each node's site, if there are sites.
    links: Vec<Link>,
    /// By node and label.
    snapshots: BTreeMap<(usize, usize), Snapshot>,
}

/// Names the first thing in `spec` that only a lab can do. Simulated nodes exchange messages, and have no packets to
/// lose or addresses to translate.
pub(super) fn refuse_unsupported(spec: &Spec) -> Result {
    let beyond = |group: SiteGroup| {
        let settings = [
            (group.site.nat != Nat::None, "`site.nat`"),
            (group.site.link.loss > 0.0, "`site.loss`"),
            (group.site.link.down_bits_per_sec.is_some(), "`site.down`"),
            (group.nodes > 1, "`site.nodes`"),
        ];
        settings.into_iter().find_map(|(is_set, name)| is_set.then_some(name))
    };
    if spec.event.iter().any(|event| matches!(event.part, Some(Part::Index | Part::Notebook))) {
        return Err(ScenarioError::NotSimulated("a bad sector in the `index` or the `notebook`".into()));
    }
    spec.sites().into_iter().find_map(beyond).map_or(Ok(()), |name| Err(ScenarioError::NotSimulated(name.into())))
}

impl Simulated {
    pub async fn start(spec: &Spec, seed: u64) -> Result<Simulated> {
        let network = &spec.network;
        let mut settings = Settings::default();
        settings.cache_bytes = 0;
        settings.grace = network.grace.map_or(settings.grace, |grace| grace.0);
        settings.unasked_repair = network.repair.unwrap_or(true);
        let cluster = Cluster::new(seed, network.copies.map_or(3, |copies| copies.0), settings);
        if let Some(latency) = network.latency {
            cluster.wire().set_latency(latency.0);
        }
        let prefix = (network.placement == Placement::Random).then_some(Prefix::ALL);
        let layout = Layout::new(&spec.sites()).map_err(ScenarioError::failed)?;
        let links = layout.places().iter().map(|site| layout.sites()[*site].link).collect();
        let mut backend = Simulated { cluster, prefix, links, snapshots: BTreeMap::new() };
        backend.restore_links();
        backend.cluster.grow(spec.node_count(), prefix).await.map_err(ScenarioError::failed)?;
        tokio::time::sleep(SETTLING).await;
        Ok(backend)
    }

    fn restore_links(&self) {
        (0..self.links.len()).for_each(|node| self.restore_link(node));
    }

    fn restore_link(&self, node: usize) {
        self.slow(node, Duration::ZERO);
        self.congest(node, None);
    }

    /// On top of its site's delay.
    fn slow(&self, node: usize, delay: Duration) {
        self.cluster.wire().set_delay(node, delay + self.links.get(node).map_or(Duration::ZERO, |link| link.delay));
    }

    /// Its site's uplink still holds, if that is slower.
    fn congest(&self, node: usize, bytes_per_sec: Option<u64>) {
        let uplink = self.links.get(node).and_then(|link| link.up_bits_per_sec).map(|bits| bits / 8);
        self.cluster.wire().set_bandwidth(node, uplink.into_iter().chain(bytes_per_sec).min());
    }

    fn spoil_sectors(&self, node: usize, event: &Event, rng: &mut ChaCha8Rng) {
        let sectors = event.sectors.map_or(1, |sectors| sectors.0);
        let folder = match event.part {
            Some(Part::Drive) => "drive/",
            Some(Part::Ledger) => "ledgers/",
            _ => {
                let store = self.cluster.store(node);
                let mut addresses = store.addresses();
                addresses.shuffle(rng);
                return addresses.iter().take(sectors).for_each(|address| _ = store.rot(address));
            }
        };
        (0..sectors).for_each(|_| self.cluster.files(node).spoil_some_sector(folder, rng));
    }

    /// A node whose disk keeps it from starting stays down.
    async fn start_node(&mut self, node: usize) {
        if !matches!(timeout(LONGEST_START, self.cluster.try_start(node)).await, Ok(Ok(()))) {
            self.cluster.kill(node).await;
        }
    }
}

impl Backend for Simulated {
    fn nodes(&self) -> Result<Vec<NodeState>> {
        let state = |node| NodeState { overlay: self.cluster.overlay(node), is_running: self.cluster.is_running(node) };
        Ok((0..self.cluster.node_count()).map(state).collect())
    }

    async fn join(&mut self) -> Result {
        if let Some(last) = self.links.last().copied() {
            self.links.push(last);
            self.restore_link(self.links.len() - 1);
        }
        // One that cannot reach its contact gives up, as a real one does.
        if self.cluster.grow(1, self.prefix).await.is_err() {
            self.cluster.kill(self.cluster.node_count() - 1).await;
        }
        Ok(())
    }

    async fn crash(&mut self, node: usize) -> Result {
        self.cluster.kill(node).await;
        Ok(())
    }

    async fn leave(&mut self, node: usize) -> Result {
        if self.cluster.peer(node).leave().await.is_ok() {
            self.cluster.stop(node).await;
        }
        Ok(())
    }

    async fn restart(&mut self, node: usize, wiped: bool) -> Result {
        if wiped {
            self.cluster.wipe(node).await;
        }
        self.start_node(node).await;
        Ok(())
    }

    async fn copy_disk(&mut self, node: usize, label: usize) -> Result {
        self.snapshots.insert((node, label), self.cluster.disk(node).snapshot());
        Ok(())
    }

    async fn roll_back(&mut self, node: usize, label: usize) -> Result {
        let snapshot = self.snapshots.remove(&(node, label));
        self.cluster.roll_back(node, &snapshot.ok_or_else(|| ScenarioError::failed("no copy was taken"))?).await;
        self.start_node(node).await;
        Ok(())
    }

    async fn inject(&mut self, event: &Event, nodes: &[usize], roots: &[Reference], rng: &mut ChaCha8Rng) -> Result {
        let cluster = &self.cluster;
        let wire = self.cluster.wire();
        let rate = event.rate.map_or(0.0, |rate| rate.0);
        let delay = event.delay.unwrap_or_default().0;
        let stores = || (0..cluster.node_count()).map(|node| cluster.store(node));
        let each = |change: &dyn Fn(usize)| nodes.iter().copied().for_each(change);
        match event.fault {
            Fault::Partition => wire.partition(nodes),
            Fault::Vanish => each(&|node| wire.set_silent(node, true)),
            Fault::Reappear => each(&|node| wire.set_silent(node, false)),
            Fault::Heal => {
                wire.clear_faults();
                self.restore_links();
                (0..cluster.node_count()).for_each(|node| cluster.mend(node));
            }
            Fault::LoseChunks => {
                let mut lost: BTreeSet<Address> = stores().flat_map(|store| store.addresses()).collect();
                lost.retain(|_| rng.random_bool(rate));
                for store in stores() {
                    store.addresses().iter().filter(|at| lost.contains(at)).for_each(|at| _ = store.lose(at));
                }
            }
            Fault::LoseRoots => stores().for_each(|store| roots.iter().for_each(|root| _ = store.lose(&root.address))),
            Fault::Rot => {
                for store in stores() {
                    store.addresses().iter().filter(|_| rng.random_bool(rate)).for_each(|at| _ = store.rot(at));
                }
            }
            Fault::RoutingGaps => wire.set_gaps(rate, rng.random()),
            Fault::Congest => each(&|node| self.congest(node, event.bandwidth.map(|bytes| bytes.0))),
            Fault::Slow => each(&|node| self.slow(node, delay)),
            Fault::HeavyTail => wire.set_tail(delay, event.shape.unwrap_or(1.0), rng.random()),
            Fault::Withhold => each(&|node| wire.set_tamper(node, Some(withhold_chunks()))),
            Fault::Lie => each(&|node| wire.set_tamper(node, Some(forge_chunks()))),
            Fault::PowerCut => self.cluster.cut_power(nodes).await,
            Fault::BadSector => nodes.iter().for_each(|node| self.spoil_sectors(*node, event, rng)),
            Fault::FsyncFails => each(&|node| cluster.disk(node).fail_next_sync(&sim::Part::ALL)),
            Fault::DiskFull => each(&|node| cluster.disk(node).set_full(true)),
            Fault::ReadOnly => each(&|node| cluster.disk(node).set_read_only(true)),
            Fault::DiskHangs => each(&|node| cluster.disk(node).set_hung(true)),
            Fault::ClockJump => each(&|node| cluster.clock(node).jump(event.by.map_or(0, |by| by.millis / 1000))),
            fault => return Err(ScenarioError::Unsupported(format!("the fault `{fault}`"))),
        }
        Ok(())
    }

    async fn upload(&self, node: usize, data: Bytes, options: UploadOptions) -> Result<Reference> {
        let uploaded = self.cluster.peer(node).upload(options, stream::iter([Ok(data)])).await;
        Ok(uploaded.map_err(ScenarioError::failed)?.reference)
    }

    async fn read(
        &self,
        node: usize,
        reference: Reference,
        options: ReadOptions,
        expected: &[u8],
    ) -> Result<Option<Reading>> {
        let before = self.cluster.wire().traffic().deliveries;
        let mut arrivals = Arrivals::start(expected);
        let Ok(Ok(file)) = timeout(LONGEST_WAIT, self.cluster.peer(node).open(reference, options)).await else {
            return Ok(None);
        };
        let mut download = file.read(0..u64::MAX);
        loop {
            match timeout(LONGEST_WAIT, download.next()).await {
                Ok(Some(Ok(block))) => arrivals.take(&block)?,
                Ok(None) => break,
                _ => return Ok(None),
            }
        }
        let reading = arrivals.finish(download.report())?;
        // What was cancelled and is still on its way is part of this read's cost, and must not delay the next.
        drop(download);
        self.cluster.wire().drain().await;
        Ok(Some(Reading { transfers: Some(self.cluster.wire().traffic().deliveries - before), ..reading }))
    }

    async fn check(&self, node: usize, reference: Reference) -> Result<Health> {
        let checked = timeout(LONGEST_WAIT, self.cluster.peer(node).check(reference, false)).await;
        checked.unwrap_or_else(|_| Ok(Health::default())).map_err(ScenarioError::failed)
    }

    async fn status(&self, node: usize) -> Result<Status> {
        Ok(self.cluster.peer(node).status())
    }
}
