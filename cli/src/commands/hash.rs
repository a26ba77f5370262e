//! `skep hash`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use skep_coding::Level;
use tokio::task::spawn_blocking;

use crate::folder::{Folder, Site, hash};
use crate::input::{Input, Stamp};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The file or folder, or - for standard input
    path: PathBuf,
    /// The level that `put` would be given: none, medium, strong, insane or paranoid
    #[arg(long, default_value_t)]
    level: Level,
    #[command(flatten)]
    site: Site,
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let (level, cannot_read) = (args.level, || format!("cannot read {:?}", args.path));
    // The hashing outlives a Ctrl-C, and must not keep the bar on the screen, so it gets a weak one.
    let (reference, mut summary) = if let Some(folder) = Folder::at(&args.path, json).await? {
        let summary = json!({ "size": folder.size(), "files": folder.members.len(), "skipped": folder.skipped });
        let (documents, bar) = (args.site.documents(&folder)?, output::progress("Hashing", Some(folder.size())));
        let weak_bar = bar.downgrade();
        let hashed = spawn_blocking(move || hash::folder(&folder, &documents, level, &weak_bar)).await?;
        (hashed.with_context(cannot_read)?, summary)
    } else {
        let mut input = Input::open(&args.path).await?;
        args.site.refuse_for_file()?;
        let bar = output::progress("Hashing", input.size);
        let weak_bar = bar.downgrade();
        let hashed = spawn_blocking(move || {
            let stamp = Stamp::of(&input.file)?;
            let hashed = hash::file(&mut input.file, level, &weak_bar)?;
            Stamp::confirm(stamp, &input.file).map(|()| hashed)
        })
        .await?;
        let (reference, size) = hashed.with_context(cannot_read)?;
        (reference, json!({ "size": size }))
    };
    summary["reference"] = json!(reference);
    output::result(json, &summary, [reference.to_string()])
}
