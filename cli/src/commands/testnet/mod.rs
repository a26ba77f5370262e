//! `skep testnet`.

mod bench;
mod demo;
mod faults;
mod listing;
mod scenario;
mod sites;
mod variations;

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use skep_protocol::ledger::LedgerId;
use skep_testnet::lab::{Fault, LabError, SiteGroup, keeper};
use skep_testnet::process::{Newcomer, Options, Placement, Testnet};

use super::ledger;
use crate::interrupt::Interrupt;
use crate::{output, units};
use listing::print;
use variations::Variations;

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
    /// List the nodes, and the sites with what their links have carried
    Status(Dir),
    /// Start one more node
    Add {
        #[command(flatten)]
        dir: Dir,
        /// The most disk that it uses for chunks [default: as the others]
        #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
        capacity: Option<u64>,
        /// In a lab, the number of its site, or the settings of a new one [default: a new one, like the last]
        #[arg(long, value_name = "N|SETTINGS", value_parser = sites::parse_placement)]
        site: Option<Placement>,
        #[command(flatten)]
        variations: Variations,
    },
    /// Kill nodes with SIGKILL
    Kill(Nodes),
    /// Start nodes again with their data
    Restart {
        #[command(flatten)]
        nodes: Nodes,
        /// The most disk that each uses for chunks from now on [default: as before]
        #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
        capacity: Option<u64>,
        #[command(flatten)]
        variations: Variations,
    },
    /// Make running nodes serve wrong fragments of a ledger, by altering their files
    Lie {
        #[command(flatten)]
        nodes: Nodes,
        /// The ledger, which they must follow with --keep
        #[arg(long, value_name = "ID", value_parser = ledger::names::parse::<LedgerId>)]
        ledger: LedgerId,
    },
    /// Change the link of a site
    Link {
        /// The site, numbered from 0
        site: usize,
        /// What to change, like delay=75ms,up=1Mbit,down=none,loss=0
        settings: String,
        #[command(flatten)]
        dir: Dir,
    },
    /// Drop every packet to and from these nodes of a lab, and close no connection
    Vanish(Nodes),
    /// Bring vanished nodes back
    Reappear(Nodes),
    /// Leave these nodes of a lab able to reach only one another
    Partition(Nodes),
    /// Make the disks or clocks of some nodes fail, in a testnet with --bad-disks or --bad-clocks
    #[command(subcommand)]
    Fault(faults::Fault),
    /// End every partition and every fault of a disk or clock, and bring every vanished node back
    Heal(Dir),
    /// Run a command in the network namespace of a lab's node
    Exec {
        /// The node, numbered from 0
        index: usize,
        #[command(flatten)]
        dir: Dir,
        /// The command and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Stop every node, and keep the data
    Down(Dir),
    /// Hold a lab for the commands that use it
    #[command(hide = true)]
    KeepLab(Dir),
    /// Hold bad disks for the commands that use them
    #[command(hide = true)]
    KeepDisks(Dir),
}

#[derive(clap::Args)]
pub struct Dir {
    /// The testnet's directory
    #[arg(long = "dir", id = "dir", value_name = "DIR", env = "SKEP_TESTNET_DIR")]
    path: PathBuf,
}

#[derive(clap::Args)]
pub struct Nodes {
    /// The nodes, numbered from 0
    #[arg(required = true, value_name = "INDEX")]
    indices: Vec<usize>,
    #[command(flatten)]
    dir: Dir,
}

#[derive(clap::Args)]
pub struct Up {
    #[command(flatten)]
    dir: Dir,
    /// How many nodes [default: 8]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// How many nodes keep each chunk [default: 3]
    #[arg(long, value_name = "N", value_parser = units::parse_copies)]
    copies: Option<usize>,
    /// How long a node may be away before it counts as lost [default: 15s, or with --site a node's own default]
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
    /// Put the nodes in a lab, which needs Linux and root; repeatable, once for each kind of site
    ///
    /// Settings are written like nat=cone,delay=75ms,up=10Mbit,down=50Mbit,loss=1%,nodes=1,count=2, and each is optional.
    /// The NAT is none, cone or symmetric. Delay and loss apply each way on the site's own link, so a round trip between
    /// two sites takes twice the sum of their delays. There are `count` such sites, with `nodes` nodes in each.
    #[arg(long, value_name = "SETTINGS")]
    site: Vec<SiteGroup>,
    /// Until `down`, keep each data directory on a disk in memory that `fault` can harm; needs Linux and root
    #[arg(long)]
    bad_disks: bool,
    /// Until `down`, give each node a clock that `fault` can step; needs Linux and a C compiler
    #[arg(long)]
    bad_clocks: bool,
    #[command(flatten)]
    variations: Variations,
    /// Return once the nodes are ready, and leave them running
    #[arg(long)]
    detach: bool,
}

pub async fn run(command: Command, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let program = std::env::current_exe().context("cannot find this program, to run nodes with")?;
    let dir = match &command {
        Command::Demo(args) => return demo::run(args, &program, json, interrupt).await,
        Command::Bench(args) => return bench::run(args, &program, json, interrupt).await,
        Command::Run(args) => return scenario::run(args, &program, json, interrupt).await,
        Command::KeepLab(dir) => return run_keeper(keeper::run, dir, interrupt).await,
        #[cfg(target_os = "linux")]
        Command::KeepDisks(dir) => return run_keeper(skep_testnet::disk::keeper::run, dir, interrupt).await,
        #[cfg(not(target_os = "linux"))]
        Command::KeepDisks(_) => return Ok(skep_testnet::disk::check()?),
        Command::Fault(fault) => &fault.nodes().dir,
        Command::Up(Up { dir, .. }) | Command::Add { dir, .. } => dir,
        Command::Link { dir, .. } | Command::Exec { dir, .. } => dir,
        Command::Kill(nodes) | Command::Restart { nodes, .. } | Command::Lie { nodes, .. } => &nodes.dir,
        Command::Vanish(nodes) | Command::Reappear(nodes) | Command::Partition(nodes) => &nodes.dir,
        Command::Status(dir) | Command::Heal(dir) | Command::Down(dir) => dir,
    };
    // What is left acts on the testnet in that directory, and then lists its nodes.
    let testnet = Testnet::new(&dir.path, &program)?;
    match command {
        Command::Up(up) if !up.detach => {
            return run_in_foreground(testnet.tethered()?, &up.options(), json, interrupt).await;
        }
        Command::Up(up) => interrupt.or(testnet.up(&up.options())).await?,
        Command::Add { capacity, site, variations, .. } => {
            let mut newcomer = Newcomer::default();
            newcomer.capacity_bytes = capacity;
            newcomer.placement = site;
            newcomer.variations = variations.list();
            interrupt.or(testnet.add_as(&newcomer)).await?;
        }
        Command::Kill(nodes) => interrupt.or(testnet.kill(&nodes.indices)).await?,
        Command::Restart { nodes, capacity, variations } => {
            interrupt.or(testnet.restart_as(&nodes.indices, capacity, &variations.list())).await?;
        }
        Command::Lie { nodes, ledger } => interrupt.or(testnet.lie(&nodes.indices, ledger)).await?,
        Command::Link { site, settings, .. } => interrupt.or(testnet.change_link(site, &settings)).await?,
        Command::Vanish(nodes) => interrupt.or(testnet.inject(Fault::Vanish, &nodes.indices)).await?,
        Command::Reappear(nodes) => interrupt.or(testnet.inject(Fault::Reappear, &nodes.indices)).await?,
        Command::Partition(nodes) => interrupt.or(testnet.inject(Fault::Partition, &nodes.indices)).await?,
        Command::Fault(fault) => return interrupt.or(fault.inject(&testnet, json)).await,
        Command::Heal(_) => interrupt.or(testnet.heal()).await?,
        Command::Exec { index, command, .. } => return interrupt.or(sites::exec(&testnet, index, &command)).await,
        Command::Down(_) => interrupt.or(testnet.down()).await?,
        Command::Status(_) | Command::Demo(_) | Command::Bench(_) | Command::Run(_) => {}
        Command::KeepLab(_) | Command::KeepDisks(_) => {}
    }
    interrupt.or(print(&testnet, json)).await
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
        options.bad_disks = self.bad_disks;
        options.bad_clocks = self.bad_clocks;
        options.sites = self.site.clone();
        options.variations = self.variations.list();
        options
    }
}

async fn run_in_foreground(testnet: Testnet, options: &Options, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    interrupt.or(testnet.up(options)).await?;
    let printed = print(&testnet, json).await;
    if printed.is_ok() {
        output::note_unless(json, "Use a node with `skep --data-dir DIR put FILE`. Ctrl-C stops them all.");
        tokio::select! {
            () = interrupt.wait() => {}
            () = testnet.taken_down() => return Ok(()),
        }
    }
    interrupt.or(testnet.down()).await.and(printed)
}

async fn run_keeper(
    keeper: fn(&Path) -> Result<Infallible, LabError>,
    dir: &Dir,
    interrupt: &mut Interrupt,
) -> Result<()> {
    let dir = dir.path.clone();
    match interrupt.or(tokio::task::spawn_blocking(move || keeper(&dir))).await?? {}
}
