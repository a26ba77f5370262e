//! What is wrong with the simulated network, and so when a message arrives.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_proto::wire::Reply;
use tokio::time::Instant;

use super::Wire;

/// A real link that stalled for longer would be closed.
const LONGEST_STALL_SECS: f64 = 20.0;

/// Changes a reply before it is sent.
pub type Tamper = Arc<dyn Fn(&mut Reply) + Send + Sync>;

#[derive(Default)]
pub(super) struct Faults {
    latency: Duration,
    of_node: BTreeMap<usize, NodeFaults>,
    partitions_made: u64,
    gaps: Option<Gaps>,
    /// Chosen pairs that cannot link, each in both orders.
    parted: BTreeSet<[usize; 2]>,
    tail: Option<Tail>,
}

/// A share of all pairs cannot link, and the seed picks them.
struct Gaps {
    share: f64,
    seed: u64,
}

/// A Lomax delay on every message.
struct Tail {
    scale: Duration,
    shape: f64,
    rng: ChaCha8Rng,
}

struct Uplink {
    bytes_per_sec: u64,
    /// When all that it has been given is out.
    free_at: Instant,
}

#[derive(Default)]
struct NodeFaults {
    silent: bool,
    delay: Duration,
    /// Its side of the partitions.
    segment: u64,
    tamper: Option<Tamper>,
    uplink: Option<Uplink>,
}

impl Faults {
    pub fn new(latency: Duration) -> Faults {
        Faults { latency, ..Faults::default() }
    }

    fn node(&mut self, index: usize) -> &mut NodeFaults {
        self.of_node.entry(index).or_default()
    }

    pub fn tamper(&self, index: usize) -> Option<Tamper> {
        self.of_node.get(&index)?.tamper.clone()
    }

    pub fn is_cut(&self, a: usize, b: usize) -> bool {
        let sound = NodeFaults::default();
        let [a, b] = [a, b].map(|index| self.of_node.get(&index).unwrap_or(&sound));
        a.silent || b.silent || a.segment != b.segment
    }

    pub fn is_gap(&self, a: usize, b: usize) -> bool {
        let pair = (a.min(b) as u64) << 32 | a.max(b) as u64;
        let is_picked = |gaps: &Gaps| ChaCha8Rng::seed_from_u64(gaps.seed ^ pair).random_bool(gaps.share);
        self.parted.contains(&[a, b]) || self.gaps.as_ref().is_some_and(is_picked)
    }

    pub fn one_way(&self, a: usize, b: usize) -> Duration {
        self.latency + [a, b].iter().filter_map(|index| Some(self.of_node.get(index)?.delay)).sum::<Duration>()
    }

    /// When a message that is sent now gets there.
    pub fn arrival(&mut self, from: usize, to: usize, bytes: usize) -> Instant {
        let mut sent = Instant::now();
        if let Some(Uplink { bytes_per_sec, free_at }) =
            self.of_node.get_mut(&from).and_then(|node| node.uplink.as_mut())
        {
            *free_at = sent.max(*free_at) + Duration::from_secs_f64(bytes as f64 / *bytes_per_sec as f64);
            sent = *free_at;
        }
        if let Some(Tail { scale, shape, rng }) = self.tail.as_mut().filter(|_| bytes > 0) {
            let stall = scale.as_secs_f64() * (libm::pow(1.0 - rng.random::<f64>(), -1.0 / *shape) - 1.0);
            sent += Duration::from_secs_f64(stall.min(LONGEST_STALL_SECS));
        }
        sent + self.one_way(from, to)
    }
}

impl Wire {
    /// Changes the time that every message takes, one way.
    pub fn set_latency(&self, latency: Duration) {
        self.faults(|faults| faults.latency = latency);
    }

    /// Holds back everything to and from the node. Its links close after 30 s of that, and dials time out.
    pub fn set_silent(&self, index: usize, silent: bool) {
        self.faults(|faults| faults.node(index).silent = silent);
        self.review_links();
    }

    /// Adds `delay` to every later message to or from the node.
    pub fn set_delay(&self, index: usize, delay: Duration) {
        self.faults(|faults| faults.node(index).delay = delay);
    }

    /// Makes all that the node sends queue for one link of this many bytes a second.
    pub fn set_bandwidth(&self, index: usize, bytes_per_sec: Option<u64>) {
        let uplink = bytes_per_sec.map(|rate| Uplink { bytes_per_sec: rate.max(1), free_at: Instant::now() });
        self.faults(|faults| faults.node(index).uplink = uplink);
    }

    /// Delays every message by `scale × (U^(−1/shape) − 1)`, for a uniform U. Those behind it on its link wait too.
    pub fn set_tail(&self, scale: Duration, shape: f64, seed: u64) {
        let tail = Tail { scale, shape: shape.max(0.1), rng: ChaCha8Rng::seed_from_u64(seed) };
        self.faults(|faults| faults.tail = Some(tail));
    }

    /// Leaves `share` of all pairs of nodes unable to link.
    pub fn set_gaps(&self, share: f64, seed: u64) {
        self.faults(|faults| faults.gaps = Some(Gaps { share: share.clamp(0.0, 1.0), seed }));
        self.review_links();
    }

    /// Leaves two nodes unable to link.
    pub fn set_gap(&self, a: usize, b: usize) {
        self.faults(|faults| faults.parted.extend([[a, b], [b, a]]));
        self.review_links();
    }

    /// Applies `tamper` to each of the node's replies.
    pub fn set_tamper(&self, index: usize, tamper: Option<Tamper>) {
        self.faults(|faults| faults.node(index).tamper = tamper);
    }

    /// Leaves these nodes able to reach only each other. Across the cut it is as if the other side were silent.
    pub fn partition(&self, indices: &[usize]) {
        self.faults(|faults| {
            faults.partitions_made += 1;
            indices.iter().for_each(|index| faults.node(*index).segment = faults.partitions_made);
        });
        self.review_links();
    }

    /// Ends every partition.
    pub fn heal(&self) {
        self.faults(|faults| faults.of_node.values_mut().for_each(|node| node.segment = 0));
        self.review_links();
    }

    /// Ends every fault of the network.
    pub fn clear_faults(&self) {
        self.faults(|faults| *faults = Faults::new(faults.latency));
        self.review_links();
    }
}
