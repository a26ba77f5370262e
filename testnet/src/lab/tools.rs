//! What the lab needs of the machine.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use super::{LabError, Namespace};

/// Where the tools usually are, which `PATH` often leaves out.
const SYSTEM_DIRS: [&str; 4] = ["/usr/sbin", "/sbin", "/usr/bin", "/bin"];
const TUN: &str = "/dev/net/tun";

/// A program of the machine's.
#[derive(Clone, Copy)]
pub(crate) struct Tool {
    pub name: &'static str,
    /// Those with which it takes a script on its standard input.
    pub arguments: &'static [&'static str],
    package: &'static str,
}

pub(super) const IP: Tool = Tool { name: "ip", arguments: &["-batch", "-"], package: "iproute2" };
pub(super) const TC: Tool = Tool { name: "tc", arguments: &["-batch", "-"], package: "iproute2" };
pub(super) const NFT: Tool = Tool { name: "nft", arguments: &["-f", "-"], package: "nftables" };
#[cfg(target_os = "linux")]
pub(crate) const LOSETUP: Tool = Tool { name: "losetup", arguments: &[], package: "mount" };
pub(crate) const CC: Tool = Tool { name: "cc", arguments: &[], package: "gcc" };

impl Tool {
    pub fn path(self) -> Result<PathBuf, LabError> {
        self.find(&search_path()).map_err(|lack| LabError::Lacks(vec![lack]))
    }

    /// A command with no input. The tool may start others, so it gets the path on which it was found.
    pub fn command(self) -> Result<Command, LabError> {
        let mut command = Command::new(self.path()?);
        command.envs(std::env::join_paths(search_path()).map(|path| ("PATH", path))).stdin(Stdio::null());
        Ok(command)
    }

    /// What a run of it printed, or why it failed.
    pub fn outcome(self, output: io::Result<Output>) -> Result<String, LabError> {
        let cause = match output {
            Ok(output) if output.status.success() => return Ok(String::from_utf8_lossy(&output.stdout).into()),
            Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
            Err(error) => error.to_string(),
        };
        Err(LabError::Tool { tool: self.name, cause })
    }

    fn find(self, dirs: &[PathBuf]) -> Result<PathBuf, String> {
        let found = dirs.iter().map(|dir| dir.join(self.name)).find(|path| path.is_file());
        found.ok_or_else(|| format!("`{}` (install {})", self.name, self.package))
    }
}

/// Names everything that this machine lacks for a lab.
pub fn check() -> Result<(), LabError> {
    if !cfg!(target_os = "linux") {
        return Err(LabError::Lacks(vec!["Linux, for its network namespaces".into()]));
    }
    let mut lacks = missing_tools(&search_path());
    if let Err(LabError::Io { cause, .. }) = Namespace::new() {
        lacks.push(format!("root (use sudo, or a privileged container), since making a namespace gave: {cause}"));
    }
    if let Err(cause) = File::options().read(true).write(true).open(TUN) {
        lacks.push(format!("{TUN}, which gave: {cause}"));
    }
    if lacks.is_empty() { Ok(()) } else { Err(LabError::Lacks(lacks)) }
}

fn missing_tools(dirs: &[PathBuf]) -> Vec<String> {
    [IP, TC, NFT].into_iter().filter_map(|tool| tool.find(dirs).err()).collect()
}

fn search_path() -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).filter(|dir| dir.is_absolute()).chain(SYSTEM_DIRS.map(PathBuf::from)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_missing_tool_is_named_with_its_package() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("ip"), "").unwrap();
        let error = LabError::Lacks(missing_tools(&[dir.path().into()]));
        assert_eq!(error.to_string(), "a lab needs `tc` (install iproute2); and `nft` (install nftables)");
    }
}
