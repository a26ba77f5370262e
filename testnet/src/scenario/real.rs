//! Real processes on loopback, or in a lab if the scenario has sites or faults of the network.

use std::path::Path;

use bytes::Bytes;
use futures::stream;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_client::{Client, ClientError};
use skep_coding::Reference;
use skep_protocol::{Health, ReadOptions, Settings, Status, UploadOptions};
use tempfile::TempDir;

use super::ScenarioError;
use super::backend::{Arrivals, Backend, NodeState, Result};
use super::measure::Reading;
use super::spec::{Event, Placement, ReplicaOrder, Spec};
use crate::disk::{self, DiskFault, Jump};
use crate::fault::Fault;
use crate::lab::{self, SiteGroup};
use crate::process::{Options, Testnet, wait_for_exit};

pub(super) struct Real {
    testnet: Testnet,
    /// Whether it has a lab, bad disks or bad clocks.
    can_be_harmed: bool,
    _dir: TempDir,
}

/// Names the first thing in `spec` that only the simulator can do.
pub(super) fn refuse_unsupported(spec: &Spec) -> Result {
    let faults = spec.event.iter().filter(|event| !event.fault.suits_processes());
    let settings = [
        (spec.network.latency.is_some(), "`network.latency`"),
        (spec.network.placement != Placement::Spread, "`network.placement`"),
        (spec.network.repair == Some(false), "`network.repair = false`"),
        (spec.workload.replica_order != ReplicaOrder::Nearest, "`workload.replica_order`"),
    ];
    let settings = settings.into_iter().filter_map(|(is_set, name)| is_set.then_some(name.to_owned()));
    let first = faults.map(|event| format!("the fault `{}`", event.fault)).chain(settings).next();
    if let Some(what) = first {
        return Err(ScenarioError::Unsupported(what));
    }
    if let Some(event) = spec.event.iter().find(|event| event.fault.needs_bad_disks()) {
        let lack = |error| format!("the fault `{}` puts real processes on bad disks, and {error}", event.fault);
        disk::check().map_err(|error| ScenarioError::failed(lack(error)))?;
    }
    let Some(what) = reason_for_lab(spec) else { return Ok(()) };
    let possible = lab::Layout::new(&sites(spec)).and_then(|_| lab::check());
    possible.map_err(|error| ScenarioError::failed(format!("{what} puts real processes in a lab, and {error}")))
}

fn reason_for_lab(spec: &Spec) -> Option<String> {
    let fault = spec.event.iter().find(|event| event.fault.needs_lab());
    (!spec.site.is_empty()).then(|| "`[[site]]`".into()).or(fault.map(|event| format!("the fault `{}`", event.fault)))
}

/// Where faults need a lab and no site is written, each node has a public site with a perfect link.
fn sites(spec: &Spec) -> Vec<SiteGroup> {
    if spec.site.is_empty() && reason_for_lab(spec).is_some() {
        return vec![SiteGroup { count: spec.node_count(), ..SiteGroup::default() }];
    }
    spec.sites()
}

impl Real {
    pub async fn start(spec: &Spec, program: &Path) -> Result<Real> {
        let network = &spec.network;
        let dir = tempfile::Builder::new().prefix("skep-scenario-").tempdir().map_err(ScenarioError::failed)?;
        let testnet = Testnet::new(dir.path(), program)?.tethered()?;
        let options = Options {
            nodes: Some(spec.node_count()),
            sites: sites(spec),
            copies: network.copies.map(|copies| copies.0),
            grace: Some(network.grace.map_or(Settings::default().grace, |grace| grace.0)),
            cache_bytes: Some(0),
            bad_disks: spec.event.iter().any(|event| event.fault.needs_bad_disks()),
            bad_clocks: spec.event.iter().any(|event| event.fault == Fault::ClockJump),
            ..Options::default()
        };
        testnet.up(&options).await?;
        let can_be_harmed = !options.sites.is_empty() || options.bad_disks || options.bad_clocks;
        Ok(Real { testnet, can_be_harmed, _dir: dir })
    }

    pub async fn stop(self) -> Result {
        Ok(self.testnet.down().await?)
    }

    fn client(&self, node: usize) -> Result<Client> {
        Ok(self.testnet.client(node)?)
    }
}

impl Backend for Real {
    fn nodes(&self) -> Result<Vec<NodeState>> {
        let members = self.testnet.status()?.into_iter();
        Ok(members.map(|member| NodeState { overlay: member.overlay, is_running: member.running }).collect())
    }

    async fn join(&mut self) -> Result {
        Ok(self.testnet.add(None).await.map(drop)?)
    }

    async fn crash(&mut self, node: usize) -> Result {
        Ok(self.testnet.kill(&[node]).await?)
    }

    async fn leave(&mut self, node: usize) -> Result {
        let pid = self.testnet.status()?[node].pid;
        if self.client(node)?.leave().await.is_ok() {
            wait_for_exit(pid).await?;
        }
        Ok(())
    }

    async fn restart(&mut self, node: usize, wiped: bool) -> Result {
        self.crash(node).await?;
        if wiped {
            let store = self.testnet.status()?[node].data_dir.join("chunks");
            std::fs::remove_dir_all(store).map_err(ScenarioError::failed)?;
        }
        Ok(self.testnet.restart(&[node]).await?)
    }

    async fn copy_disk(&mut self, node: usize, label: usize) -> Result {
        Ok(self.testnet.copy_disks(&[node], label).await?)
    }

    async fn roll_back(&mut self, node: usize, label: usize) -> Result {
        self.testnet.roll_back(&[node], label).await?;
        Ok(self.testnet.restart(&[node]).await?)
    }

    async fn inject(&mut self, event: &Event, nodes: &[usize], _: &[Reference], rng: &mut ChaCha8Rng) -> Result {
        let testnet = &self.testnet;
        let network = async |fault| testnet.inject(fault, nodes).await;
        let disk = async |fault, seed| testnet.harm_disks(fault, nodes, seed).await.map(drop);
        let injected = match event.fault {
            Fault::Partition => network(lab::Fault::Partition).await,
            Fault::Vanish => network(lab::Fault::Vanish).await,
            Fault::Reappear => network(lab::Fault::Reappear).await,
            Fault::Slow => network(lab::Fault::Slow(event.delay.unwrap_or_default().0)).await,
            Fault::Congest => {
                network(lab::Fault::Congest { bits_per_sec: 8 * event.bandwidth.map_or(1, |bytes| bytes.0) }).await
            }
            Fault::PowerCut => testnet.cut_power(nodes, rng.random()).await,
            Fault::BadSector => {
                let count = event.sectors.map_or(1, |sectors| sectors.0);
                disk(DiskFault::BadSectors { count, part: event.part }, rng.random()).await
            }
            Fault::FsyncFails => disk(DiskFault::FsyncFails, 0).await,
            Fault::DiskFull => disk(DiskFault::Full, 0).await,
            Fault::ReadOnly => disk(DiskFault::ReadOnly, 0).await,
            Fault::DiskHangs => disk(DiskFault::Hang, 0).await,
            Fault::ClockJump => testnet.jump_clocks(nodes, event.by.unwrap_or(Jump { millis: 0 })),
            Fault::Heal if self.can_be_harmed => testnet.heal().await,
            Fault::Heal => Ok(()),
            fault => return Err(ScenarioError::Unsupported(format!("the fault `{fault}`"))),
        };
        Ok(injected?)
    }

    async fn upload(&self, node: usize, data: Bytes, options: UploadOptions) -> Result<Reference> {
        let uploaded = self.client(node)?.upload(&options, stream::iter([Ok(data)])).await;
        Ok(uploaded.map_err(ScenarioError::failed)?.reference)
    }

    async fn read(
        &self,
        node: usize,
        reference: Reference,
        options: ReadOptions,
        expected: &[u8],
    ) -> Result<Option<Reading>> {
        let is_loss = |error: &ClientError| match error {
            // In a lab or on bad disks, chunks can be out of reach without being lost.
            ClientError::Incomplete { lost, .. } => lost.is_some() || self.can_be_harmed,
            error => error.is_missing_root(),
        };
        let failure = |error: ClientError| if is_loss(&error) { Ok(None) } else { Err(ScenarioError::failed(error)) };
        let client = self.client(node)?;
        let mut arrivals = Arrivals::start(expected);
        let mut download = match client.download(reference, &options, None).await {
            Ok(download) => download,
            Err(error) => return failure(error),
        };
        loop {
            match download.next().await {
                Ok(Some(block)) => arrivals.take(&block)?,
                Ok(None) => return arrivals.finish(download.report()).map(Some),
                Err(error) => return failure(error),
            }
        }
    }

    async fn check(&self, node: usize, reference: Reference) -> Result<Health> {
        self.client(node)?.check(reference, false).await.map_err(ScenarioError::failed)
    }

    async fn status(&self, node: usize) -> Result<Status> {
        Ok(self.client(node)?.status().await.map_err(ScenarioError::failed)?.peer)
    }
}
