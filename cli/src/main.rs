//! The `skep` command: arguments, progress and printing.

mod commands;
mod contents;
mod environment;
mod folder;
mod input;
mod interrupt;
mod key;
mod log_writer;
mod logging;
mod output;
mod partial;
mod target;
mod units;
mod update;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use skep_client::Client;
use skep_coding::Overlay;

use commands::{
    backup, chaos, completions, dashboard, device, drive, feed, get, hash, health, leave, ledger, list, node, plan,
    put, rekey, start, testnet, uploads,
};
use interrupt::Interrupt;

/// A peer-to-peer storage network that keeps files readable while machines come and go
#[derive(Parser)]
#[command(name = "skep", version, after_help = "To see it work: skep testnet demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
struct Global {
    /// The node's data directory
    #[arg(long, global = true, env = "SKEP_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A TOML file of the node's settings, which variables and then flags override
    #[arg(long, global = true, env = "SKEP_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The node's HTTP API: a URL to use, or for `start` an address to serve on [default there: 127.0.0.1:1633]
    #[arg(long, global = true, value_name = "URL|ADDR")]
    api: Option<String>,
    /// The token of the node named by --api
    #[arg(long, global = true, env = "SKEP_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print results and errors as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node: found a network, join one, or resume
    Start(start::Args),
    /// Shut the node down
    Stop,
    /// Hand every chunk over to the other nodes, leave the network, and stop
    Leave,
    /// Print a ticket with which another node can join
    Invite,
    /// Show how the node is doing
    Status,
    /// List the members that the node knows
    Peers,
    /// Print the link of a web page that shows the node, or a whole testnet
    Dashboard(dashboard::Args),
    /// Write off a member that will not come back
    Forget {
        /// Its overlay, as `skep peers` lists it
        #[arg(value_parser = input::pasted::<Overlay>)]
        overlay: Overlay,
    },
    /// Change the network's secret, for a leaked ticket or a stolen machine, and print the new ticket
    Rekey(rekey::Args),
    /// Write the node's keys, membership and pairings to one small file, whether or not it is running
    Backup {
        /// The file to write, or - for standard output
        file: PathBuf,
    },
    /// Make a data directory from a backup, or put back what a damaged one has lost
    Restore {
        /// A file that `skep backup` wrote, or - for standard input
        file: PathBuf,
    },
    /// Store a file or folder, and print its reference
    Put(put::Args),
    /// Read a file or folder
    Get(get::Args),
    /// Ask the holders how safe a file or folder is
    Check(health::Check),
    /// Rebuild and store whatever a file or folder lacks
    Repair(health::Repair),
    /// List this node's uploads, newest first, or the files of a folder
    Ls {
        /// A folder's reference, and perhaps a path in it
        #[arg(value_name = "REF[/PATH]")]
        location: Option<OsString>,
    },
    /// Remove this node's uploads, and free their space on every node
    Rm {
        /// Their references, as `skep ls` lists them
        #[arg(required = true, value_name = "REF")]
        references: Vec<String>,
        /// Go ahead though that may leave a gap in a feed, or take something that another upload points to
        #[arg(long)]
        force: bool,
    },
    /// Print the reference that `put` would give, with no node
    Hash(hash::Args),
    /// Publish and read updates under a name that stays the same
    #[command(subcommand)]
    Feed(feed::Command),
    /// Keep a chain of blocks on many small disks, each with a few coded fragments of it
    #[command(subcommand)]
    Ledger(ledger::Command),
    /// Pair your own devices with one another
    #[command(subcommand)]
    Device(device::Command),
    /// Use the folder that paired devices share: each sees every file, and stores a part
    #[command(subcommand)]
    Drive(drive::Command),
    /// Work out what each level costs and survives, with no node
    Plan(plan::Args),
    /// Run a network of real nodes on this machine
    #[command(subcommand)]
    Testnet(testnet::Command),
    /// Write to a network of its own during random faults, and fail if anything acknowledged is lost
    Chaos(chaos::Args),
    /// Print the script with which a shell completes these commands
    Completions(completions::Args),
}

impl Global {
    fn data_dir(&self) -> Result<PathBuf> {
        Ok(match (&self.data_dir, &self.config) {
            (Some(dir), _) => dir.clone(),
            (None, Some(file)) => skep_node::Config::load(file)?.data_dir,
            (None, None) => skep_node::default_data_dir(),
        })
    }

    fn client(&self) -> Result<Client> {
        let local = Client::find(&self.data_dir()?);
        let Some(api) = &self.api else { return Ok(local?) };
        let named = Client::new(api, self.token.clone())?;
        // The data directory's token goes only to the node that it belongs to.
        Ok(local.ok().filter(|local| self.token.is_none() && local.api() == named.api()).unwrap_or(named))
    }
}

fn main() -> ExitCode {
    let matches = environment::without_empty(Cli::command()).try_get_matches();
    let cli = match matches.and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => cli,
        Err(error) => return output::usage(&error),
    };
    match run(cli.command, &cli.global) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::failure(&error, cli.global.json),
    }
}

fn run(command: Command, global: &Global) -> Result<()> {
    // Refuses a mistyped SKEP_KERNEL, whatever the command.
    skep_coding::kernels()?;
    let runtime = match command {
        Command::Start(_) => start::runtime(),
        _ => tokio::runtime::Builder::new_current_thread().enable_all().build(),
    };
    let runtime = runtime.context("cannot start threads")?;
    let result = runtime.block_on(dispatch(command, global));
    // A read from a silent pipe cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn dispatch(command: Command, global: &Global) -> Result<()> {
    let mut interrupt = Interrupt::listen()?;
    match command {
        Command::Start(args) => start::run(args, global, &mut interrupt).await,
        Command::Testnet(command) => testnet::run(command, global.json, &mut interrupt).await,
        Command::Chaos(args) => chaos::run(args, global.json, &mut interrupt).await,
        Command::Dashboard(args) => dashboard::run(args, global, &mut interrupt).await,
        Command::Stop => interrupt.or(node::stop(global)).await,
        Command::Invite => interrupt.or(node::invite(global)).await,
        Command::Status => interrupt.or(node::status(global)).await,
        Command::Peers => interrupt.or(node::peers(global)).await,
        Command::Forget { overlay } => interrupt.or(node::forget(overlay, global)).await,
        Command::Rekey(args) => interrupt.or(rekey::run(args, global)).await,
        Command::Backup { file } => interrupt.or(backup::backup(&file, global)).await,
        Command::Restore { file } => interrupt.or(backup::restore(&file, global)).await,
        Command::Put(args) => interrupt.or(put::run(args, global)).await,
        Command::Get(args) => interrupt.or(get::run(args, global)).await,
        Command::Check(args) => interrupt.or(health::check(args, global)).await,
        Command::Repair(args) => interrupt.or(health::repair(args, global)).await,
        Command::Ls { location: None } => interrupt.or(uploads::list(global)).await,
        Command::Ls { location: Some(location) } => interrupt.or(list::run(&location, global)).await,
        Command::Feed(command) => interrupt.or(feed::run(command, global)).await,
        Command::Ledger(command) => interrupt.or(ledger::run(command, global)).await,
        Command::Drive(command) => interrupt.or(drive::run(command, global)).await,
        Command::Device(command) => interrupt.or(device::run(command, global)).await,
        Command::Rm { references, force } => interrupt.or(uploads::remove(&references, force, global)).await,
        Command::Leave => interrupt.or(leave::run(global)).await,
        Command::Hash(args) => interrupt.or(hash::run(args, global.json)).await,
        Command::Completions(args) => completions::run(args, global.json),
        Command::Plan(args) => plan::run(args, global.json),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
