//! A network namespace with no name.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::LabError;
use super::tools::{IP, NFT, Tool};

const CARRIER_DEADLINE: Duration = Duration::from_secs(30);
const CARRIER_POLL: Duration = Duration::from_millis(10);

/// A private network stack. It lasts while a handle, a socket or a process is in it. Files and mounts stay shared.
#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// One with no interface up.
    pub(super) fn new() -> Result<Namespace, LabError> {
        let file = on_own_thread(|| unshare().and_then(|()| File::open("/proc/thread-self/ns/net")));
        Ok(Namespace(file.map_err(LabError::to("make a network namespace"))?.into()))
    }

    /// One with loopback, as a machine has.
    pub fn with_loopback() -> Result<Namespace, LabError> {
        let namespace = Namespace::new()?;
        namespace.run(IP, "link set lo up")?;
        Ok(namespace)
    }

    /// One that another process holds, by its [`Namespace::path`].
    pub(super) fn open(path: &Path) -> Result<Namespace, LabError> {
        Ok(Namespace(File::open(path).map_err(LabError::to("open a node's namespace"))?.into()))
    }

    /// Where other processes find it, while this handle lasts.
    pub fn path(&self) -> PathBuf {
        path_of(&*self.0)
    }

    /// Does `work` on a thread in the namespace. The sockets, threads and processes that it makes stay in there.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_own_thread(|| enter(&self.0).and_then(|()| work()))
    }

    pub(super) fn run(&self, tool: Tool, script: &str) -> Result<(), LabError> {
        self.output(tool, script).map(drop)
    }

    /// The kernel takes up to a second to act on a new carrier, and until then drops what is sent.
    pub(super) fn wait_until_up(&self, interfaces: &[&str]) -> Result<(), LabError> {
        let script: String = interfaces.iter().map(|interface| format!("link show dev {interface}\n")).collect();
        let deadline = Instant::now() + CARRIER_DEADLINE;
        while self.output(IP, &script)?.matches(" state UP ").count() < interfaces.len() {
            if Instant::now() > deadline {
                return Err(LabError::Io { action: "bring an interface up", cause: io::ErrorKind::TimedOut.into() });
            }
            thread::sleep(CARRIER_POLL);
        }
        Ok(())
    }

    fn output(&self, tool: Tool, script: &str) -> Result<String, LabError> {
        let mut command = Command::new(tool.path()?);
        command.args(tool.arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let output = self.inside(|| {
            let mut child = command.spawn()?;
            // A tool that stops reading has failed, and says why.
            let _ = writeln!(child.stdin.take().expect("stdin is piped"), "{script}");
            child.wait_with_output()
        });
        tool.outcome(output)
    }

    /// Replaces all the chains of an nftables table, such as `ip nat`, in one step.
    pub(super) fn set_table(&self, table: &str, chains: &str) -> Result<(), LabError> {
        self.run(NFT, &format!("add table {table}\ndelete table {table}\ntable {table} {{\n{chains}\n}}"))
    }

    /// Writes a file under `/proc/sys/net`, of which each namespace has its own.
    pub(super) fn set(&self, setting: &str, value: &str) -> io::Result<()> {
        self.inside(|| std::fs::write(Path::new("/proc/sys/net").join(setting), value))
    }
}

/// The path by which another process can open what this one has open.
pub(crate) fn path_of(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

/// A namespace belongs to a thread, and the caller's must stay where it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let ended = thread::scope(|scope| thread::Builder::new().spawn_scoped(scope, work).map(|thread| thread.join()))?;
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[cfg(target_os = "linux")]
#[expect(deprecated, reason = "only unsharing the table of files is unsound, and the replacement is `unsafe`")]
fn unshare() -> io::Result<()> {
    Ok(rustix::thread::unshare(rustix::thread::UnshareFlags::NEWNET)?)
}

#[cfg(target_os = "linux")]
fn enter(namespace: &File) -> io::Result<()> {
    use std::os::fd::AsFd;

    use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
    Ok(move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?)
}

#[cfg(not(target_os = "linux"))]
fn unshare() -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
fn enter(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
