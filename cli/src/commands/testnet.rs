//! `skep testnet`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use skep_protocol::ledger::LedgerId;
use skep_testnet::process::{Member, Options, Testnet};

use super::{bench, demo, ledger, scenario};
use crate::interrupt::Interrupt;
use crate::{output, units};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a file on 32 nodes, kill some, and show which levels and strategies still read it
    Demo(demo::Args),
    /// Measure uploads, downloads, latency, CPU and memory, on nodes of its own or any Bee-compatible ones
    Bench(bench::Args),
    /// Run a scenario file of faults and expectations, on real processes or simulated
    Run(scenario::Args),
    /// Start a testnet, or a stopped one with its data
    Up(Up),
    /// List the nodes
    Status(Place),
    /// Start one more node
    Add {
        #[command(flatten)]
        place: Place,
        /// The most disk that it uses for chunks [default: as the others]
        #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
        capacity: Option<u64>,
    },
    /// Kill nodes with SIGKILL
    Kill(Chosen),
    /// Start nodes again with their data
    Restart {
        #[command(flatten)]
        chosen: Chosen,
        /// The most disk that each uses for chunks from now on [default: as before]
        #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
        capacity: Option<u64>,
    },
    /// Make running nodes serve wrong fragments of a ledger, by altering their files
    Lie {
        #[command(flatten)]
        chosen: Chosen,
        /// The ledger, which they must follow with --keep
        #[arg(long, value_name = "ID", value_parser = ledger::names::parse::<LedgerId>)]
        ledger: LedgerId,
    },
    /// Stop every node, and keep the data
    Down(Place),
}

#[derive(clap::Args)]
pub struct Place {
    /// The testnet's directory
    #[arg(long, env = "SKEP_TESTNET_DIR")]
    dir: PathBuf,
}

#[derive(clap::Args)]
pub struct Chosen {
    /// The nodes, numbered from 0
    #[arg(required = true, value_name = "INDEX")]
    indices: Vec<usize>,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
pub struct Up {
    #[command(flatten)]
    place: Place,
    /// How many nodes [default: 8]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// How many nodes keep each chunk [default: 3]
    #[arg(long, value_name = "N", value_parser = units::parse_copies)]
    copies: Option<usize>,
    /// How long a node may be away before it counts as lost [default: 15s]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    grace: Option<Duration>,
    /// Each node's cache; 0 turns it off
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    cache: Option<u64>,
    /// The most disk that each node uses for chunks [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    capacity: Option<u64>,
    /// Connect the nodes by QUIC in place of TCP
    #[arg(long)]
    quic: bool,
    /// Return once the nodes are ready, and leave them running
    #[arg(long)]
    detach: bool,
}

pub async fn run(command: Command, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let program = std::env::current_exe().context("cannot find this program, to run nodes with")?;
    let place = match &command {
        Command::Demo(args) => return demo::run(args, &program, json, interrupt).await,
        Command::Bench(args) => return bench::run(args, &program, json, interrupt).await,
        Command::Run(args) => return scenario::run(args, &program, json, interrupt).await,
        Command::Up(Up { place, .. }) | Command::Add { place, .. } => place,
        Command::Kill(chosen) | Command::Restart { chosen, .. } | Command::Lie { chosen, .. } => &chosen.place,
        Command::Status(place) | Command::Down(place) => place,
    };
    let testnet = Testnet::new(&place.dir, &program)?;
    match command {
        Command::Up(up) if !up.detach => return attend(testnet.tethered()?, &up.options(), json, interrupt).await,
        Command::Up(up) => interrupt.or(testnet.up(&up.options())).await?,
        Command::Add { capacity, .. } => interrupt.or(testnet.add(capacity)).await.map(drop)?,
        Command::Kill(chosen) => interrupt.or(testnet.kill(&chosen.indices)).await?,
        Command::Restart { chosen, capacity } => interrupt.or(testnet.restart_with(&chosen.indices, capacity)).await?,
        Command::Lie { chosen, ledger } => interrupt.or(testnet.lie(&chosen.indices, ledger)).await?,
        Command::Down(_) => interrupt.or(testnet.down()).await?,
        Command::Status(_) | Command::Demo(_) | Command::Bench(_) | Command::Run(_) => {}
    }
    print(&testnet, json)
}

impl Up {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.nodes = self.nodes;
        options.copies = self.copies;
        options.grace = self.grace;
        options.cache_bytes = self.cache;
        options.capacity_bytes = self.capacity;
        options.quic = self.quic;
        options
    }
}

/// Runs a testnet in the foreground.
async fn attend(testnet: Testnet, options: &Options, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    interrupt.or(testnet.up(options)).await?;
    let printed = print(&testnet, json);
    if printed.is_ok() {
        if !json {
            output::note("Use a node with `skep --data-dir DIR put FILE`. Ctrl-C stops them all.");
        }
        tokio::select! {
            () = interrupt.wait() => {}
            () = testnet.taken_down() => return Ok(()),
        }
    }
    interrupt.or(testnet.down()).await.and(printed)
}

fn print(testnet: &Testnet, json: bool) -> Result<()> {
    #[derive(Serialize)]
    struct Listing {
        nodes: Vec<Member>,
    }

    let listing = Listing { nodes: testnet.status()? };
    let heading = ["NODE", "STATE", "PID", "API", "OVERLAY", "DATA DIR"].map(String::from).to_vec();
    let rows = listing.nodes.iter().map(|node| {
        let (state, pid) = if node.running { ("running", node.pid.to_string()) } else { ("stopped", "-".into()) };
        let (overlay, data_dir) = (format!("{:.8}", node.overlay), node.data_dir.display().to_string());
        vec![node.index.to_string(), state.into(), pid, node.api.clone(), overlay, data_dir]
    });
    output::result(json, &listing, output::table([heading].into_iter().chain(rows)))
}
