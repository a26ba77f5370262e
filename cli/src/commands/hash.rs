//! `skep hash`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use skep_coding::{Level, Splitter};

use crate::input::Input;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The file, or - for standard input
    path: PathBuf,
    /// The level that `put` would be given: none, medium, strong, insane or paranoid
    #[arg(long, default_value_t)]
    level: Level,
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let input = Input::open(&args.path).await?;
    let bar = output::progress("Hashing", input.size);
    // The hashing outlives a Ctrl-C, and must not keep the bar on the screen.
    let (weak_bar, level) = (bar.downgrade(), args.level);
    let hash = move || {
        let mut failure = None;
        let hashed = Splitter::reference_of(level, |buffer| {
            let length = fill(&input.file, buffer).map_err(|error| failure = Some(error)).unwrap_or(0);
            weak_bar.upgrade().inspect(|bar| bar.inc(length as u64));
            length
        });
        failure.map_or(Ok(hashed), Err)
    };
    let hashed = tokio::task::spawn_blocking(hash).await?;
    let (reference, size) = hashed.with_context(|| format!("cannot read {:?}", args.path))??;
    drop(bar);
    output::result(json, &json!({ "reference": reference, "size": size }), [reference.to_string()])
}

/// Fills the buffer, or less of it at the end of the file.
fn fill(mut file: &File, buffer: &mut [u8]) -> io::Result<usize> {
    let mut length = 0;
    while length < buffer.len() {
        match file.read(&mut buffer[length..]) {
            Ok(0) => break,
            Ok(count) => length += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(length)
}
