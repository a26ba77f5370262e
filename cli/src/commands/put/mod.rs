//! `skep put`.

mod resume;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use futures::TryStreamExt;
use serde::Serialize;
use skep_client::{Client, ClientError, Documents};
use skep_coding::Level;
use skep_protocol::{UploadOptions, Uploaded};

use super::health;
use crate::folder::{Folder, Omission, WebsiteArgs, archive};
use crate::input::Input;
use crate::{Global, output, units};

const BLOCK_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The file or folder, or - for standard input
    path: PathBuf,
    /// Encrypt it; the reference then includes the key
    #[arg(long)]
    encrypt: bool,
    /// Keep what is stored for 7 days if this is cut short, and continue from what an earlier `put --resume` of this
    /// path left
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    storage: StorageArgs,
}

#[derive(clap::Args)]
pub struct StorageArgs {
    /// How much parity to add: none, medium, strong, insane or paranoid
    #[arg(long, default_value_t)]
    pub level: Level,
    #[command(flatten)]
    site: WebsiteArgs,
}

/// Something to upload, found to be there.
pub enum Content {
    File { input: Input, path: PathBuf },
    Folder(Arc<Folder>, Documents),
}

/// The result. Only a folder has `files` and `skipped`.
#[derive(Serialize)]
pub struct Stored {
    #[serde(flatten)]
    pub uploaded: Uploaded,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<Vec<Omission>>,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    if args.resume {
        resume::refuse_stream(&args.path)?;
    }
    let content = Content::open(&args.path, &args.storage, global.json).await?;
    let client = global.client()?;
    let mut options = UploadOptions::default();
    options.level = args.storage.level;
    options.encrypt = args.encrypt;
    if args.resume {
        resume::refuse_old_node(&client).await?;
        options.resume = Some(resume::identify(&args.path, &content, &options)?);
    }
    let mut advice = resume::ResumeHint { is_due: args.resume && !global.json };
    let stored = content.store(&client, options, global.json).await?;
    advice.is_due = false;
    output::result(global.json, &stored, [stored.uploaded.reference.to_string()])?;
    output::note_unless(global.json, &stored.safety(args.storage.level));
    Ok(())
}

impl Content {
    pub async fn open(path: &Path, storage: &StorageArgs, json: bool) -> Result<Content> {
        if let Some(folder) = Folder::at(path, json).await? {
            let documents = storage.site.documents(&folder)?;
            return Ok(Content::Folder(Arc::new(folder), documents));
        }
        let input = Input::open(path).await?;
        storage.site.refuse_for_file()?;
        Ok(Content::File { input, path: path.into() })
    }

    pub async fn store(self, client: &Client, mut options: UploadOptions, json: bool) -> Result<Stored> {
        let start = Instant::now();
        let note_resending = |what| {
            output::note_unless(json, &format!("A node was lost during the upload, so the {what} is being sent again."))
        };
        let stored = match self {
            Content::File { input, path } => {
                options.name.clone_from(&input.name);
                let repeatable = input.is_repeatable();
                let uploaded = match send_file(client, input, &options).await {
                    Err(error) if repeatable && error.is_interrupted_upload() => {
                        note_resending("file");
                        send_file(client, Input::open(&path).await?, &options).await?
                    }
                    result => result?,
                };
                Stored { uploaded, files: None, skipped: None }
            }
            Content::Folder(folder, documents) => {
                options.name.clone_from(&folder.name);
                let send = async || {
                    let bar = output::progress("Storing", Some(folder.size()));
                    client.upload_folder(&options, &documents, archive::stream(folder.clone(), &bar)).await
                };
                let uploaded = match send().await {
                    Err(error) if error.is_interrupted_upload() => {
                        note_resending("folder");
                        send().await?
                    }
                    result => result?,
                };
                Stored { uploaded, files: Some(folder.members.len()), skipped: Some(folder.skipped.clone()) }
            }
        };
        if !json {
            let Uploaded { size, chunks, copies, .. } = stored.uploaded;
            let files = stored.files.map(|files| format!(" in {}", units::count(files, "file"))).unwrap_or_default();
            output::note(&format!(
                "Stored {}{files} at {}: {}, each on {}.",
                units::size(size),
                units::speed(size, start.elapsed().as_secs_f64()),
                units::count(chunks, "chunk"),
                units::count(copies, "node"),
            ));
            stored.savings().for_each(|line| output::note(&line));
        }
        Ok(stored)
    }
}

impl Stored {
    fn what(&self) -> &'static str {
        if self.files.is_some() { "folder" } else { "file" }
    }

    /// What became of an earlier run, and what did not have to be sent.
    fn savings(&self) -> impl Iterator<Item = String> {
        let Uploaded { chunks, chunks_reused, resumed, changed, .. } = self.uploaded;
        let what = self.what();
        let change = changed.then(|| {
            format!(
                "The {what} or the options have changed since the interrupted run. This is the {what} as it is now."
            )
        });
        let reuse = (resumed || chunks_reused > 0).then(|| {
            let percent = chunks_reused.saturating_mul(100) / chunks.max(1);
            let resumed = if resumed { "Resumed: " } else { "" };
            format!("{resumed}{chunks_reused} of the chunks ({percent}%) were there already, on at least one of their nodes.")
        });
        change.into_iter().chain(reuse)
    }

    pub fn safety(&self, level: Level) -> String {
        let what = self.what();
        match self.uploaded.survives_nodes {
            None => {
                format!("warning: the {what} is stored, but what it survives could not be checked. Run `skep check`.")
            }
            Some(0) => format!(
                "warning: the {what} may not survive losing a node. Add nodes with `skep invite`{}.",
                if level < Level::Paranoid { "; with several nodes, a higher --level helps too" } else { "" },
            ),
            Some(nodes) => format!("It {} being lost.", health::survival(nodes)),
        }
    }
}

async fn send_file(client: &Client, input: Input, options: &UploadOptions) -> Result<Uploaded, ClientError> {
    let bar = output::progress("Storing", input.size);
    let advance = output::advancer(&bar);
    let data = input.pieces(BLOCK_BYTES).map_err(|error| ClientError::Input(error.to_string()))?;
    client.upload(options, data.inspect_ok(move |block| advance(block.len() as u64))).await
}
