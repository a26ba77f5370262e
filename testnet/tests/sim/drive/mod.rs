mod copies;
mod disks;
mod files;
mod merging;
mod mishaps;
mod random;
mod safety;
mod ways;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use skep_protocol::Settings;
use skep_protocol::datagram::Way;
use skep_protocol::device::Devices;
use skep_protocol::drive::{Attributes, Drive, DriveError, DriveOptions, ItemId, ItemKind, Removal};
use skep_testnet::sim::{Cluster, DatagramNetwork, Wire};
use tokio::time::Instant;

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);
const MIB: usize = 1 << 20;

/// Devices named `dev0` and so on. Each one's clock is an hour behind that of the one before.
struct Home {
    cluster: Cluster,
    running: BTreeMap<usize, (Devices, Drive)>,
    capacities: Vec<u64>,
    cache_bytes: u64,
    datagrams: DatagramNetwork,
    /// By device. The others only stream.
    ways: Vec<Way>,
    began: Instant,
    /// Added to every clock, in seconds.
    leap: Arc<AtomicI64>,
}

impl Home {
    async fn unpaired(seed: u64, capacities: &[u64]) -> Home {
        Home::with_settings(seed, capacities, settings()).await
    }

    async fn with_settings(seed: u64, capacities: &[u64], settings: Settings) -> Home {
        let cluster = grow(Cluster::new(seed, 1, settings), capacities.len()).await;
        let mut home = Home {
            cluster,
            running: BTreeMap::new(),
            capacities: capacities.into(),
            cache_bytes: 0,
            datagrams: DatagramNetwork::new(seed),
            ways: Vec::new(),
            began: Instant::now(),
            leap: Arc::default(),
        };
        for index in 0..capacities.len() {
            home.open(index).await;
        }
        home
    }

    async fn new(count: usize) -> Home {
        Home::unpaired(1, &vec![1 << 30; count]).await.paired().await
    }

    async fn paired(self) -> Home {
        for index in 1..self.capacities.len() {
            self.pair(index, index - 1).await;
        }
        self.settle().await;
        self
    }

    async fn pair(&self, a: usize, b: usize) {
        pair(&self.running[&a].0, &self.running[&b].0, Wire::underlay(b)).await;
    }

    async fn open(&mut self, index: usize) {
        let devices = self.cluster.start_devices(index, &format!("dev{index}")).await;
        let began = self.began;
        let leap = self.leap.clone();
        let secs = move || 1_800_000_000 - 3600 * index as i64 + leap.load(Ordering::Relaxed);
        let clock = move || secs() * 1_000_000_000 + began.elapsed().as_nanos() as i64;
        let mut options = DriveOptions::new(self.capacities[index], Arc::new(clock));
        options.cache_bytes = self.cache_bytes;
        options.datagrams = Some(self.datagrams.port(index as u16));
        options.way = self.ways.get(index).copied().unwrap_or(Way::Stream);
        let drive = Drive::start(&devices, self.cluster.mounted_files(index), options).await.unwrap();
        self.running.insert(index, (devices, drive));
    }

    async fn kill(&mut self, index: usize) {
        self.running.remove(&index);
        self.cluster.kill(index).await;
    }

    async fn start(&mut self, index: usize) {
        self.kill(index).await;
        self.cluster.start(index).await;
        self.open(index).await;
    }

    fn drive(&self, index: usize) -> &Drive {
        &self.running[&index].1
    }

    /// Waits until the running devices are linked, and every one of them has done its part.
    async fn settle(&self) {
        pass(Duration::from_secs(3)).await;
        let is_settled = async || {
            let statuses = futures::future::join_all(self.running.values().map(|(_, drive)| drive.status())).await;
            statuses.iter().all(|status| {
                status.settled
                    && status.devices.iter().filter(|device| device.online && device.capacity_bytes.is_some()).count()
                        == self.running.len()
            })
        };
        within(10 * MINUTE, "settling", is_settled).await;
    }

    /// Runs `apart` while one device cannot reach the others, and waits until they agree again.
    async fn cut_off(&self, index: usize, apart: impl Future<Output = ()>) {
        self.cluster.wire().partition(&[index]);
        apart.await;
        pass(MINUTE).await;
        self.cluster.wire().heal();
        self.settle().await;
    }

    async fn put(&self, index: usize, path: &str, bytes: impl Into<Bytes>) {
        self.drive(index).put(path.as_bytes(), stream::iter([Ok(bytes.into())]), 0o644, None).await.unwrap();
    }

    async fn get(&self, index: usize, path: &str) -> Result<Bytes, DriveError> {
        let file = self.drive(index).open(self.drive(index).resolve(path.as_bytes())?.id, false).await?;
        file.read(0, 16 * MIB).await
    }

    /// The folder that a path is in, and its last name.
    fn place<'a>(&self, index: usize, path: &'a str) -> Result<(ItemId, &'a [u8]), DriveError> {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.drive(index).resolve(folder.as_bytes())?.id, name.as_bytes()))
    }

    async fn rename(&self, index: usize, from: &str, to: &str) -> Result<(), DriveError> {
        self.drive(index).rename(self.place(index, from)?, self.place(index, to)?, true).await
    }

    async fn remove(&self, index: usize, path: &str) -> Result<(), DriveError> {
        let (folder, name) = self.place(index, path)?;
        self.drive(index).remove(folder, name, Removal::Anything).await
    }

    fn tree(&self, index: usize) -> BTreeMap<String, Attributes> {
        let mut tree = BTreeMap::new();
        let mut waiting = vec![(String::new(), ItemId::ROOT)];
        while let Some((above, id)) = waiting.pop() {
            for (name, attributes) in self.drive(index).list(id).unwrap() {
                let path = format!("{above}{}", String::from_utf8_lossy(&name));
                assert_eq!(self.drive(index).lookup(id, &name), Ok(attributes), "{path}");
                waiting.extend((attributes.kind == ItemKind::Folder).then(|| (format!("{path}/"), attributes.id)));
                assert!(tree.insert(path, attributes).is_none());
            }
        }
        tree
    }

    /// Every path, with a file's content after `=`, and the tag of a conflict name left out. All devices must agree.
    async fn shown(&self) -> Vec<String> {
        let mut all = Vec::new();
        for index in self.running.keys() {
            let mut lines = Vec::new();
            for (path, attributes) in self.tree(*index) {
                let content =
                    self.get(*index, &path).await.map(|bytes| format!("={}", String::from_utf8_lossy(&bytes)));
                lines.push((path + &content.unwrap_or_default(), attributes.mode, attributes.modified));
            }
            all.push(lines);
        }
        assert!(all.iter().all(|lines| *lines == all[0]), "{all:#?}");
        let untagged = |line: &str| match line.split_once(".conflict-") {
            Some((stem, rest)) => format!("{stem}.conflict{}", &rest["devN-12345678".len()..]),
            None => line.into(),
        };
        all[0].iter().map(|(line, ..)| untagged(line)).collect()
    }

    fn disk_bytes(&self, index: usize) -> u64 {
        ["drive/shares", "drive/whole"].iter().map(|folder| self.cluster.files(index).disk_bytes(folder)).sum()
    }
}
