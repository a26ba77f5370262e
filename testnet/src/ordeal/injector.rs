//! Injecting the faults of one round, and ending them.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::ledger::LedgerId;

use super::Kind;
use super::round::PlannedFault;
use crate::disk::{DiskFault, Jump};
use crate::process::{Testnet, TestnetError};

/// The labels of the copies of each disk.
const RECENT: usize = 0;
const OLD: usize = 1;
const ROUNDS_BETWEEN_OLD_COPIES: usize = 8;
const MOST_BAD_SECTORS: usize = 8;
/// A minute, an hour, two days and a year.
const JUMP_SECS: [i64; 4] = [60, 3600, 2 * 86_400, 365 * 86_400];

pub(super) struct Injector<'a> {
    testnet: &'a Testnet,
    all: Vec<usize>,
    ledger: LedgerId,
    /// The nodes that a fault has stopped.
    stopped: BTreeSet<usize>,
    /// The nodes whose disks are read-only or hung. They need not be able to start.
    stuck: BTreeSet<usize>,
    /// Those whose disks are read-only, which an operator would unmount and check.
    to_remount: BTreeSet<usize>,
}

impl<'a> Injector<'a> {
    pub fn new(testnet: &'a Testnet, nodes: usize, ledger: LedgerId) -> Injector<'a> {
        let none = BTreeSet::new;
        Injector { testnet, all: (0..nodes).collect(), ledger, stopped: none(), stuck: none(), to_remount: none() }
    }

    /// To be called in the midst of writes.
    pub async fn copy_disks(&self, round: usize) -> Result<(), TestnetError> {
        if round % ROUNDS_BETWEEN_OLD_COPIES == 1 {
            self.testnet.copy_disks(&self.all, OLD).await?;
        }
        self.testnet.copy_disks(&self.all, RECENT).await
    }

    /// Says what it did, or `None` if the fault found nothing to act on. Stopped nodes wait for [`Injector::restart_stopped`].
    pub async fn inject(&mut self, fault: &PlannedFault) -> Result<Option<String>, TestnetError> {
        let mut rng = ChaCha8Rng::seed_from_u64(fault.seed);
        let testnet = self.testnet;
        let node = fault.node;
        let harm = async |disk_fault| testnet.harm_disks(disk_fault, &[node], fault.seed).await;
        let mut detail = String::new();
        match fault.kind {
            Kind::Crash => testnet.kill(&[node]).await?,
            Kind::PowerCut => testnet.cut_power(&[node], fault.seed).await?,
            Kind::Blackout => {
                testnet.cut_power(&self.all, fault.seed).await?;
                self.stopped.extend(&self.all);
                return Ok(Some(fault.kind.to_string()));
            }
            Kind::BadSector => {
                let count = rng.random_range(1..=MOST_BAD_SECTORS);
                let bad = harm(DiskFault::BadSectors { count, part: None }).await?;
                let places: Vec<_> = bad.iter().map(|bad| format!("{}@{}", bad.file.display(), bad.offset)).collect();
                detail = format!(" in {}", places.join(", "));
            }
            Kind::FsyncFails => drop(harm(DiskFault::FsyncFails).await?),
            Kind::DiskFull => drop(harm(DiskFault::Full).await?),
            Kind::ReadOnly => {
                harm(DiskFault::ReadOnly).await?;
                self.stuck.insert(node);
                self.to_remount.insert(node);
            }
            Kind::DiskHangs => {
                harm(DiskFault::Hang).await?;
                self.stuck.insert(node);
            }
            Kind::RollBack => {
                let is_old = rng.random();
                testnet.roll_back(&[node], if is_old { OLD } else { RECENT }).await?;
                detail = if is_old { " to the older copy" } else { " to this round's copy" }.into();
            }
            Kind::ClockJump => {
                let secs = JUMP_SECS.choose(&mut rng).expect("there are jumps") * if rng.random() { 1 } else { -1 };
                testnet.jump_clocks(&[node], Jump { millis: secs * 1000 })?;
                detail = format!(" by {secs} s");
            }
            // The liar may be down, or have no fragments yet, or a disk that takes no writes.
            Kind::Lie if self.stuck.contains(&node) || testnet.lie(&[node], self.ledger).await.is_err() => {
                return Ok(None);
            }
            Kind::Lie => {}
        }
        if matches!(fault.kind, Kind::Crash | Kind::PowerCut | Kind::RollBack) {
            self.stopped.insert(node);
        }
        Ok(Some(format!("{} on node {node}{detail}", fault.kind)))
    }

    /// Starts the stopped nodes whose disks allow it. A full disk, or one with bad sectors, must.
    pub async fn restart_stopped(&mut self) -> Result<(), TestnetError> {
        let nodes: Vec<usize> = self.stopped.extract_if(.., |node| !self.stuck.contains(node)).collect();
        if nodes.is_empty() { Ok(()) } else { self.testnet.restart(&nodes).await }
    }

    /// Ends the faults of the disks but their bad sectors, which the nodes must deal with, and starts every node.
    pub async fn end_faults(&mut self) -> Result<(), TestnetError> {
        self.testnet.relieve_disks(&self.all).await?;
        self.stuck.clear();
        self.stopped.append(&mut self.to_remount);
        self.restart_stopped().await
    }
}
