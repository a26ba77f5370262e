//! `skep get`.

mod folder;
mod resume;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use serde_json::json;
use skep_client::{ByteRange, Client, ClientError, Download, Source};
use skep_coding::Reference;
use skep_coding::manifest::{MAX_NODE_BYTES, Node};
use skep_protocol::{ReadOptions, Report, Strategy};

use crate::contents::{Contents, Location};
use crate::partial::Found;
use crate::target::{self, Target};
use crate::update::{self, Update};
use crate::{Global, output, units};

#[derive(clap::Args)]
pub struct Args {
    /// The reference that `skep put` printed, and for a folder perhaps a path in it
    #[arg(value_name = "REF[/PATH]")]
    location: OsString,
    #[command(flatten)]
    reading: ReadArgs,
}

#[derive(clap::Args)]
pub struct ReadArgs {
    /// Write to this file or directory, where nothing appears until it is complete [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Write a folder into a directory that is not empty, replacing files of the same names
    #[arg(long, requires = "output")]
    pub overwrite: bool,
    /// Keep what has come if this run is cut short, and continue from what an earlier run with --resume kept
    #[arg(long)]
    pub resume: bool,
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
    pub range: Option<ByteRange>,
    /// Keep the chunks out of the node's cache
    #[arg(long)]
    no_cache: bool,
}

pub struct Reader<'a> {
    pub client: &'a Client,
    pub args: &'a ReadArgs,
    pub options: ReadOptions,
    pub json: bool,
    /// The feed update that is being read.
    pub index: Option<u64>,
    start: Instant,
}

/// A file whose first bytes may have been taken already, to see what it is.
struct OpenFile {
    download: Download,
    head: Vec<u8>,
    /// What stopped those bytes, to be reported once they are written.
    failure: Option<ClientError>,
}

enum Opened {
    /// With its download, if that has begun where it is wanted.
    File(Option<Box<OpenFile>>),
    Manifest(Node),
}

/// What a run with `--resume` began with.
pub struct Resumed {
    pub bytes: u64,
    pub found: Found,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let Location { reference, path } = Location::parse(&args.location)?;
    args.reading.check()?;
    let client = global.client()?;
    let reader = Reader::new(&client, &args.reading, global.json);
    if let Some(path) = path {
        ensure!(!args.reading.raw, "--raw takes a reference with no path");
        return reader.folder(reference, &path).await;
    }
    match reader.open(reference.into()).await? {
        Opened::File(opened) => reader.file(reference.into(), reference, opened).await,
        // Followed here, since the node follows a feed only to a folder.
        Opened::Manifest(root) => match update::feed_in(&root) {
            Some(feed) => reader.update(update::find(&client, &feed, None).await?).await,
            None => reader.folder(reference, b"").await,
        },
    }
}

impl ReadArgs {
    fn check(&self) -> Result<()> {
        let is_named = target::named_file(self.output.as_deref()).is_some();
        ensure!(is_named || !self.resume, "--resume cannot continue standard output: name a file or directory with -o");
        Ok(())
    }
}

impl<'a> Reader<'a> {
    pub fn new(client: &'a Client, args: &'a ReadArgs, json: bool) -> Reader<'a> {
        let mut options = ReadOptions::default();
        options.strategy = args.strategy;
        options.fallback = !args.no_fallback;
        options.cache = !args.no_cache;
        Reader { client, args, options, json, index: None, start: Instant::now() }
    }

    pub async fn update(mut self, update: Update) -> Result<()> {
        self.args.check()?;
        self.index = Some(update.index);
        output::note_unless(self.json, &format!("Update {} of the feed.", update.index));
        match self.open(update.source.clone()).await? {
            Opened::File(opened) => self.file(update.source, update.reference, opened).await,
            Opened::Manifest(_) => self.folder(update.reference, b"").await,
        }
    }

    /// `None` is standard output.
    fn output(&self) -> Option<&Path> {
        target::named_file(self.args.output.as_deref())
    }

    pub async fn download(&self, source: Source, range: Option<ByteRange>) -> Result<Download> {
        self.client.download(source, &self.options, range).await.map_err(|error| explain(error, self.args))
    }

    async fn begin(&self, source: Source, range: Option<ByteRange>) -> Result<OpenFile> {
        Ok(OpenFile { download: self.download(source, range).await?, head: Vec::new(), failure: None })
    }

    async fn open(&self, source: Source) -> Result<Opened> {
        let may_be_manifest = match self.args {
            ReadArgs { raw: true, .. } => false,
            // A failure counts as no, since a range is how a damaged file is read.
            ReadArgs { range: Some(_), .. } => self.begins_as_manifest(source.clone()).await.unwrap_or(false),
            ReadArgs { resume: true, .. } => self.begins_as_manifest(source.clone()).await?,
            _ => true,
        };
        if !may_be_manifest {
            return Ok(Opened::File(None));
        }
        let mut file = self.begin(source, None).await?;
        if let Some(root) = file.manifest().await {
            return Ok(Opened::Manifest(root));
        }
        if self.args.resume {
            file.check(self.args)?;
        }
        Ok(Opened::File((self.args.range.is_none() && !self.args.resume).then(|| file.into())))
    }

    /// Asks for the first bytes alone.
    async fn begins_as_manifest(&self, source: Source) -> Result<bool> {
        let mut file = self.begin(source, Some(ByteRange::up_to(Node::SIGNATURE_BYTES as u64 - 1))).await?;
        file.manifest().await;
        file.check(self.args)?;
        Ok(Node::begins(&file.head))
    }

    async fn file(&self, source: Source, content: Reference, opened: Option<Box<OpenFile>>) -> Result<()> {
        match (self.output().filter(|_| self.args.resume), opened) {
            (Some(path), _) => resume::run(self, source, content, path).await,
            (None, Some(opened)) => self.save(*opened).await,
            (None, None) => self.save(self.begin(source, self.args.range).await?).await,
        }
    }

    async fn folder(&self, manifest: Reference, path: &[u8]) -> Result<()> {
        let contents = output::waiting("Listing", Contents::at(self.client, manifest, path, &self.options)).await?;
        // A folder of one file stands for that file, where only a file will do.
        let is_alone =
            path.is_empty() && contents.gaps.is_empty() && (self.output().is_none() || self.args.range.is_some());
        if let [file] = &contents.files[..]
            && (contents.prefix.is_none() || is_alone)
        {
            return self.file(contents.source(file), file.reference, None).await;
        }
        ensure!(self.args.range.is_none(), "--range reads part of one file, and this is a folder: name REF/PATH");
        let Some(dir) = self.output() else {
            bail!(
                "this is a folder of {} ({}). Save it with -o DIR, list it with `skep ls REF`, or read one file with \
                 `skep get REF/PATH`",
                units::count(contents.files.len(), "file"),
                units::size(contents.size()),
            )
        };
        folder::run(self, manifest, &contents, dir).await
    }

    async fn save(&self, OpenFile { mut download, head, mut failure }: OpenFile) -> Result<()> {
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
        self.summarise(size, Some(&download), None)
    }

    /// `download` is `None` if the whole file was here already.
    pub fn summarise(&self, size: u64, download: Option<&Download>, resumed: Option<Resumed>) -> Result<()> {
        let report = download.map_or(Some(Report::default()), |it| it.is_reported().then(|| it.report()));
        let seconds = self.start.elapsed().as_secs_f64();
        if !self.json {
            let moved = download.map_or(0, Download::length);
            let work = report.filter(|_| download.is_some()).map(|report| {
                format!(
                    ": {} requested, {} rebuilt from parity, root from {}",
                    units::count(report.chunks_requested, "chunk"),
                    report.chunks_rebuilt,
                    if report.root_from_replica { "a replica" } else { "the original" },
                )
            });
            let speed = units::speed(moved, seconds);
            output::note(&format!("Read {} at {speed}{}.", units::size(moved), work.unwrap_or_default()));
            return Ok(());
        }
        let unknown = || json!({ "chunks_requested": null, "chunks_rebuilt": null, "root_from_replica": null });
        let mut summary = report.map_or_else(unknown, |report| json!(report));
        if let Some(resumed) = resumed {
            summary["resumed_bytes"] = resumed.bytes.into();
            summary["partial"] = json!(resumed.found);
        }
        summary["size"] = size.into();
        summary["seconds"] = seconds.into();
        if let Some(index) = self.index {
            summary["index"] = index.into();
        }
        output::download_summary(self.output(), &summary)
    }
}

impl OpenFile {
    fn check(&mut self, args: &ReadArgs) -> Result<()> {
        self.failure.take().map_or(Ok(()), |error| Err(explain(error, args)))
    }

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

pub fn explain(error: ClientError, args: &ReadArgs) -> anyhow::Error {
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
