//! The nodes of one seed, with their drives and the operations under way on each.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_protocol::Settings;
use skep_protocol::device::{Devices, Target};
use skep_protocol::drive::{Drive, DriveOptions};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::checked::Checked;
use crate::sim::{Cluster, Wire};

/// The nodes that share the drive.
pub(super) const DEVICES: Range<usize> = 0..3;
const DEVICE_BYTES: u64 = 1 << 30;
/// With this grace period a scrub comes round every ten minutes, which a seed can afford to wait for.
const SHORT_GRACE: Duration = Duration::from_secs(2);
/// Longer than a request's deadline and a link's, as the default is.
const LONG_GRACE: Duration = Duration::from_secs(45);

pub(super) struct Machines {
    pub cluster: Cluster,
    grace: Duration,
    drives: BTreeMap<usize, Drive>,
    /// By node. They end with its process.
    operations: Vec<JoinSet<()>>,
}

impl Machines {
    pub async fn create(seed: u64, rng: &mut ChaCha8Rng) -> Checked<Machines> {
        let nodes = rng.random_range(5..=6);
        let copies = if rng.random_ratio(1, 3) { 2 } else { 3 };
        let grace = if rng.random() { SHORT_GRACE } else { LONG_GRACE };
        let mut settings = Settings::default();
        settings.grace = grace;
        // A cache would hide a loss from a reader.
        settings.cache_bytes = 0;
        let mut cluster = Cluster::new(seed, copies, settings);
        cluster.grow(nodes, None).await.map_err(|error| format!("a node cannot join: {error}"))?;
        let operations = (0..nodes).map(|_| JoinSet::new()).collect();
        let mut machines = Machines { cluster, grace, drives: BTreeMap::new(), operations };
        let mut devices = Vec::new();
        for node in DEVICES {
            devices.push(machines.open_drive(node).await?);
        }
        for node in DEVICES.skip(1) {
            pair(&devices[node], &devices[0]).await.map_err(|error| format!("device {node} cannot pair: {error}"))?;
        }
        for node in 0..nodes {
            machines.cluster.disk(node).set_write_time(Duration::from_millis(rng.random_range(0..4) * 10));
        }
        Ok(machines)
    }

    pub fn nodes(&self) -> Range<usize> {
        0..self.cluster.node_count()
    }

    pub fn copies(&self) -> usize {
        self.cluster.network().copies
    }

    pub fn grace(&self) -> Duration {
        self.grace
    }

    /// The time in which every node scrubs all that it has, if that is short enough to wait for.
    pub fn scrub_period(&self) -> Option<Duration> {
        (self.grace == SHORT_GRACE).then_some(300 * SHORT_GRACE)
    }

    pub fn drive(&self, node: usize) -> &Drive {
        &self.drives[&node]
    }

    async fn open_drive(&mut self, node: usize) -> Checked<Devices> {
        let devices = Devices::start(self.cluster.peer(node), &format!("device{node}")).await;
        let devices = devices.map_err(|error| format!("its devices do not load: {error}"))?;
        let clock = self.cluster.clock(node).clone();
        let mut options = DriveOptions::new(DEVICE_BYTES, Arc::new(move || clock.now().as_nanos() as i64));
        options.cache_bytes = 0;
        let drive = Drive::start(&devices, self.cluster.mounted_files(node), options).await;
        self.drives.insert(node, drive.map_err(|error| format!("its drive does not open: {error}"))?);
        Ok(devices)
    }

    /// Starts a node that is down. It stays down if any part of it fails.
    pub async fn start(&mut self, node: usize) -> Checked {
        self.cluster.try_start(node).await.map_err(|error| error.to_string())?;
        if DEVICES.contains(&node)
            && let Err(error) = self.open_drive(node).await
        {
            self.kill(node).await;
            return Err(error);
        }
        Ok(())
    }

    pub async fn kill(&mut self, node: usize) {
        self.forget_run(node);
        self.cluster.kill(node).await;
    }

    pub async fn cut_power(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.forget_run(*node));
        self.cluster.cut_power(nodes).await;
    }

    fn forget_run(&mut self, node: usize) {
        self.operations[node] = JoinSet::new();
        self.drives.remove(&node);
    }

    pub fn launch(&mut self, node: usize, operation: impl Future<Output = ()> + 'static) {
        self.operations[node].spawn_local(operation);
    }

    pub async fn finish_operations(&mut self, node: usize) {
        while self.operations[node].join_next().await.is_some() {}
    }
}

/// `asked` is the first device.
async fn pair(asker: &Devices, asked: &Devices) -> Result<(), skep_protocol::device::DeviceError> {
    let target = Target::Address(vec![Wire::underlay(DEVICES.start)]);
    let (here, there) = futures::try_join!(asker.pair(target), asked.pair(Target::Anyone))?;
    futures::try_join!(here.conclude(async { true }), there.conclude(async { true }))?;
    sleep(Duration::from_secs(1)).await;
    Ok(())
}
