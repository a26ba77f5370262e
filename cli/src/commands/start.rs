//! `skep start`.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::builder::BoolishValueParser;
use serde_json::json;
use skep_node::net::parse_announcement;
use skep_node::{Config, LogFormat, Multiaddr, Node, Ticket};
use skep_protocol::Prefix;
use skep_protocol::datagram::Way;
use tokio::runtime::{Builder, Runtime};

use crate::interrupt::{Interrupt, Interrupted};
use crate::{Global, environment, logging, output, units};

/// Hashing, coding and disk writes have threads of their own, so these only move messages.
const MAX_WORKERS: usize = 4;
const MAX_BLOCKING_THREADS: usize = 32;
const SLOW_START: Duration = Duration::from_secs(20);
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(20);
/// Each bit doubles the work of mining.
const MAX_PREFIX_BITS: usize = 24;

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen for peers; repeatable [default: as last time, or TCP and QUIC on every interface]
    #[arg(long, env = "SKEP_LISTEN", value_name = "MULTIADDR", value_parser = parse_listen, value_delimiter = ',')]
    listen: Vec<Multiaddr>,
    /// Also give out this address, such as a forwarded port or a host name; repeatable
    #[arg(long, env = "SKEP_ANNOUNCE", value_name = "HOST:PORT|MULTIADDR", value_delimiter = ',')]
    #[arg(value_parser = parse_announcement)]
    announce: Vec<Announcement>,
    /// The most to send to all peers together, like 500kB or 4Mbit a second [default: no limit]
    #[arg(long, env = "SKEP_UPLOAD_LIMIT", value_name = "RATE", value_parser = skep_node::parse_limit)]
    upload_limit: Option<u64>,
    /// The most to receive from all peers together [default: no limit]
    #[arg(long, env = "SKEP_DOWNLOAD_LIMIT", value_name = "RATE", value_parser = skep_node::parse_limit)]
    download_limit: Option<u64>,
    /// Advertise this device on the local network, and look for others to pair with
    #[arg(long, value_name = "BOOL", env = "SKEP_LAN", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    lan: Option<bool>,
    /// Store nothing for others, and need no inbound connection [default: as last time]
    #[arg(long, value_name = "BOOL", env = "SKEP_LIGHT", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    light: Option<bool>,
    /// Join the network of this ticket, from `skep invite`
    // Parsed later, because clap would quote a mistyped ticket, secret and all.
    #[arg(long, value_name = "TICKET", env = "SKEP_TICKET", hide_env_values = true)]
    join: Option<String>,
    /// Refuse a data directory that has no node yet, such as the mount point of a disk that is not mounted
    #[arg(long, value_name = "BOOL", env = "SKEP_REQUIRE_EXISTING", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    require_existing: Option<bool>,
    /// Start although the notebook is missing, without its pairings and ledgers
    #[arg(long)]
    new_notebook: bool,
    /// How many nodes keep each chunk, when founding a network [default: 3]
    #[arg(long, env = "SKEP_COPIES", value_name = "N", value_parser = units::parse_copies)]
    copies: Option<usize>,
    /// The most disk to use for chunks, ledgers and the drive, like 20GB [default: no limit]
    #[arg(long, env = "SKEP_CAPACITY", value_name = "SIZE", value_parser = units::parse_size)]
    capacity: Option<u64>,
    /// Memory for chunks that pass through; 0 turns the cache off
    #[arg(long, env = "SKEP_CACHE", value_name = "SIZE", value_parser = units::parse_size)]
    cache: Option<u64>,
    /// Disk for the drive's recently used files [default: a tenth of the capacity, at most 1GB]
    #[arg(long, env = "SKEP_DRIVE_CACHE", value_name = "SIZE", value_parser = units::parse_size)]
    drive_cache: Option<u64>,
    /// How the drive's data travels: auto, stream (over the connection) or coded (as datagrams) [default: auto]
    #[arg(long, env = "SKEP_TRANSFER", value_name = "WAY")]
    transfer: Option<Way>,
    /// How long a member may be away before it counts as lost, like 10m
    #[arg(long, env = "SKEP_GRACE", value_name = "DURATION", value_parser = units::parse_duration)]
    grace: Option<Duration>,
    /// Bytes a second for keeping copies in step and for unasked repair [default: 50MB]
    #[arg(long, env = "SKEP_REPAIR_RATE", value_name = "SIZE", value_parser = units::parse_rate)]
    repair_rate: Option<u64>,
    /// Bytes a second for reading the store back to find rot; 0 turns that off [default: 1MB]
    #[arg(long, env = "SKEP_SCRUB_RATE", value_name = "SIZE", value_parser = units::parse_rate)]
    scrub_rate: Option<u64>,
    /// Accept API requests for this host name; repeatable
    #[arg(long, env = "SKEP_ALLOWED_HOSTS", value_name = "HOST", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// Accept API requests from web pages of this origin; repeatable
    #[arg(long, env = "SKEP_ALLOWED_ORIGINS", value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<String>,
    /// What other devices call this one [default: the host name]
    #[arg(long, env = "SKEP_DEVICE_NAME", value_name = "NAME")]
    device_name: Option<String>,
    /// Write the log as text, or as one JSON object for each line [default: text]
    #[arg(long, env = "SKEP_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// Give a new node an overlay that starts with these bits
    #[arg(long, hide = true, value_parser = parse_prefix)]
    prefix: Option<Prefix>,
    /// Shut down when standard input closes
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

/// Named, or clap would take each of its addresses for a value.
type Announcement = Vec<Multiaddr>;

pub fn runtime() -> io::Result<Runtime> {
    let workers = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
    Builder::new_multi_thread().worker_threads(workers).max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()
}

pub async fn run(args: Args, global: &Global, interrupt: &mut Interrupt) -> Result<()> {
    let mut orphaned = std::pin::pin!(stdin_closed(args.exit_with_stdin));
    let config = configure(args, global)?;
    let data_dir = config.data_dir.clone();
    logging::start(config.log_format)?;
    environment::misspellings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let node = tokio::select! {
        node = interrupt.or(Node::start(config)) => node?,
        () = &mut orphaned => return Err(Interrupted.into()),
        never = say_if_slow() => match never {},
    };

    // Whoever started the node may take its first output to mean "ready", and may then stop listening.
    let api = node.api_url();
    let overlay = node.overlay();
    let ready =
        json!({ "api": api, "overlay": overlay, "pid": std::process::id(), "data_dir": data_dir.to_string_lossy() });
    let lines = [
        "The node is ready. Store a file with `skep put`, or add a node with `skep invite`.".into(),
        format!("api       {api}"),
        format!("overlay   {overlay}"),
        format!("data dir  {}", data_dir.display()),
    ];
    let _ = output::result(global.json, &ready, lines);

    tokio::select! {
        () = interrupt.wait() => {}
        () = node.stop_requested() => {}
        () = &mut orphaned => {}
    }
    let shutdown = interrupt.or(tokio::time::timeout(SHUTDOWN_DEADLINE, node.shutdown())).await;
    shutdown.context("the node stopped before it had shut down; what it acknowledged is safe")
}

async fn say_if_slow() -> Infallible {
    tokio::time::sleep(SLOW_START).await;
    tracing::warn!("still starting: a large store is being checked, a member does not answer, or the disk hangs");
    std::future::pending().await
}

fn configure(args: Args, global: &Global) -> Result<Config> {
    let mut config = global.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    if let Some(data_dir) = &global.data_dir {
        config.data_dir = data_dir.clone();
    }
    // Not an option of clap's, as it would then send every other command to this node, whatever --data-dir says.
    if let Some(api) = global.api.clone().or_else(|| environment::value(environment::API)) {
        let advice = || anyhow!("{api:?} is not an address to serve on: write --api like 127.0.0.1:1633");
        config.api = Some(skep_node::parse_api(&api).ok_or_else(advice)?);
    }
    if let Some(ticket) = args.join {
        config.join = Some(ticket.parse::<Ticket>()?);
    }
    config.lan = args.lan.unwrap_or(config.lan);
    config.require_existing = args.require_existing.unwrap_or(config.require_existing);
    config.new_notebook = args.new_notebook;
    config.light = args.light.or(config.light);
    config.log_format = args.log_format.unwrap_or(config.log_format);
    config.copies = args.copies.or(config.copies);
    config.capacity_bytes = args.capacity.or(config.capacity_bytes);
    config.cache_bytes = args.cache.or(config.cache_bytes);
    config.drive_cache_bytes = args.drive_cache.or(config.drive_cache_bytes);
    config.transfer = args.transfer.unwrap_or(config.transfer);
    config.grace = args.grace.or(config.grace);
    config.repair_rate = args.repair_rate.or(config.repair_rate);
    config.scrub_rate = args.scrub_rate.or(config.scrub_rate);
    config.device_name = args.device_name.or(config.device_name);
    config.upload_limit = args.upload_limit.or(config.upload_limit);
    config.download_limit = args.download_limit.or(config.download_limit);
    config.prefix = args.prefix;
    override_list(&mut config.announce, args.announce.concat());
    override_list(&mut config.listen, args.listen);
    override_list(&mut config.allowed_hosts, args.allow_host);
    override_list(&mut config.allowed_origins, args.allow_origin);
    Ok(config)
}

fn override_list<T>(list: &mut Vec<T>, given: Vec<T>) {
    if !given.is_empty() {
        *list = given;
    }
}

fn parse_listen(text: &str) -> Result<Multiaddr, String> {
    text.trim().parse().map_err(|_| "write it like /ip4/0.0.0.0/tcp/1634 or /ip6/::/udp/1634/quic-v1".into())
}

fn parse_prefix(text: &str) -> Result<Prefix, String> {
    let prefix = text.parse().ok().filter(|prefix: &Prefix| prefix.bits() <= MAX_PREFIX_BITS);
    prefix.ok_or(format!("write up to {MAX_PREFIX_BITS} of the digits 0 and 1"))
}

async fn stdin_closed(watch: bool) {
    if !watch {
        return std::future::pending().await;
    }
    // An unreadable input is as good as a closed one.
    let _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await;
}
