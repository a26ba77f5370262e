//! `skep hash`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use skep_coding::Level;
use tokio::task::spawn_blocking;

use crate::folder::{Folder, WebsiteArgs, hash};
use crate::input::{FileVersion, Input};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The file or folder, or - for standard input
    path: PathBuf,
    /// The level that `put` would be given: none, medium, strong, insane or paranoid
    #[arg(long, default_value_t)]
    level: Level,
    #[command(flatten)]
    site: WebsiteArgs,
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let level = args.level;
    let cannot_read = || format!("cannot read {:?}", args.path);

    let (reference, mut summary) = if let Some(folder) = Folder::at(&args.path, json).await? {
        let summary = json!({ "size": folder.size(), "files": folder.members.len(), "skipped": folder.skipped });
        let documents = args.site.documents(&folder)?;
        let bar = output::progress("Hashing", Some(folder.size()));
        let advance = output::advancer(&bar);
        let hashed = spawn_blocking(move || hash::folder(&folder, &documents, level, &advance)).await?;
        (hashed.with_context(cannot_read)?, summary)
    } else {
        let mut input = Input::open(&args.path).await?;
        args.site.refuse_for_file()?;
        let bar = output::progress("Hashing", input.size);
        let advance = output::advancer(&bar);
        let hashed = spawn_blocking(move || {
            let version = FileVersion::of(&input.file)?;
            let hashed = hash::file(&mut input.file, level, &advance)?;
            FileVersion::confirm(version, &input.file).map(|()| hashed)
        })
        .await?;
        let (reference, size) = hashed.with_context(cannot_read)?;
        (reference, json!({ "size": size }))
    };
    summary["reference"] = json!(reference);
    output::result(json, &summary, [reference.to_string()])
}
