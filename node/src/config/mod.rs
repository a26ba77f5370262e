//! A node's settings, and the file that can hold them.

use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use libp2p::Multiaddr;
use serde::Deserialize;
use skep_proto::limits;
use skep_protocol::Prefix;
use skep_protocol::datagram::Way;
use skep_protocol::device::clean_name;
use toml::{Spanned, Value};

use crate::duration::parse_duration;
use crate::{StartError, Ticket};

const MAX_FILE_BYTES: u64 = 1 << 20;
/// Mining a prefix takes two to this power hashes.
const MAX_PREFIX_BITS: usize = 24;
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
    /// Whether to advertise this device, and look for others, on the local network.
    pub lan: bool,
    /// The network to join, if the data directory has none yet.
    pub join: Option<Ticket>,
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
}

/// Why a configuration file was not read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file cannot be had as text.
    #[error("cannot read the configuration file {file:?}: {cause}")]
    Unreadable {
        /// The file.
        file: PathBuf,
        /// Why not.
        cause: io::Error,
    },
    /// Something in it is wrong.
    #[error("{file:?}, line {line}: {cause}")]
    Invalid {
        /// The file.
        file: PathBuf,
        /// The line, counting from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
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
            lan: false,
            join: None,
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
        }
    }
}

impl Config {
    /// Reads a TOML file. Keys that it leaves out keep their defaults.
    pub fn load(file: &Path) -> Result<Config, ConfigError> {
        let text = read_text(file).map_err(|cause| ConfigError::Unreadable { file: file.to_owned(), cause })?;
        parse(&text, file.parent().unwrap_or(Path::new(""))).map_err(|Fault { offset, cause }| {
            let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
            ConfigError::Invalid { file: file.to_owned(), line, cause: cause.replace(char::is_control, " ") }
        })
    }

    /// Refuses values that cannot work, before anything is written.
    pub(crate) fn check(&self) -> Result<(), StartError> {
        let check = || {
            self.copies.map(check_copies).transpose()?;
            self.grace.map(check_grace).transpose()?;
            self.repair_rate.map(check_repair_rate).transpose()?;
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
        };
        check().map_err(StartError::Setting)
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

/// Reads a small file that a person wrote: UTF-8, or the UTF-16 with a byte-order mark that Windows tools write.
pub fn read_text(file: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 1 MiB, too large for a file of settings; check the file's name"));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok(),
        _ => None,
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| io::Error::other("it is not UTF-8 text; save it as UTF-8"))
}

type Entry = Option<Spanned<Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entries {
    data_dir: Entry,
    api: Entry,
    listen: Entry,
    lan: Entry,
    join: Entry,
    copies: Entry,
    capacity: Entry,
    cache: Entry,
    drive_cache: Entry,
    transfer: Entry,
    grace: Entry,
    repair_rate: Entry,
    scrub_rate: Entry,
    allowed_hosts: Entry,
    allowed_origins: Entry,
    device_name: Entry,
}

// The parser's own rendering of an error quotes the line, which may hold a ticket.
struct Fault {
    offset: usize,
    cause: String,
}

fn parse(source: &str, folder: &Path) -> Result<Config, Fault> {
    let entries: Entries = toml::from_str(source).map_err(|error| Fault {
        offset: error.span().map_or(0, |span| span.start),
        cause: error.message().to_owned(),
    })?;
    let socket = |text: &str| text.parse().map_err(|_| format!("{text:?} is not an address like \"127.0.0.1:1633\""));
    let multiaddr = |text: &str| {
        let address = text.parse().ok().filter(|address: &Multiaddr| !address.is_empty());
        address.ok_or_else(|| format!("{text:?} is not a multiaddr like \"/ip4/0.0.0.0/tcp/1634\""))
    };
    Ok(Config {
        data_dir: read(entries.data_dir, |value| path(text(value)?, folder))?.unwrap_or_else(default_data_dir),
        api: read(entries.api, |value| socket(text(value)?))?,
        listen: read(entries.listen, |value| list(value, multiaddr))?.unwrap_or_default(),
        lan: read(entries.lan, switch)?.unwrap_or_default(),
        join: read(entries.join, |value| text(value)?.parse::<Ticket>().map_err(|error| error.to_string()))?,
        copies: read(entries.copies, |value| check_copies(count(value)?))?,
        capacity_bytes: read(entries.capacity, size)?,
        cache_bytes: read(entries.cache, size)?,
        drive_cache_bytes: read(entries.drive_cache, size)?,
        transfer: read(entries.transfer, |value| Ok(text(value)?.parse::<Way>()?))?.unwrap_or_default(),
        grace: read(entries.grace, |value| check_grace(duration(value)?))?,
        repair_rate: read(entries.repair_rate, |value| check_repair_rate(rate(value)?))?,
        scrub_rate: read(entries.scrub_rate, rate)?,
        prefix: None,
        allowed_hosts: read(entries.allowed_hosts, |value| list(value, check_host))?.unwrap_or_default(),
        allowed_origins: read(entries.allowed_origins, |value| list(value, check_origin))?.unwrap_or_default(),
        device_name: read(entries.device_name, |value| check_device_name(text(value)?))?,
    })
}

fn read<T>(entry: Entry, convert: impl Fn(&Value) -> Result<T, String>) -> Result<Option<T>, Fault> {
    entry.map(|entry| convert(entry.get_ref()).map_err(|cause| Fault { offset: entry.span().start, cause })).transpose()
}

fn text(value: &Value) -> Result<&str, String> {
    value.as_str().map(str::trim).ok_or_else(|| format!("expected text in quotes, found {}", value.type_str()))
}

fn list<T>(value: &Value, convert: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    items.iter().map(|item| convert(text(item)?)).collect()
}

fn switch(value: &Value) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| "expected true or false, without quotes".to_owned())
}

fn count(value: &Value) -> Result<usize, String> {
    let count = value.as_integer().and_then(|number| number.try_into().ok());
    count.ok_or_else(|| "expected a positive whole number, without quotes".to_owned())
}

fn size(value: &Value) -> Result<u64, String> {
    let bytes = match value {
        Value::Integer(bytes) => u64::try_from(*bytes).ok(),
        Value::String(text) => text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64()),
        _ => None,
    };
    bytes.ok_or_else(|| format!("{value} is not a size like \"20GB\" or \"1.5 GiB\""))
}

fn rate(value: &Value) -> Result<u64, String> {
    value
        .as_str()
        .and_then(|text| text.trim().strip_suffix("/s"))
        .map_or_else(|| size(value), |text| size(&text.into()))
}

fn duration(value: &Value) -> Result<Duration, String> {
    let duration = text(value).ok().and_then(parse_duration);
    duration.ok_or_else(|| format!("{value} is not a duration like \"90s\" or \"5m\""))
}

fn path(text: &str, folder: &Path) -> Result<PathBuf, String> {
    match Path::new(text).strip_prefix("~") {
        Ok(rest) => std::env::home_dir().map(|home| home.join(rest)).ok_or("there is no home directory for ~".into()),
        Err(_) if text.is_empty() => Err("the data directory's name is empty".into()),
        Err(_) => Ok(folder.join(text)),
    }
}
