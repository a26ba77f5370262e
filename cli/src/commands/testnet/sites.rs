//! The parts of `skep testnet` that are about a lab.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use skep_testnet::lab::SiteGroup;
use skep_testnet::process::{Placement, Testnet};

pub fn parse_placement(text: &str) -> Result<Placement, String> {
    if let Ok(site) = text.trim().parse() {
        return Ok(Placement::Existing(site));
    }
    let group = text.parse::<SiteGroup>().map_err(|error| error.to_string())?;
    if group.nodes > 1 || group.count > 1 {
        return Err("`add` starts one node: leave `nodes` and `count` out".into());
    }
    Ok(Placement::New(group.site))
}

/// Becomes the command, so that signals and the exit code are its own.
pub async fn exec(testnet: &Testnet, index: usize, words: &[OsString]) -> Result<()> {
    let (program, arguments) = words.split_first().context("give a command after --")?;
    let namespace = testnet.namespace(index).await?;
    let failed = namespace.inside(|| Err(Command::new(program).args(arguments).exec()));
    failed.with_context(|| format!("cannot run {program:?}"))
}
