//! A node's settings, and the values that each may have.

mod file;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub(crate) use file::decode_text;
pub use file::{ConfigError, read_text};
use libp2p::Multiaddr;
use skep_proto::limits;
use skep_protocol::Prefix;
use skep_protocol::datagram::Way;
use skep_protocol::device::clean_name;

use crate::Ticket;
use crate::net::is_announceable;
use crate::parse::check_limit;

/// Mining a prefix takes two to this power hashes.
const MAX_PREFIX_BITS: usize = 24;
/// The rest of a peer record is for the machine's own addresses and its relays.
const MAX_ANNOUNCED: usize = 8;
const MAX_GRACE: Duration = Duration::from_secs(366 * 24 * 60 * 60);

/// How to run a node. The default founds a network of one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Where the node keeps everything.
    pub data_dir: PathBuf,
    /// Where the HTTP API listens; `None` is 127.0.0.1:1633. Port 0 is the last run's port, or else any.
    pub api: Option<SocketAddr>,
    /// Where peers connect. Empty means as last time, or else TCP and QUIC on all interfaces.
    pub listen: Vec<Multiaddr>,
    /// Further addresses to give out, such as a forwarded port or a host name.
    pub announce: Vec<Multiaddr>,
    /// The most bytes a second to send to all peers together. 0 is no limit.
    pub upload_limit: Option<u64>,
    /// The same for what is received.
    pub download_limit: Option<u64>,
    /// Whether to advertise this device, and look for others, on the local network.
    pub lan: bool,
    /// Whether to store nothing for others. `None` is as last time, and else no.
    pub light: Option<bool>,
    /// The network to join, if the data directory has none yet.
    pub join: Option<Ticket>,
    /// Whether to refuse a data directory that has no node yet, such as the mount point of a disk that is not mounted.
    pub require_existing: bool,
    /// Whether a member whose notebook is missing may start with an empty one.
    pub new_notebook: bool,
    /// How many nodes keep each chunk. Only a founder chooses it.
    pub copies: Option<usize>,
    /// The most that the store may hold.
    pub capacity_bytes: Option<u64>,
    /// The memory for chunks fetched from peers; 0 turns the cache off.
    pub cache_bytes: Option<u64>,
    /// The disk for the drive's recently used files; `None` is a tenth of the capacity, and at most 1 GB.
    pub drive_cache_bytes: Option<u64>,
    /// How the drive's bulk data travels.
    pub transfer: Way,
    /// How long a member may be away before it counts as gone.
    pub grace: Option<Duration>,
    /// Bytes a second for pull-sync and unasked repair. It cannot be 0.
    pub repair_rate: Option<u64>,
    /// Bytes a second for the scrub; 0 turns it off.
    pub scrub_rate: Option<u64>,
    /// Where a new node's overlay must lie, in place of a search for the emptiest part of the network.
    pub prefix: Option<Prefix>,
    /// Names that the API answers to, beside its own address.
    pub allowed_hosts: Vec<String>,
    /// Web origins whose pages may use the API, or `*`.
    pub allowed_origins: Vec<String>,
    /// What other devices call this one; `None` is the host name.
    pub device_name: Option<String>,
    /// For the program that runs the node, which installs the logger.
    pub log_format: LogFormat,
}

/// How each line of the log is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    #[default]
    Text,
    /// As one JSON object.
    Json,
}

impl std::str::FromStr for LogFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<LogFormat, &'static str> {
        match &*text.trim().to_ascii_lowercase() {
            "text" => Ok(LogFormat::Text),
            "json" => Ok(LogFormat::Json),
            _ => Err("choose text or json"),
        }
    }
}

/// The platform's place for a user's application data, or `.skep` for a user without a home.
pub fn default_data_dir() -> PathBuf {
    let usual = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    let chosen = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    chosen.or_else(|| Some(std::env::home_dir()?.join(usual))).map_or(".skep".into(), |dir| dir.join("skep"))
}

impl Default for Config {
    fn default() -> Config {
        Config {
            data_dir: default_data_dir(),
            api: None,
            listen: Vec::new(),
            announce: Vec::new(),
            upload_limit: None,
            download_limit: None,
            lan: false,
            light: None,
            join: None,
            require_existing: false,
            new_notebook: false,
            copies: None,
            capacity_bytes: None,
            cache_bytes: None,
            drive_cache_bytes: None,
            transfer: Way::Auto,
            grace: None,
            repair_rate: None,
            scrub_rate: None,
            prefix: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            device_name: None,
            log_format: LogFormat::Text,
        }
    }
}

impl Config {
    /// Refuses values that cannot work, before anything is written.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.copies.map(check_copies).transpose()?;
        self.grace.map(check_grace).transpose()?;
        self.repair_rate.map(check_repair_rate).transpose()?;
        self.upload_limit.map(check_limit).transpose()?;
        self.download_limit.map(check_limit).transpose()?;
        if let Some(address) = self.announce.iter().find(|address| !is_announceable(address)) {
            return Err(format!("{:?} cannot be announced; give a TCP or QUIC address", address.to_string()));
        }
        if self.announce.len() > MAX_ANNOUNCED {
            return Err(format!("at most {MAX_ANNOUNCED} addresses can be announced, and HOST:PORT counts as two"));
        }
        self.allowed_hosts.iter().try_for_each(|host| check_host(host).map(drop))?;
        self.allowed_origins.iter().try_for_each(|origin| check_origin(origin).map(drop))?;
        self.device_name.as_deref().map(check_device_name).transpose()?;
        if self.prefix.is_some_and(|prefix| prefix.bits() > MAX_PREFIX_BITS) {
            return Err(format!("a prefix of more than {MAX_PREFIX_BITS} bits takes too long to mine; shorten it"));
        }
        if self.data_dir.as_os_str().is_empty() {
            return Err("the data directory's name is empty; name one with --data-dir".to_owned());
        }
        Ok(())
    }
}

fn check_copies(copies: usize) -> Result<usize, String> {
    let fits = (1..=limits::COPIES).contains(&copies);
    fits.then_some(copies).ok_or_else(|| format!("copies must be from 1 to {}", limits::COPIES))
}

fn check_grace(grace: Duration) -> Result<Duration, String> {
    (grace <= MAX_GRACE).then_some(grace).ok_or_else(|| "the grace period must be a year or less".to_owned())
}

fn check_repair_rate(rate: u64) -> Result<u64, String> {
    (rate > 0).then_some(rate).ok_or_else(|| "a repair rate of 0 would never heal anything; try \"1MB\"".to_owned())
}

fn check_device_name(name: &str) -> Result<String, String> {
    let clean = clean_name(name);
    if clean == name {
        return Ok(clean);
    }
    Err(format!(
        "a device's name is 1 to 63 bytes of letters, digits, spaces and signs other than #, / and \\; try {clean:?}"
    ))
}

fn check_host(host: &str) -> Result<String, String> {
    let fits = host == "*" || host.parse::<axum::http::uri::Authority>().is_ok() && !host.contains(['@', '*']);
    fits.then(|| host.to_owned()).ok_or_else(|| format!("{host:?} is not a host; write one like \"nas.example\""))
}

fn check_origin(origin: &str) -> Result<String, String> {
    let host = origin.split_once("://").map(|(_, host)| host.trim_end_matches('/'));
    let fits = origin == "*" || host.is_some_and(|host| host != "*" && check_host(host).is_ok());
    fits.then(|| origin.to_owned())
        .ok_or_else(|| format!("{origin:?} is not an origin; write one like \"http://localhost:3000\""))
}
