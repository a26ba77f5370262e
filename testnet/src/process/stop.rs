//! Finding and ending node processes, which need not be our children.
//!
//! A remembered pid may belong to anything by now. So a signal goes only to the pid that a data directory names while
//! that directory is locked.

use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use skep_client::ClientError;
use skep_node::{Contact, ContactError};
use tokio::time::{Instant, sleep, timeout};

use super::TestnetError;

/// How long a node may take to shut down before it is killed.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(10);
const EXIT_DEADLINE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Kills the node in `data_dir`, if one runs, and waits.
pub(super) async fn kill(data_dir: &Path) -> Result<(), TestnetError> {
    match signal(data_dir, Signal::KILL).await? {
        Some(pid) => wait_for_exit(pid).await,
        None => Ok(()),
    }
}

/// Lets the node in `data_dir` shut down, if one runs, and waits.
pub(super) async fn terminate(data_dir: &Path) -> Result<(), TestnetError> {
    let Some(pid) = signal(data_dir, Signal::TERM).await? else { return Ok(()) };
    if timeout(SHUTDOWN_DEADLINE, exit(pid)).await.is_err() {
        signal(data_dir, Signal::KILL).await?;
    }
    wait_for_exit(pid).await
}

/// Waits until a process that was told to stop has ended, and so has let go of its ports and its data directory.
pub async fn wait_for_exit(pid: u32) -> Result<(), TestnetError> {
    let cause = format!("it is still there after {} s", EXIT_DEADLINE.as_secs());
    timeout(EXIT_DEADLINE, exit(pid)).await.map_err(|_| TestnetError::Stop { pid, cause })
}

/// The node in `data_dir`. One that is starting or stopping names no pid, so this waits to see which it was.
pub(super) async fn find(data_dir: &Path) -> Result<Option<u32>, TestnetError> {
    let deadline = Instant::now() + EXIT_DEADLINE;
    loop {
        match Contact::read(data_dir) {
            Ok(contact) => return Ok(Some(contact.pid)),
            Err(ContactError::NotRunning(_)) => return Ok(None),
            Err(ContactError::NotReady(_)) if Instant::now() < deadline => sleep(POLL_INTERVAL).await,
            Err(error) => return Err(ClientError::from(error).into()),
        }
    }
}

async fn signal(data_dir: &Path, signal: Signal) -> Result<Option<u32>, TestnetError> {
    let Some(pid) = find(data_dir).await? else { return Ok(None) };
    match to_pid(pid).map_or(Err(Errno::SRCH), |pid| kill_process(pid, signal)) {
        Ok(()) => Ok(Some(pid)),
        Err(Errno::SRCH) => Ok(None),
        Err(error) => Err(TestnetError::Stop { pid, cause: error.to_string() }),
    }
}

async fn exit(pid: u32) {
    while to_pid(pid).is_some_and(|pid| test_kill_process(pid).is_ok()) && !is_zombie(pid) {
        sleep(POLL_INTERVAL).await;
    }
}

/// In a container, often nothing collects an orphan. Its files stay open until its last thread has gone.
fn is_zombie(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n"))
}

/// Refuses the numbers that would name a whole group of processes.
fn to_pid(pid: u32) -> Option<Pid> {
    Pid::from_raw(pid.try_into().ok()?)
}
