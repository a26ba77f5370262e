//! `skep testnet fault`.

use anyhow::Result;
use serde_json::json;
use skep_testnet::disk::{DiskFault, Jump, Part};
use skep_testnet::process::Testnet;

use super::Nodes;
use crate::output;

/// The label of the one copy that each disk has.
const COPY: usize = 0;

#[derive(clap::Subcommand)]
pub enum Fault {
    /// Kill nodes at one moment, and leave each unsynced sector old or new
    PowerCut {
        #[command(flatten)]
        nodes: Nodes,
        /// Picks the sectors
        #[arg(long, value_name = "N", default_value_t = 0)]
        seed: u64,
    },
    /// Make sectors of the nodes' files unreadable until they are written again, and list them
    BadSector {
        #[command(flatten)]
        nodes: Nodes,
        /// How many on each node
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=10_000))]
        sectors: u16,
        /// Where: chunks, index, notebook, drive or ledger [default: anywhere, and mostly among the chunks]
        #[arg(long)]
        part: Option<Part>,
        /// Picks the sectors
        #[arg(long, value_name = "N", default_value_t = 0)]
        seed: u64,
    },
    /// Fail the next sync, whose data is then never written
    FsyncFails(Nodes),
    /// Empty the page cache, which shows what a failed sync has lost
    Evict(Nodes),
    /// Leave no free byte
    DiskFull(Nodes),
    /// Refuse every change
    ReadOnly(Nodes),
    /// Answer no read, write or sync
    DiskHangs(Nodes),
    /// Copy the disks while the nodes run, for a later roll-back
    Copy(Nodes),
    /// Kill nodes, and start them on the last copies of their disks
    RollBack(Nodes),
    /// Step the time of day of these nodes alone
    ClockJump {
        #[command(flatten)]
        nodes: Nodes,
        /// The step, like 2h or -30days
        #[arg(long, value_name = "STEP", allow_hyphen_values = true)]
        by: Jump,
    },
}

impl Fault {
    pub fn nodes(&self) -> &Nodes {
        use Fault::*;
        match self {
            PowerCut { nodes, .. } | BadSector { nodes, .. } | ClockJump { nodes, .. } => nodes,
            FsyncFails(nodes) | Evict(nodes) | DiskFull(nodes) | ReadOnly(nodes) => nodes,
            DiskHangs(nodes) | Copy(nodes) | RollBack(nodes) => nodes,
        }
    }

    pub async fn inject(&self, testnet: &Testnet, json: bool) -> Result<()> {
        let nodes = &self.nodes().indices;
        let harm = async |fault| testnet.harm_disks(fault, nodes, 0).await.map(drop);
        match *self {
            Fault::BadSector { sectors, part, seed, .. } => {
                let bad =
                    testnet.harm_disks(DiskFault::BadSectors { count: sectors.into(), part }, nodes, seed).await?;
                return output::result(json, &json!({ "bad_sectors": bad }), bad.iter().map(ToString::to_string));
            }
            Fault::PowerCut { seed, .. } => testnet.cut_power(nodes, seed).await?,
            Fault::FsyncFails(_) => harm(DiskFault::FsyncFails).await?,
            Fault::Evict(_) => harm(DiskFault::Evict).await?,
            Fault::DiskFull(_) => harm(DiskFault::Full).await?,
            Fault::ReadOnly(_) => harm(DiskFault::ReadOnly).await?,
            Fault::DiskHangs(_) => harm(DiskFault::Hang).await?,
            Fault::Copy(_) => testnet.copy_disks(nodes, COPY).await?,
            Fault::RollBack(_) => {
                testnet.roll_back(nodes, COPY).await?;
                testnet.restart(nodes).await?;
            }
            Fault::ClockJump { by, .. } => testnet.jump_clocks(nodes, by)?,
        }
        super::print(testnet, json).await
    }
}
