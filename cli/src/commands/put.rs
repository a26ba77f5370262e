//! `skep put`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use futures::TryStreamExt;
use skep_coding::Level;
use skep_protocol::{UploadOptions, Uploaded};
use skep_testnet::client::{Client, ClientError};
use tokio_util::io::ReaderStream;

use super::health;
use crate::input::Input;
use crate::{Global, output, units};

const BLOCK_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The file, or - for standard input
    path: PathBuf,
    /// How much parity to add: none, medium, strong, insane or paranoid
    #[arg(long, default_value_t)]
    level: Level,
    /// Encrypt the file; the reference then includes the key
    #[arg(long)]
    encrypt: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let input = Input::open(&args.path).await?;
    let (client, repeatable, start) = (global.client()?, input.is_repeatable(), Instant::now());
    let uploaded = match send(&client, input, &args).await {
        Err(error) if repeatable && error.is_interrupted_upload() => {
            if !global.json {
                output::note("A node was lost during the upload, so the file is being sent again.");
            }
            send(&client, Input::open(&args.path).await?, &args).await?
        }
        result => result?,
    };
    if !global.json {
        output::note(&format!(
            "Stored {} at {}: {}, each on {}.",
            units::size(uploaded.size),
            units::speed(uploaded.size, start.elapsed().as_secs_f64()),
            units::count(uploaded.chunks, "chunk", "chunks"),
            units::count(uploaded.copies as u64, "node", "nodes"),
        ));
    }
    output::result(global.json, &uploaded, [uploaded.reference.to_string()])?;
    if !global.json {
        output::note(&safety(&uploaded, args.level));
    }
    Ok(())
}

fn safety(uploaded: &Uploaded, level: Level) -> String {
    match uploaded.survives_nodes {
        None => "warning: the file is stored, but what it survives could not be checked. Run `skep check`.".into(),
        Some(0) => format!(
            "warning: the file may not survive losing a node. Add nodes with `skep invite`{}.",
            if level < Level::Paranoid { ", or put it with a higher --level" } else { "" },
        ),
        Some(nodes) => format!("It {} being lost.", health::survival(nodes)),
    }
}

async fn send(client: &Client, input: Input, args: &Args) -> Result<Uploaded, ClientError> {
    let mut options = UploadOptions::default();
    (options.level, options.encrypt, options.name) = (args.level, args.encrypt, input.name);
    // The body may outlive a failed request, and must not keep the bar on the screen.
    let bar = output::progress("Storing", input.size);
    let weak_bar = bar.downgrade();
    let data = ReaderStream::with_capacity(tokio::fs::File::from_std(input.file), BLOCK_BYTES);
    let data = data.inspect_ok(move |block| {
        if let Some(bar) = weak_bar.upgrade() {
            bar.inc(block.len() as u64);
        }
    });
    client.upload(&options, data).await
}
