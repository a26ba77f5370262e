//! The benchmark of the whole path: from a client's upload, through real nodes, to a client's download.

mod conditions;
mod figures;
mod meter;
mod network;
mod relay;
mod sample;
mod workload;

use std::io;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use skep_client::{Client, ClientError};
use skep_coding::Level;

use crate::process::TestnetError;
pub use figures::{Figures, Row, Unit};
use meter::Meter;
use network::{Networks, Nodes};

/// A part of the benchmark that can be run alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// Memory and CPU before any work.
    Idle,
    /// A large upload, and a cold download by each strategy.
    Transfer,
    /// The latency of small objects.
    Small,
    /// A download with a tenth of the chunks lost.
    Loss,
    /// Ten times the size against the size.
    Scale,
    /// A download over a slow round trip.
    Distant,
}

impl Part {
    /// Every part, in the order in which they run.
    pub const ALL: [Part; 6] = [Part::Idle, Part::Transfer, Part::Small, Part::Loss, Part::Scale, Part::Distant];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        ["idle", "transfer", "small", "loss", "scale", "distant"][self as usize]
    }
}

impl FromStr for Part {
    type Err = String;

    fn from_str(text: &str) -> Result<Part, String> {
        let part = Part::ALL.into_iter().find(|part| part.name() == text);
        part.ok_or_else(|| format!("the parts are {}", Part::ALL.map(Part::name).join(", ")))
    }
}

/// What to measure.
#[derive(Clone)]
pub struct Plan {
    /// Which parts.
    pub parts: Vec<Part>,
    /// The bytes in a large file.
    pub size: u64,
    /// The redundancy of uploads, those of [`Part::Loss`] aside.
    pub level: Level,
    /// How often each transfer is repeated.
    pub runs: usize,
    /// How many small objects are timed.
    pub small: usize,
    /// How long idle nodes are watched.
    pub idle: Duration,
    /// The postage batch that uploads name.
    pub batch: [u8; 32],
    /// Running nodes to measure, of which the first uploads. With none, the benchmark starts its own.
    pub apis: Vec<Client>,
    /// The processes of those nodes, for CPU and memory.
    pub pids: Vec<u32>,
}

/// Why the benchmark gave no figures.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum BenchError {
    #[error("the node at {0} gave other bytes than were uploaded")]
    Different(String),
    #[error("the nodes found a way round the relay: only {crossed} of the file's {size} bytes crossed it")]
    Bypassed { crossed: u64, size: u64 },
    #[error("cannot put a relay between the nodes: {0}")]
    Relay(String),
    #[error("cannot read the CPU time and memory of process {0}: check that it runs on this machine")]
    Process(u32),
    #[error("cannot use a temporary file ({0}): check TMPDIR and its free space")]
    Scratch(#[from] io::Error),
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Testnet(#[from] TestnetError),
}

/// Runs the benchmark, with nodes of `program` where it needs its own. `progress` hears of each part as it starts.
///
/// Returns `None` if `cancel` finishes first. Either way no node and no file of its own is left.
pub async fn run(
    program: &Path,
    plan: &Plan,
    progress: impl FnMut(Part),
    cancel: impl Future<Output = ()>,
) -> Result<Option<Figures>, BenchError> {
    let mut networks = Networks::new(program);
    let figures = tokio::select! {
        figures = perform(&mut networks, plan, progress) => figures.map(Some),
        () = cancel => Ok(None),
    };
    let ended = networks.end().await;
    figures.and_then(|figures| ended.map(|()| figures))
}

async fn perform(
    networks: &mut Networks<'_>,
    plan: &Plan,
    mut progress: impl FnMut(Part),
) -> Result<Figures, BenchError> {
    let mut figures = Figures::default();
    let is_own = plan.apis.is_empty();
    if !meter::AVAILABLE {
        figures.note("CPU and memory are unavailable: they are read from Linux's /proc.");
    } else if !is_own && plan.pids.is_empty() {
        figures.note("CPU and memory are unavailable: name the nodes' processes with --pid.");
    }
    let wants = |part| plan.parts.contains(&part);

    if [Part::Idle, Part::Transfer, Part::Small].into_iter().any(wants) {
        let nodes = match is_own {
            true => networks.start(&network::standard()).await?,
            false => Nodes { clients: plan.apis.clone(), meter: Meter::new(plan.pids.clone()) },
        };
        if wants(Part::Idle) {
            progress(Part::Idle);
            workload::idle(&nodes.meter, plan, &mut figures).await?;
        }
        if wants(Part::Transfer) {
            progress(Part::Transfer);
            workload::transfer(&nodes, plan, &mut figures).await?;
        }
        if wants(Part::Small) {
            progress(Part::Small);
            workload::small(&nodes, plan, &mut figures).await?;
        }
        if wants(Part::Transfer) || wants(Part::Small) {
            figures.extend("peak memory of a node", Unit::Megabytes, nodes.meter.peak_megabytes()?);
            if nodes.clients.len() == 1 {
                figures.note("The only node read its own uploads, so no read was cold.");
            }
        }
    }
    for part in [Part::Loss, Part::Scale, Part::Distant].into_iter().filter(|&part| wants(part)) {
        if !is_own {
            figures.note(format!("Skipped {}: it needs a network of its own, so run it without --api.", part.name()));
            continue;
        }
        progress(part);
        match part {
            Part::Loss => conditions::loss(networks, plan, &mut figures).await?,
            Part::Scale => conditions::scale(networks, plan, &mut figures).await?,
            _ => conditions::distant(networks, plan, &mut figures).await?,
        }
    }
    Ok(figures)
}
