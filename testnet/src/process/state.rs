//! What a testnet's directory remembers between commands.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use skep_coding::Overlay;
use tokio::time::{Instant, sleep};

use super::TestnetError;
use crate::lab::Layout;

const VERSION: u32 = 1;
/// For a testnet with sites, whose nodes a program that knows only the first version would start outside their lab.
const LAB_VERSION: u32 = 2;
const STATE_FILE: &str = "testnet.json";
const LOCK_FILE: &str = "testnet.lock";
/// Longer than another command takes to start a large testnet.
const LOCK_DEADLINE: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    /// Whether `down` was the last word, which tells a stopped testnet from one whose nodes were all killed.
    pub down: bool,
    pub settings: Settings,
    /// By index.
    pub nodes: Vec<LastRun>,
    /// Where the nodes are, unless on loopback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    rest: T,
}

/// What every node starts with. `None` leaves the choice to the node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Settings {
    pub copies: Option<usize>,
    pub grace: Duration,
    pub cache_bytes: Option<u64>,
    pub capacity_bytes: Option<u64>,
    pub quic: bool,
    #[serde(default)]
    pub bad_disks: bool,
    #[serde(default)]
    pub bad_clocks: bool,
}

/// A node as it last ran.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct LastRun {
    pub api: String,
    pub listen: Vec<String>,
    pub overlay: Overlay,
    pub pid: u32,
    /// Overrides the testnet's.
    pub capacity_bytes: Option<u64>,
    #[serde(flatten)]
    pub overrides: Overrides,
}

/// How one node's command differs from the others'.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Overrides {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub flags: Vec<String>,
}

impl State {
    pub fn new(grace: Duration) -> State {
        State { down: false, settings: Settings { grace, ..Settings::default() }, nodes: Vec::new(), layout: None }
    }

    /// Needs no lock, because the file is only ever replaced whole.
    pub fn load(dir: &Path) -> Result<State, TestnetError> {
        let file = dir.join(STATE_FILE);
        let text = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(TestnetError::Missing(dir.into())),
            text => text.map_err(TestnetError::at(&file))?,
        };
        let state = match serde_json::from_slice(&text) {
            Ok(Versioned { version, rest: IgnoredAny }) if ![VERSION, LAB_VERSION].contains(&version) => {
                Err(format!("it has version {version}"))
            }
            _ => serde_json::from_slice(&text).map_err(|error| error.to_string()),
        };
        state.map_err(|cause| TestnetError::State { file, cause })
    }

    pub fn save(&self, lock: &Lock) -> Result<(), TestnetError> {
        let file = lock.dir.join(STATE_FILE);
        let draft = lock.dir.join(format!("{STATE_FILE}.new"));
        let version = if self.layout.is_some() { LAB_VERSION } else { VERSION };
        let write = || {
            fs::write(&draft, serde_json::to_vec_pretty(&Versioned { version, rest: self })?)?;
            fs::rename(&draft, &file)
        };
        write().map_err(TestnetError::at(&file))
    }
}

/// The right to change a testnet, held until dropped.
pub(super) struct Lock<'a> {
    dir: &'a Path,
    _file: File,
}

impl Lock<'_> {
    pub async fn take(dir: &Path) -> Result<Lock<'_>, TestnetError> {
        let path = dir.join(LOCK_FILE);
        let file = File::options().create(true).append(true).open(&path).map_err(TestnetError::at(&path))?;
        let deadline = Instant::now() + LOCK_DEADLINE;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Lock { dir, _file: file }),
                Err(TryLockError::Error(cause)) => return Err(TestnetError::Io { path, cause }),
                Err(TryLockError::WouldBlock) if Instant::now() > deadline => {
                    return Err(TestnetError::Busy(dir.into()));
                }
                Err(TryLockError::WouldBlock) => sleep(Duration::from_millis(25)).await,
            }
        }
    }
}
