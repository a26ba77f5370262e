//! The demonstration: store a file at every level, kill nodes, and see what can still be read.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;
use skep_client::{Client, ClientError};
use skep_coding::{Level, Reference};
use skep_protocol::{ReadOptions, Report, Strategy, UploadOptions};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, BufReader};
use tokio_util::io::ReaderStream;

use crate::process::{Member, Options, Testnet, TestnetError};

/// How many nodes the demo runs.
pub const NODES: usize = 32;
const UPLOADER: usize = 0;
const GENERATED_BYTES: usize = 8_000_000;
const BLOCK_BYTES: usize = 1 << 20;

/// A step that the demo has finished.
#[derive(Debug)]
pub enum Step<'a> {
    /// The nodes are ready, after so long.
    Started(Duration),
    /// The file is stored at one more level.
    Uploaded(&'a Upload),
    /// The victims are dead.
    Killed(&'a Losses),
}

/// The file at one level.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Upload {
    /// Its redundancy.
    pub level: Level,
    /// Its name in the network.
    pub reference: Reference,
    /// Its length in bytes.
    pub size: u64,
    /// How many chunks it took.
    pub chunks: u64,
    /// How long storing it took.
    pub seconds: f64,
    /// The one node that holds its root.
    pub root_holder: usize,
}

/// Which nodes were killed, by index.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Losses {
    /// All of them.
    pub killed: Vec<usize>,
    /// The one that uploaded the file.
    pub uploader: usize,
    /// The one that held the root of the paranoid upload.
    pub root_holder: usize,
}

/// How a reading ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Every byte came, and matched the original.
    Read,
    /// The node said that it could not get the file.
    Lost,
    /// The node gave other bytes than the original's, which is a bug.
    Different,
}

/// One attempt to read the file after the losses.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Reading {
    /// The upload that was read.
    pub level: Level,
    /// How it was read.
    pub strategy: Strategy,
    /// Whether the strategy could widen after a failure.
    pub fallback: bool,
    /// How it ended.
    pub verdict: Verdict,
    /// How long it took.
    pub seconds: f64,
    /// The node's account of its work.
    #[serde(flatten)]
    pub report: Report,
    /// Why the file was lost.
    pub error: Option<String>,
}

/// All that the demo saw.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// One for each level, weakest first.
    pub uploads: Vec<Upload>,
    /// Who was killed.
    #[serde(flatten)]
    pub losses: Losses,
    /// The survivor that did the reading.
    pub reader: usize,
    /// For each level: every strategy alone, then the default with fallback.
    pub readings: Vec<Reading>,
}

/// Runs the demo with nodes of `program`, on `file` or on random bytes, killing `victims` nodes (2 to 15).
///
/// Returns `None` if `cancel` finishes first. Either way no node and no file is left.
pub async fn run(
    program: &Path,
    file: Option<&Path>,
    victims: usize,
    progress: impl FnMut(Step),
    cancel: impl Future<Output = ()>,
) -> Result<Option<Summary>, TestnetError> {
    let dir =
        tempfile::Builder::new().prefix("skep-demo-").tempdir().map_err(TestnetError::at(&std::env::temp_dir()))?;
    let file = match file {
        Some(file) => rereadable(file).map_err(TestnetError::at(file))?,
        None => generate(dir.path()).map_err(TestnetError::at(dir.path()))?,
    };
    let testnet = Testnet::new(dir.path(), program)?.tethered()?;
    let summary = tokio::select! {
        summary = perform(&testnet, &file, victims.clamp(2, NODES - 1), progress) => summary.map(Some),
        () = cancel => Ok(None),
    };
    let ended = testnet.kill_all().await;
    summary.and_then(|summary| ended.map(|()| summary))
}

fn rereadable(file: &Path) -> io::Result<PathBuf> {
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("the demo reads its file many times, so give it a regular file"));
    }
    std::fs::File::open(file).map(|_| file.into())
}

fn generate(dir: &Path) -> io::Result<PathBuf> {
    let file = dir.join("random.bin");
    let mut data = vec![0; GENERATED_BYTES];
    crate::random::fill(&mut data)?;
    std::fs::write(&file, data).map(|()| file)
}

async fn perform(
    testnet: &Testnet,
    file: &Path,
    victims: usize,
    mut progress: impl FnMut(Step),
) -> Result<Summary, TestnetError> {
    let start = Instant::now();
    testnet.up(&Options::single_copy(NODES)).await?;
    progress(Step::Started(start.elapsed()));

    let members = testnet.status()?;
    let uploader = testnet.client(UPLOADER)?;
    let mut uploads = Vec::new();
    let mut root_holder = UPLOADER;
    for level in Level::ALL {
        let upload = upload(&uploader, file, level, &members).await?;
        progress(Step::Uploaded(&upload));
        if level == Level::Paranoid {
            root_holder = upload.root_holder;
        }
        uploads.push(upload);
    }

    // Overlays end in random bits, so this order is a shuffle.
    let mut order: Vec<&Member> = members.iter().collect();
    order.sort_by_key(|member| (![UPLOADER, root_holder].contains(&member.index), member.overlay.as_bytes()[31]));
    let mut killed: Vec<usize> = order[..victims].iter().map(|member| member.index).collect();
    killed.sort_unstable();
    testnet.kill(&killed).await?;
    let losses = Losses { killed, uploader: UPLOADER, root_holder };
    progress(Step::Killed(&losses));

    let reader = order[victims].index;
    let client = testnet.client(reader)?;
    let mut readings = Vec::new();
    for upload in &uploads {
        let alone = Strategy::ALL.into_iter().map(|strategy| (strategy, false));
        for (strategy, fallback) in alone.chain([(Strategy::default(), true)]) {
            readings.push(read(&client, file, upload, strategy, fallback).await?);
        }
    }
    Ok(Summary { uploads, losses, reader, readings })
}

async fn upload(client: &Client, file: &Path, level: Level, members: &[Member]) -> Result<Upload, TestnetError> {
    let mut options = UploadOptions::default();
    options.level = level;
    let data = ReaderStream::with_capacity(File::open(file).await.map_err(TestnetError::at(file))?, BLOCK_BYTES);
    let start = Instant::now();
    let uploaded = client.upload(&options, data).await?;
    let seconds = start.elapsed().as_secs_f64();
    let reference = uploaded.reference;
    let nearest = members.iter().min_by_key(|member| member.overlay.distance(&reference.address));
    let root_holder = nearest.expect("the demo has nodes").index;
    Ok(Upload { level, reference, size: uploaded.size, chunks: uploaded.chunks, seconds, root_holder })
}

async fn read(
    client: &Client,
    file: &Path,
    upload: &Upload,
    strategy: Strategy,
    fallback: bool,
) -> Result<Reading, TestnetError> {
    let mut options = ReadOptions::default();
    options.strategy = strategy;
    options.fallback = fallback;
    options.cache = false;
    let start = Instant::now();
    let (verdict, report, error) = match compare(client, upload.reference, &options, file).await {
        Ok(Some(report)) => (Verdict::Read, report, None),
        Ok(None) => (Verdict::Different, Report::default(), None),
        Err(TestnetError::Client(ClientError::Incomplete { message, lost: Some(_), report })) => {
            (Verdict::Lost, report, Some(message))
        }
        Err(TestnetError::Client(error)) if error.is_missing_root() => {
            (Verdict::Lost, Report::default(), Some(error.to_string()))
        }
        Err(error) => return Err(error),
    };
    let seconds = start.elapsed().as_secs_f64();
    Ok(Reading { level: upload.level, strategy, fallback, verdict, seconds, report, error })
}

/// Downloads a file, and returns the report unless its bytes differ from those of `file`.
async fn compare(
    client: &Client,
    reference: Reference,
    options: &ReadOptions,
    file: &Path,
) -> Result<Option<Report>, TestnetError> {
    let mut original = BufReader::with_capacity(BLOCK_BYTES, File::open(file).await.map_err(TestnetError::at(file))?);
    let mut download = client.download(reference, options, None).await?;
    let mut expected = Vec::new();
    while let Some(piece) = download.next().await? {
        expected.resize(piece.len(), 0);
        match original.read_exact(&mut expected).await {
            Ok(_) if expected == piece => {}
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(TestnetError::at(file)(error)),
            _ => return Ok(None),
        }
    }
    let rest = original.read(&mut [0]).await.map_err(TestnetError::at(file))?;
    Ok((rest == 0).then(|| download.report()))
}
