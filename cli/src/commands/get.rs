//! `skep get`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use serde_json::json;
use skep_coding::Reference;
use skep_coding::manifest::{MAX_NODE_BYTES, Node};
use skep_protocol::{ReadOptions, Strategy};
use skep_testnet::client::{ByteRange, Client, ClientError, Download, Source};

use super::get_folder;
use crate::contents::{Contents, Location};
use crate::target::{self, Target};
use crate::update::{self, Update};
use crate::{Global, output, units};

#[derive(clap::Args)]
pub struct Args {
    /// The reference that `skep put` printed, and for a folder perhaps a path in it
    #[arg(value_name = "REF[/PATH]")]
    location: OsString,
    #[command(flatten)]
    reading: Reading,
}

#[derive(clap::Args)]
pub struct Reading {
    /// Write to this file or directory, where nothing appears until it is complete [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Write a folder into a directory that is not empty, replacing files of the same names
    #[arg(long, requires = "output")]
    pub overwrite: bool,
    /// Read the bytes at the reference, even if they are a manifest
    #[arg(long)]
    raw: bool,
    /// Which chunks to ask for first: none, data, prox or race
    #[arg(long, default_value_t)]
    strategy: Strategy,
    /// Fail when the strategy does, in place of asking for more chunks
    #[arg(long)]
    no_fallback: bool,
    /// Read only these bytes, counted from 0 with both ends included; A- runs to the end
    #[arg(long, value_name = "A-B")]
    range: Option<ByteRange>,
    /// Keep the chunks out of the node's cache
    #[arg(long)]
    no_cache: bool,
}

pub struct Reader<'a> {
    pub client: &'a Client,
    pub args: &'a Reading,
    pub options: ReadOptions,
    pub json: bool,
    /// The feed update that is being read.
    pub index: Option<u64>,
    start: Instant,
}

/// A file whose first bytes may have been taken already, to see what it is.
struct Begun {
    download: Download,
    head: Vec<u8>,
    /// What stopped those bytes, to be reported once they are written.
    failure: Option<ClientError>,
}

enum Opened {
    File(Box<Begun>),
    Manifest(Node),
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let (Location { reference, path }, client) = (Location::parse(&args.location)?, global.client()?);
    let reader = Reader::new(&client, &args.reading, global.json);
    if let Some(path) = path {
        ensure!(!args.reading.raw, "--raw takes a reference with no path");
        return reader.folder(reference, &path).await;
    }
    match reader.open(reference.into()).await? {
        Opened::File(file) => reader.save(*file).await,
        // Followed here, since the node follows a feed only to a folder.
        Opened::Manifest(root) => match update::feed_in(&root) {
            Some(feed) => reader.update(update::find(&client, &feed, None).await?).await,
            None => reader.folder(reference, b"").await,
        },
    }
}

impl<'a> Reader<'a> {
    pub fn new(client: &'a Client, args: &'a Reading, json: bool) -> Reader<'a> {
        let mut options = ReadOptions::default();
        (options.strategy, options.fallback, options.cache) = (args.strategy, !args.no_fallback, !args.no_cache);
        Reader { client, args, options, json, index: None, start: Instant::now() }
    }

    pub async fn update(mut self, update: Update) -> Result<()> {
        self.index = Some(update.index);
        if !self.json {
            output::note(&format!("Update {} of the feed.", update.index));
        }
        match self.open(update.source).await? {
            Opened::File(file) => self.save(*file).await,
            Opened::Manifest(_) => self.folder(update.reference, b"").await,
        }
    }

    /// `None` is standard output.
    fn output(&self) -> Option<&Path> {
        target::named_file(self.args.output.as_deref())
    }

    async fn begin(&self, source: Source, range: Option<ByteRange>) -> Result<Begun> {
        let download = self.client.download(source, &self.options, range).await.map_err(|it| explain(it, self.args))?;
        Ok(Begun { download, head: Vec::new(), failure: None })
    }

    async fn open(&self, source: Source) -> Result<Opened> {
        let range = self.args.range;
        if !self.args.raw && (range.is_none() || self.begins_as_manifest(source.clone()).await) {
            let mut file = self.begin(source.clone(), None).await?;
            if let Some(root) = file.manifest().await {
                return Ok(Opened::Manifest(root));
            }
            if range.is_none() {
                return Ok(Opened::File(file.into()));
            }
        }
        Ok(Opened::File(self.begin(source, range).await?.into()))
    }

    /// Asks for the first bytes alone. A failure counts as no, since a range is how a damaged file is read.
    async fn begins_as_manifest(&self, source: Source) -> bool {
        let signature = ByteRange::up_to(Node::SIGNATURE_BYTES as u64 - 1);
        let Ok(mut file) = self.begin(source, Some(signature)).await else { return false };
        file.manifest().await;
        Node::begins(&file.head)
    }

    async fn folder(&self, manifest: Reference, path: &[u8]) -> Result<()> {
        let contents = output::waiting("Listing", Contents::at(self.client, manifest, path, &self.options)).await?;
        let is_alone =
            path.is_empty() && contents.gaps.is_empty() && (self.output().is_none() || self.args.range.is_some());
        if let [file] = &contents.files[..]
            && (contents.prefix.is_none() || is_alone)
        {
            return self.save(self.begin(contents.source(file), self.args.range).await?).await;
        }
        ensure!(self.args.range.is_none(), "--range reads part of one file, and this is a folder: name REF/PATH");
        let Some(dir) = self.output() else {
            bail!(
                "this is a folder of {} ({}). Save it with -o DIR, list it with `skep ls REF`, or read one file with \
                 `skep get REF/PATH`",
                units::count(contents.files.len() as u64, "file", "files"),
                units::size(contents.size()),
            )
        };
        get_folder::run(self, &contents, dir).await
    }

    async fn save(&self, Begun { mut download, head, mut failure }: Begun) -> Result<()> {
        let path = self.output();
        let cannot_write = || target::cannot_write(path);
        let mut target = Target::open(path).await.with_context(cannot_write)?;
        let size = download.length();
        target.check_room(size).with_context(cannot_write)?;
        let bar = target::progress(path, size);
        let mut next = Some(Bytes::from(head));
        while let Some(data) = next {
            target.write(&data).await.with_context(cannot_write)?;
            bar.inc(data.len() as u64);
            let step = if let Some(error) = failure.take() { Err(error) } else { download.next().await };
            next = match step {
                Ok(next) => next,
                Err(error) => {
                    // A pipe's reader can still use what came before the loss.
                    let _ = target.flush().await;
                    return Err(explain(error, self.args));
                }
            };
        }
        target.finish().await.with_context(cannot_write)?;
        drop(bar);

        let (report, seconds) = (download.report(), self.start.elapsed().as_secs_f64());
        if !self.json {
            output::note(&format!(
                "Read {} at {}: {} requested, {} rebuilt from parity, root from {}.",
                units::size(size),
                units::speed(size, seconds),
                units::count(report.chunks_requested, "chunk", "chunks"),
                report.chunks_rebuilt,
                if report.root_from_replica { "a replica" } else { "the original" },
            ));
            return Ok(());
        }
        let mut summary = json!(report);
        summary["size"] = size.into();
        summary["seconds"] = seconds.into();
        if let Some(index) = self.index {
            summary["index"] = index.into();
        }
        if path.is_some() {
            return output::result(true, &summary, []);
        }
        output::note_json(&summary);
        Ok(())
    }
}

impl Begun {
    /// Reads as far as it takes to tell whether the file is a manifest's node.
    async fn manifest(&mut self) -> Option<Node> {
        if !(Node::SIGNATURE_BYTES as u64..=MAX_NODE_BYTES as u64).contains(&self.download.length()) {
            return None;
        }
        while self.head.len() < Node::SIGNATURE_BYTES || Node::begins(&self.head) {
            match self.download.next().await.map_err(|error| self.failure = Some(error)).ok()? {
                Some(data) => self.head.extend(data),
                None => return Node::parse(&self.head).ok(),
            }
        }
        None
    }
}

fn explain(error: ClientError, args: &Reading) -> anyhow::Error {
    if error.is_missing_root() {
        let range = args.range.map_or("0- (the whole file)".into(), |range| range.to_string());
        return anyhow::Error::new(error).context(format!("cannot read bytes {range}"));
    }
    if args.no_fallback && matches!(error, ClientError::Incomplete { lost: Some(_), .. }) {
        let context = format!("strategy {} failed, and --no-fallback forbids asking for more", args.strategy);
        return anyhow::Error::new(error).context(context);
    }
    error.into()
}
