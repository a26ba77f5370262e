//! One run of one point: the uploads, and then the faults and samples in the order of their times.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::Reference;
use skep_protocol::{Prefix, ReadOptions, UploadOptions};
use tokio::time::{Instant, sleep_until};

use super::ScenarioError;
use super::backend::{Backend, Result};
use super::measure::Sample;
use super::spec::{Event, ReplicaOrder, Spec};
use crate::fault::Fault;

const MOST_SAMPLES: u32 = 10_000;

enum Action<'a> {
    Event(&'a Event),
    /// A node's session under churn ends.
    Depart(usize, &'a Event),
    Return(usize, &'a Event),
    /// For the roll-back that is the event of this number.
    CopyDisks(usize),
    RollBack(usize),
    Sample,
}

/// Orders actions by time, with samples last, and then as they were added.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    at: Duration,
    is_sample: bool,
    number: u64,
}

struct Run<'a, S> {
    backend: &'a mut S,
    spec: &'a Spec,
    seed: u64,
    rng: ChaCha8Rng,
    files: Vec<Reference>,
    schedule: BTreeMap<Due, Action<'a>>,
    added: u64,
    /// Chunks moved by nodes that have stopped since, and taken their counters with them.
    moved_before: u64,
    /// Nobody reads at a machine that has vanished.
    vanished: BTreeSet<usize>,
    /// The nodes whose disks have been copied, by the number of the event.
    copied: BTreeMap<usize, Vec<usize>>,
}

pub(super) async fn run(backend: &mut impl Backend, spec: &Spec, seed: u64) -> Result<Vec<Sample>> {
    let rng = ChaCha8Rng::seed_from_u64(seed);
    let mut run = Run {
        backend,
        spec,
        seed,
        rng,
        files: Vec::new(),
        schedule: BTreeMap::new(),
        added: 0,
        moved_before: 0,
        vanished: BTreeSet::new(),
        copied: BTreeMap::new(),
    };
    for (number, event) in spec.event.iter().enumerate() {
        if event.fault != Fault::RollBack {
            run.plan(event.at.0, Action::Event(event));
            continue;
        }
        match event.to {
            Some(to) => run.plan(to.0, Action::CopyDisks(number)),
            None => run.copy_disks(number).await?,
        }
        run.plan(event.at.0, Action::RollBack(number));
    }
    run.upload().await?;
    let last_event =
        spec.event.iter().flat_map(|event| [Some(event.at), event.until]).flatten().map(|time| time.0).max();
    let end = spec.duration.map(|duration| duration.0).or(last_event).unwrap_or_default();
    if let Some(period) = spec.workload.sample_every.map(|period| period.0.max(end / MOST_SAMPLES)) {
        let times = (0..MOST_SAMPLES).map(|turn| period * turn).take_while(|at| *at < end);
        times.for_each(|at| run.plan(at, Action::Sample));
    }
    run.plan(end, Action::Sample);

    let began = Instant::now();
    let mut samples = Vec::new();
    while let Some((Due { at, .. }, action)) = run.schedule.pop_first().filter(|(due, _)| due.at <= end) {
        sleep_until(began + at).await;
        match action {
            Action::Event(event) => run.apply(event).await?,
            Action::Depart(node, churn) => run.depart(node, churn, at).await?,
            Action::Return(node, churn) => {
                run.save_counters(node).await?;
                run.backend.restart(node, false).await?;
                run.plan_departure(node, churn, at);
            }
            Action::CopyDisks(number) => run.copy_disks(number).await?,
            Action::RollBack(number) => {
                for node in run.copied.remove(&number).unwrap_or_default() {
                    run.save_counters(node).await?;
                    run.backend.roll_back(node, number).await?;
                }
            }
            Action::Sample => samples.push(run.sample(at).await?),
        }
    }
    Ok(samples)
}

impl<'a, S: Backend> Run<'a, S> {
    fn plan(&mut self, at: Duration, action: Action<'a>) {
        self.added += 1;
        self.schedule.insert(Due { at, is_sample: matches!(action, Action::Sample), number: self.added }, action);
    }

    /// Made again for each read, so that a large workload is never all in memory twice.
    fn content(&self, file: usize) -> Bytes {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let mut bytes = vec![0; self.spec.workload.size.0 as usize];
        rng.set_stream(file as u64 + 1);
        rng.fill_bytes(&mut bytes);
        bytes.into()
    }

    fn running(&self) -> Result<Vec<usize>> {
        Ok(self
            .backend
            .nodes()?
            .iter()
            .enumerate()
            .filter(|(_, state)| state.is_running)
            .map(|(node, _)| node)
            .collect())
    }

    async fn upload(&mut self) -> Result {
        let mut options = UploadOptions::default();
        options.level = self.spec.workload.level;
        options.encrypt = self.spec.workload.encrypt;
        for file in 0..self.spec.workload.files.0 {
            let uploader =
                self.spec.workload.uploader.unwrap_or_else(|| self.rng.random_range(0..self.spec.node_count()));
            self.files.push(self.backend.upload(uploader, self.content(file), options.clone()).await?);
        }
        Ok(())
    }

    /// The nodes that an event names. Only `restart` and `reappear` can name one that is not running.
    fn pick(&mut self, event: &Event) -> Result<Vec<usize>> {
        let nodes = self.backend.nodes()?;
        if let Some(missing) = event.nodes.iter().flatten().find(|node| **node >= nodes.len()) {
            let count = nodes.len();
            return Err(ScenarioError::failed(format!(
                "`{}` names node {missing}, and there are {count}",
                event.fault
            )));
        }
        let around_root = event.root_bits.map(|bits| Prefix::of(&self.files[0].address, bits.0));
        let prefix = event.prefix.map(|bits| bits.0).or(around_root).unwrap_or(Prefix::ALL);
        let is_named = |node: &usize| event.nodes.as_ref().is_none_or(|named| named.contains(node));
        let is_fit = |node: &usize| {
            let is_in_state = match event.fault {
                Fault::Restart => true,
                Fault::Reappear => self.vanished.contains(node),
                Fault::Vanish => nodes[*node].is_running && !self.vanished.contains(node),
                _ => nodes[*node].is_running,
            };
            is_in_state && prefix.contains(&nodes[*node].overlay.position())
        };
        let mut picked: Vec<usize> = (0..nodes.len()).filter(is_named).filter(is_fit).collect();
        if let Some(count) = event.count.or(event.share.map(|share| (share.0 * picked.len() as f64).round() as usize)) {
            picked.shuffle(&mut self.rng);
            // Those that are down are restarted first.
            picked.sort_by_key(|node| nodes[*node].is_running);
            picked.truncate(count);
        }
        Ok(picked)
    }

    async fn apply(&mut self, event: &'a Event) -> Result {
        let nodes = self.pick(event)?;
        match event.fault {
            Fault::Join => {
                for _ in 0..event.count.unwrap_or(0) {
                    self.backend.join().await?;
                }
            }
            Fault::Churn => nodes.into_iter().for_each(|node| self.plan_departure(node, event, event.at.0)),
            Fault::Crash | Fault::Leave | Fault::Restart | Fault::Wipe => {
                for node in nodes {
                    self.save_counters(node).await?;
                    match event.fault {
                        Fault::Crash => self.backend.crash(node).await?,
                        Fault::Leave => self.backend.leave(node).await?,
                        fault => self.backend.restart(node, fault == Fault::Wipe).await?,
                    }
                }
            }
            fault => {
                for node in nodes.iter().filter(|_| fault == Fault::PowerCut) {
                    self.save_counters(*node).await?;
                }
                self.backend.inject(event, &nodes, &self.files, &mut self.rng).await?;
                match fault {
                    Fault::Vanish => self.vanished.extend(nodes),
                    Fault::Reappear => self.vanished.retain(|node| !nodes.contains(node)),
                    Fault::Heal => self.vanished.clear(),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// A roll-back picks its nodes when their disks are copied.
    async fn copy_disks(&mut self, number: usize) -> Result {
        let nodes = self.pick(&self.spec.event[number])?;
        for node in &nodes {
            self.backend.copy_disk(*node, number).await?;
        }
        self.copied.insert(number, nodes);
        Ok(())
    }

    /// A Weibull time with this mean. A shape of 1 is the exponential.
    fn draw(&mut self, mean: Duration, shape: f64) -> Duration {
        let factor =
            libm::pow(-libm::log(1.0 - self.rng.random::<f64>()), 1.0 / shape) / libm::tgamma(1.0 + 1.0 / shape);
        // The cap keeps a long tail from overflowing a `Duration`.
        mean.mul_f64(factor.min(1e6))
    }

    fn plan_departure(&mut self, node: usize, churn: &'a Event, now: Duration) {
        let at = now + self.draw(churn.session.unwrap_or_default().0, churn.shape.unwrap_or(1.0));
        if at < churn.until.unwrap_or_default().0 {
            self.plan(at, Action::Depart(node, churn));
        }
    }

    /// It comes back after its downtime if there is one, and otherwise a new node takes its place.
    async fn depart(&mut self, node: usize, churn: &'a Event, now: Duration) -> Result {
        if let Some(downtime) = churn.downtime {
            let back = now + self.draw(downtime.0, 1.0);
            self.plan(back, Action::Return(node, churn));
        } else {
            let newcomer = self.backend.nodes()?.len();
            self.backend.join().await?;
            self.plan_departure(newcomer, churn, now);
        }
        self.save_counters(node).await?;
        self.backend.crash(node).await
    }

    /// Keeps the counters of a node that is about to stop.
    async fn save_counters(&mut self, node: usize) -> Result {
        if self.backend.nodes()?[node].is_running {
            self.moved_before += chunks_moved(&self.backend.status(node).await?);
        }
        Ok(())
    }

    async fn sample(&mut self, at: Duration) -> Result<Sample> {
        let work = &self.spec.workload;
        let running = self.running()?;
        let mut sample = Sample { at, chunks_moved: self.moved_before, ..Sample::default() };
        let mut options = ReadOptions::default();
        options.strategy = work.strategy;
        options.fallback = work.fallback;
        options.replicas = work.replicas;
        options.fixed_replica_order = work.replica_order == ReplicaOrder::Fixed;
        options.cache = false;
        let may_read = |node: &usize| !self.vanished.contains(node) && work.reader.is_none_or(|reader| reader == *node);
        let readers: Vec<usize> = running.iter().copied().filter(may_read).collect();
        for (file, reference) in self.files.iter().enumerate() {
            let content = self.content(file);
            sample.reads += work.reads.0 as u64;
            for _ in 0..work.reads.0 {
                let Some(reader) = readers.choose(&mut self.rng) else { break };
                sample.readings.extend(self.backend.read(*reader, *reference, options.clone(), &content).await?);
            }
            if let Some(checker) = readers.choose(&mut self.rng).filter(|_| work.check) {
                sample.checks.push(self.backend.check(*checker, *reference).await?);
            }
        }
        for node in running {
            let status = self.backend.status(node).await?;
            sample.chunks_moved += chunks_moved(&status);
            sample.links.push(status.connected_peers);
            sample.stored_chunks.push(status.store.chunks);
        }
        Ok(sample)
    }
}

fn chunks_moved(status: &skep_protocol::Status) -> u64 {
    status.healing.chunks_pulled + status.healing.chunks_handed_over + status.healing.chunks_repaired
}
