//! The runs of a ledger scenario.

use std::sync::atomic::Ordering;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::ledger::Keep;

use super::network::Network;
use super::{Experiment, Point, Storage};
use crate::scenario::backend::Result;
use crate::statistics::mean;

/// What one run found for one point.
pub(super) struct Trial {
    pub point: Point,
    /// Whether each read gave the block.
    pub reads: Vec<bool>,
    /// The fragments or blocks that a node keeps on average, over the size of the chain.
    pub kept_share: f64,
    /// The same for all its files. Not for chains of one group, whose files are mostly padding to whole pages.
    pub disk_share: Option<f64>,
    /// What each node served, over the bytes that were to be read.
    pub served_shares: Vec<f64>,
}

impl Trial {
    fn new(point: Point, reads: Vec<bool>, kept_share: f64) -> Trial {
        Trial { point, reads, kept_share, disk_share: None, served_shares: Vec::new() }
    }
}

impl Experiment {
    fn share(&self, keep: Keep) -> f64 {
        if let Keep::Fragments(rows) = keep { rows as f64 / self.shape.k() as f64 } else { 1.0 }
    }

    fn draw_keep(&self, rng: &mut impl Rng) -> Keep {
        let k = self.shape.k();
        let mean = self.storage.keep;
        Keep::Fragments(match self.storage.geometric {
            true => (1..k).find(|_| rng.random_bool(1.0 / mean)).unwrap_or(k),
            false => mean as usize,
        })
    }

    /// Kills followers in a random order, and reads every ledger at each number that is left. Each ledger has its own
    /// draw of r, so the reads at one number are independent trials.
    pub(super) async fn coded(&self, seed: u64) -> Result<Vec<Trial>> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let followers = self.most_nodes();
        let mut network = Network::start(followers, seed).await?;
        let mut chains = Vec::new();
        let mut kept = Vec::new();
        for _ in 0..self.ledgers {
            let keeps: Vec<Keep> = (0..followers).map(|_| self.draw_keep(&mut rng)).collect();
            chains.push(network.publish(self.shape, 1, &keeps, &mut rng).await?);
            kept.extend(keeps);
        }
        let kept_share = mean(kept.into_iter().map(|keep| self.share(keep))).unwrap_or_default();
        let mut running: Vec<usize> = network.followers().collect();
        let mut trials = Vec::new();
        running.shuffle(&mut rng);
        network.kill_owner().await;
        for &nodes in self.nodes.iter().rev() {
            for node in running.split_off(nodes) {
                network.kill(node).await;
            }
            let reads = futures::future::try_join_all(chains.iter().map(|chain| network.read(chain))).await?;
            trials.push(Trial::new(Point { storage: Storage::Coded, nodes }, reads, kept_share));
        }
        Ok(trials)
    }

    /// As many trials of a model, since Skep has no such protocol: each node keeps the block whole with chance r/k.
    pub(super) fn replicated(&self, seed: u64) -> Vec<Trial> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1);
        let mut draw = || (0..self.most_nodes()).map(|_| rng.random_bool(1.0 / self.storage.compression())).collect();
        let holders: Vec<Vec<bool>> = (0..self.ledgers).map(|_| draw()).collect();
        let kept_share = mean(holders.iter().flatten().map(|holds| f64::from(*holds))).unwrap_or_default();
        let trial = |&nodes: &usize| {
            let reads = holders.iter().map(|holds| holds[..nodes].contains(&true)).collect();
            Trial::new(Point { storage: Storage::Replicated, nodes }, reads, kept_share)
        };
        self.nodes.iter().map(trial).collect()
    }

    /// Reads one chain again and again from nodes that all keep the same amount.
    pub(super) async fn load(&self, Point { storage, nodes }: Point, seed: u64) -> Result<Trial> {
        let keep = if storage == Storage::Full { Keep::Full } else { Keep::Fragments(self.storage.keep as usize) };
        let groups = self.load.groups.0;
        let mut network = Network::start(nodes, seed).await?;
        let chain =
            network.publish(self.shape, groups, &vec![keep; nodes], &mut ChaCha8Rng::seed_from_u64(seed)).await?;
        let mut trial = Trial::new(Point { storage, nodes }, Vec::new(), self.share(keep));
        trial.disk_share = Some(network.disk_share().await?);
        network.kill_owner().await;
        let meters: Vec<_> = network.followers().map(|node| network.meter(node)).collect();
        for _ in 0..self.load.reads.0 {
            trial.reads.push(network.read(&chain).await?);
        }
        let wanted = (self.load.reads.0 * groups) as f64 * self.shape.group_bytes() as f64;
        trial.served_shares = meters.iter().map(|served| served.load(Ordering::Relaxed) as f64 / wanted).collect();
        Ok(trial)
    }
}
