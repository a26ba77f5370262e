//! The TOML file that can hold a node's settings.
//!
//! Keys are set from a table, not through a derived `Deserialize`, so that each error names its line, suggests the key that
//! was meant, and never quotes a ticket.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use libp2p::Multiaddr;
use toml::{Spanned, Value};

use super::{Config, check_copies, check_device_name, check_grace, check_host, check_origin, check_repair_rate};
use crate::net::parse_announcement;
use crate::parse::{check_limit, parse_duration, parse_limit, parse_rate, parse_size};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The path is the file's folder, which relative paths start from.
type Setter = fn(&mut Config, &Value, &Path) -> Result<(), String>;

const KEYS: [(&str, Setter); 22] = [
    ("data_dir", |config, value, folder| path(text(value)?, folder).map(|dir| config.data_dir = dir)),
    ("api", |config, value, _| socket(text(value)?).map(|api| config.api = Some(api))),
    ("listen", |config, value, _| list(value, multiaddr).map(|listen| config.listen = listen)),
    ("announce", |config, value, _| list(value, parse_announcement).map(|all| config.announce = all.concat())),
    ("upload_limit", |config, value, _| limit(value).map(|rate| config.upload_limit = Some(rate))),
    ("download_limit", |config, value, _| limit(value).map(|rate| config.download_limit = Some(rate))),
    ("lan", |config, value, _| switch(value).map(|lan| config.lan = lan)),
    ("light", |config, value, _| switch(value).map(|light| config.light = Some(light))),
    ("join", |config, value, _| ticket(text(value)?).map(|ticket| config.join = Some(ticket))),
    ("require_existing", |config, value, _| switch(value).map(|required| config.require_existing = required)),
    ("copies", |config, value, _| check_copies(count(value)?).map(|copies| config.copies = Some(copies))),
    ("capacity", |config, value, _| size(value).map(|bytes| config.capacity_bytes = Some(bytes))),
    ("cache", |config, value, _| size(value).map(|bytes| config.cache_bytes = Some(bytes))),
    ("drive_cache", |config, value, _| size(value).map(|bytes| config.drive_cache_bytes = Some(bytes))),
    ("transfer", |config, value, _| Ok(text(value)?.parse().map(|way| config.transfer = way)?)),
    ("grace", |config, value, _| check_grace(duration(value)?).map(|grace| config.grace = Some(grace))),
    ("repair_rate", |config, value, _| check_repair_rate(rate(value)?).map(|rate| config.repair_rate = Some(rate))),
    ("scrub_rate", |config, value, _| rate(value).map(|rate| config.scrub_rate = Some(rate))),
    ("device_name", |config, value, _| check_device_name(text(value)?).map(|name| config.device_name = Some(name))),
    ("allowed_hosts", |config, value, _| list(value, check_host).map(|hosts| config.allowed_hosts = hosts)),
    ("allowed_origins", |config, value, _| list(value, check_origin).map(|origins| config.allowed_origins = origins)),
    ("log_format", |config, value, _| Ok(text(value)?.parse().map(|format| config.log_format = format)?)),
];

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

impl Config {
    /// Reads a TOML file. Keys that it leaves out keep their defaults.
    pub fn load(file: &Path) -> Result<Config, ConfigError> {
        let text = read_text(file).map_err(|cause| ConfigError::Unreadable { file: file.to_owned(), cause })?;
        let invalid = |offset: usize, cause: &str| {
            let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
            ConfigError::Invalid { file: file.to_owned(), line, cause: cause.replace(char::is_control, " ") }
        };
        // The parser's own rendering of an error quotes the line, which may hold a ticket.
        let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(&text)
            .map_err(|error| invalid(error.span().map_or(0, |span| span.start), error.message()))?;
        let mut entries = Vec::from_iter(entries);
        // So that the first error in the file is the one reported.
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut config = Config::default();
        let folder = file.parent().unwrap_or(Path::new(""));
        for (key, value) in entries {
            let set = setter(key.get_ref(), &value).and_then(|set| set(&mut config, &value, folder));
            set.map_err(|cause| invalid(key.span().start, &cause))?;
        }
        Ok(config)
    }
}

fn setter(key: &str, value: &Value) -> Result<Setter, String> {
    if let Some((_, set)) = KEYS.iter().find(|(name, _)| *name == key) {
        return Ok(*set);
    }
    let names = KEYS.map(|(name, _)| name);
    // The variable for `join` is SKEP_TICKET.
    let meant = if key.eq_ignore_ascii_case("ticket") { Some("join") } else { crate::nearest_name(key, &names) };
    Err(match meant {
        _ if value.is_table() => format!("unknown table `{key:.40}`; write every key at the top of the file"),
        Some(meant) => format!("unknown key `{key:.40}`; did you mean `{meant}`?"),
        None => format!("unknown key `{key:.40}`; the keys are {}", names.join(", ")),
    })
}

/// Reads a small file that a person wrote: UTF-8, or the UTF-16 with a byte-order mark that Windows tools write.
pub fn read_text(file: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 1 MiB, too large for a file of settings; check the file's name"));
    }
    decode_text(&bytes).ok_or_else(|| io::Error::other("it is not UTF-8 text; save it as UTF-8"))
}

pub(crate) fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok(),
        _ => None,
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
}

fn socket(text: &str) -> Result<std::net::SocketAddr, String> {
    crate::parse_api(text).ok_or_else(|| format!("{text:?} is not an address like \"127.0.0.1:1633\""))
}

fn multiaddr(text: &str) -> Result<Multiaddr, String> {
    let address = text.parse().ok().filter(|address: &Multiaddr| !address.is_empty());
    address.ok_or_else(|| format!("{text:?} is not a multiaddr like \"/ip4/0.0.0.0/tcp/1634\""))
}

fn ticket(text: &str) -> Result<crate::Ticket, String> {
    text.parse::<crate::Ticket>().map_err(|error| error.to_string())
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
        Value::String(text) => parse_size(text),
        _ => None,
    };
    bytes.ok_or_else(|| format!("{value} is not a size like \"20GB\" or \"1.5 GiB\""))
}

fn rate(value: &Value) -> Result<u64, String> {
    value.as_str().and_then(parse_rate).map_or_else(|| size(value), Ok)
}

fn limit(value: &Value) -> Result<u64, String> {
    value.as_str().map_or_else(|| size(value).and_then(check_limit), parse_limit)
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
