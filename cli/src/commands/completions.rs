//! `skep completions`.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    shell: Shell,
}

pub fn run(Args { shell }: Args, json: bool) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut crate::Cli::command(), "skep", &mut script);
    let script = String::from_utf8(script)?;
    output::result(json, &json!({ "script": script }), script.lines().map(|line| line.replace('\t', "    ")))
}
