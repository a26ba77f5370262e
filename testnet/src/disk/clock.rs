//! A time of day for each node, which can be stepped without touching the machine's.
//!
//! A small library, built with the machine's C compiler, is preloaded into the node. It adds an offset that it reads from
//! a mapped file. Monotonic time is left alone, as it is when a real clock is set.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Jump;
use crate::lab::{CC, LabError};

const SOURCE: &str = include_str!("clock.c");
const LIBRARY: &str = "clock.so";

/// The clocks of the testnet in a directory.
pub(crate) struct Clocks<'a>(pub &'a Path);

impl Clocks<'_> {
    /// No node may be running, since it would have the library mapped.
    pub fn build(&self) -> Result<(), LabError> {
        if !cfg!(target_os = "linux") {
            return Err(LabError::Lacks(vec!["Linux, for its bad clocks".into()]));
        }
        if self.0.to_string_lossy().contains([' ', ':']) {
            return Err(LabError::Invalid("bad clocks need a directory with no space or colon in its path".into()));
        }
        let source = self.0.join("clock.c");
        fs::write(&source, SOURCE).map_err(LabError::to("write in the testnet's directory"))?;
        let mut command = CC.command()?;
        command.args(["-shared", "-fPIC", "-o"]).arg(self.0.join(LIBRARY)).arg(source).arg("-ldl");
        match CC.outcome(command.output()) {
            Err(LabError::Tool { cause, .. }) => {
                Err(LabError::Lacks(vec![format!("a working `cc`, which said: {cause}")]))
            }
            built => built.map(drop),
        }
    }

    /// Makes the process that `command` starts follow a node's clock.
    pub fn attach(&self, node: usize, command: &mut Command) -> io::Result<()> {
        self.change(node, |offset| offset)?;
        command.env("LD_PRELOAD", self.0.join(LIBRARY)).env("LAB_CLOCK_FILE", self.file(node));
        Ok(())
    }

    /// False for a program that is linked statically, and so ignores the library.
    pub fn is_followed_by(&self, node: usize, pid: u32) -> bool {
        fs::read_to_string(format!("/proc/{pid}/maps")).is_ok_and(|maps| maps.contains(&format!("/node-{node}.clock")))
    }

    pub fn jump(&self, node: usize, jump: Jump) -> io::Result<()> {
        self.change(node, |offset| offset.saturating_add(jump.millis))
    }

    pub fn reset(&self, node: usize) -> io::Result<()> {
        self.change(node, |_| 0)
    }

    /// In place, since the node has the file mapped.
    fn change(&self, node: usize, change: impl FnOnce(i64) -> i64) -> io::Result<()> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(self.file(node))?;
        let mut bytes = [0; 8];
        file.read_at(&mut bytes, 0)?;
        file.write_all_at(&change(i64::from_ne_bytes(bytes)).to_ne_bytes(), 0)
    }

    fn file(&self, node: usize) -> PathBuf {
        self.0.join(format!("node-{node}.clock"))
    }
}
