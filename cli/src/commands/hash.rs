//! `skep hash`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use skep_coding::{Level, Splitter};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::input::Input;
use crate::output;

/// Some sixteen groups, for the splitter to share among the cores.
const BLOCK_BYTES: usize = 8 << 20;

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
    let mut splitter = Splitter::new(args.level, None);
    // Two blocks take turns: one is filled while the other is hashed.
    let (mut reading, mut spare) = (fill(input.file, Vec::new()), Vec::new());
    let finished = loop {
        let (file, block) = reading.await?.with_context(|| format!("cannot read {:?}", args.path))?;
        if block.len() < BLOCK_BYTES {
            splitter.write(&block)?;
            break splitter.finish()?;
        }
        reading = fill(file, spare);
        splitter.write(&block)?;
        bar.inc(block.len() as u64);
        spare = block;
        // The next block is usually there already, and a signal is heard only while this task yields.
        tokio::task::yield_now().await;
    };
    drop(bar);
    let summary = json!({ "reference": finished.reference, "size": finished.size });
    output::result(json, &summary, [finished.reference.to_string()])
}

/// Reads a whole block, or less at the end of the file.
fn fill(file: File, mut block: Vec<u8>) -> JoinHandle<io::Result<(File, Vec<u8>)>> {
    spawn_blocking(move || {
        block.clear();
        block.reserve_exact(BLOCK_BYTES);
        (&file).take(BLOCK_BYTES as u64).read_to_end(&mut block)?;
        Ok((file, block))
    })
}
