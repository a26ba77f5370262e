//! Why a testnet could not do what was asked.

use std::io;
use std::path::{Path, PathBuf};

use skep_client::ClientError;

use crate::lab::LabError;

/// Why a testnet could not do what was asked. The text names the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum TestnetError {
    #[error("there is no testnet in {0:?}: start one with `skep testnet up`, or check --dir")]
    Missing(PathBuf),
    #[error("the testnet in {0:?} is already up: grow it with `skep testnet add`, or stop it with `skep testnet down`")]
    AlreadyUp(PathBuf),
    #[error("no node of the testnet in {0:?} is running: start it with `skep testnet up`")]
    NotUp(PathBuf),
    #[error("another command is still changing the testnet in {0:?}: wait for it, and try again")]
    Busy(PathBuf),
    #[error("this testnet was made with {option} {value}: leave that option out, or use a new --dir")]
    Fixed { option: &'static str, value: usize },
    #[error("a testnet has 1 to {} nodes", super::MAX_NODES)]
    Size,
    #[error("this testnet has no node {index}: its {count} nodes are numbered from 0")]
    NoSuchNode { index: usize, count: usize },
    #[error("node {index} has no fragments of that ledger to alter: run `skep ledger follow ID --keep R --wait` on it")]
    NoFragments { index: usize },
    #[error("{file:?} is not the state of a testnet of this version ({cause}): use a new --dir")]
    State { file: PathBuf, cause: String },
    #[error("node {index} did not start: {cause} (its log is {log:?})")]
    Start { index: usize, cause: String, log: PathBuf },
    #[error("process {pid} did not stop: {cause}")]
    Stop { pid: u32, cause: String },
    #[error("cannot use {path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("this testnet is on loopback: make one with `skep testnet up --site`, in a new --dir")]
    NoSites,
    #[error("this testnet was not made with those sites: leave --site out, or use a new --dir")]
    OtherSites,
    #[error("the sites hold {0} nodes: leave --nodes out, or give the sites `nodes=` and `count=`")]
    SitesHold(usize),
    #[error("--program or --flags names node {index}, which this command does not start")]
    NotStarted { index: usize },
    #[error("the lab did not start: {cause} (its log is {log:?})")]
    LabStart { cause: String, log: PathBuf },
    #[error("this testnet has sound {what}: take it down, and bring it up with --bad-{what}")]
    Sound { what: &'static str },
    #[error("the clock of node {index} cannot be stepped: give it a program that is linked dynamically")]
    FixedClock { index: usize },
    #[error(transparent)]
    Lab(#[from] LabError),
}

impl TestnetError {
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> TestnetError {
        move |cause| TestnetError::Io { path: path.to_owned(), cause }
    }
}
