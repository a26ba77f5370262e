//! `skep get` of a folder.

use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;
use skep_client::{ByteRange, ClientError, Download, Entry};
use skep_coding::Reference;
use skep_protocol::Report;

use super::Reader;
use super::resume::ResumeHint;
use crate::contents::Contents;
use crate::folder::Omission;
use crate::folder::destination::{Destination, SafePath};
use crate::folder::resume_dir::{self, ResumeDir};
use crate::output::{self, Reported};
use crate::partial::{ContentId, Found, Partial};
use crate::units::{self, count};

/// Enough to hide the round trips of small files, while leaving most of a node's download turns to others.
const FILES_AT_ONCE: usize = 16;

/// One folder on its way.
struct Job<'a> {
    reader: &'a Reader<'a>,
    contents: &'a Contents,
    dir: &'a Path,
    wanted: Vec<Wanted<'a>>,
    bar: ProgressBar,
}

struct Wanted<'a> {
    number: usize,
    file: &'a Entry,
    path: SafePath,
}

/// A file that is complete.
#[derive(Default)]
struct Fetched {
    size: u64,
    resumed_bytes: u64,
    /// What an earlier run had left of it was not intact.
    was_changed: bool,
    /// An earlier run has given it its name.
    is_placed: bool,
    report: Report,
    is_unreported: bool,
}

#[derive(Default)]
struct Tally {
    files: u64,
    size: u64,
    resumed_bytes: u64,
    requested: u64,
    rebuilt: u64,
    is_unreported: bool,
    /// No file was placed, since some could not be read.
    is_withheld: bool,
    changed: Vec<String>,
    refused: Vec<Omission>,
    unread: Vec<Omission>,
}

pub async fn run(reader: &Reader<'_>, manifest: Reference, contents: &Contents, dir: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write to {dir:?}");
    crate::target::check_room(&std::path::absolute(dir)?, contents.size()).with_context(cannot_write)?;
    let start = Instant::now();
    let prefix = contents.prefix.as_deref().unwrap_or_default();
    let mut tally = Tally::default();
    let mut wanted = Vec::new();
    for (number, file) in contents.files.iter().enumerate() {
        match file.path.strip_prefix(prefix).ok_or("it is outside the folder asked for").and_then(SafePath::new) {
            Ok(path) => wanted.push(Wanted { number, file, path }),
            Err(reason) => tally.refused.push(Omission::new(&file.path, reason)),
        }
    }
    let job = Job { reader, contents, dir, wanted, bar: output::progress("Reading", Some(contents.size())) };

    if reader.args.resume {
        let download = [format!("{manifest}/").as_bytes(), prefix].concat();
        let destination = Destination::resume(dir, reader.args.overwrite, &download).with_context(cannot_write)?;
        let _reminder = ResumeHint::new(reader, &dir.join(resume_dir::NAME));
        job.resume(destination, &mut tally).await?;
        tally.print(reader, contents, dir, start)
    } else {
        let destination = Destination::open(dir, reader.args.overwrite).with_context(cannot_write)?;
        let outcomes = job.fetch_all(async |wanted| job.fetch(wanted, &destination).await).await?;
        job.place_all(outcomes, destination.is_occupied, &mut tally, |it| destination.place(it.number, &it.path));
        tally.print(reader, contents, dir, start)
    }
}

impl Job<'_> {
    async fn resume(self, destination: Destination<ResumeDir>, tally: &mut Tally) -> Result<()> {
        let outcomes = self.fetch_all(async |wanted| self.fetch_rest(wanted, &destination).await).await?;
        self.place_all(outcomes, destination.is_occupied, tally, |wanted| destination.place(&wanted.path));
        if tally.files == self.wanted.len() as u64 && self.contents.gaps.is_empty() {
            destination.finish().with_context(|| format!("cannot remove {:?}", self.dir.join(resume_dir::NAME)))?;
        }
        Ok(())
    }

    /// The outcome of each wanted file, in their order.
    async fn fetch_all(
        &self,
        fetch: impl AsyncFn(&Wanted) -> Result<Fetched>,
    ) -> Result<Vec<Result<Fetched, ClientError>>> {
        let has_failed = AtomicBool::new(false);
        let unstarted = self.wanted.iter().take_while(|_| !has_failed.load(Ordering::Relaxed));
        let downloads = stream::iter(unstarted).map(async |wanted| {
            let outcome = match fetch(wanted).await.map_err(anyhow::Error::downcast) {
                Ok(done) => Ok(done),
                Err(Ok(error @ (ClientError::Refused { .. } | ClientError::Incomplete { .. }))) => Err(error),
                // The node or the disk has failed, so the other files would too.
                Err(Ok(error)) => return Err(error.into()),
                Err(Err(error)) => return Err(error.context(format!("cannot write to {:?}", self.dir))),
            };
            Ok((wanted.number, outcome))
        });
        let downloads =
            downloads.buffer_unordered(FILES_AT_ONCE).inspect_err(|_| has_failed.store(true, Ordering::Relaxed));
        let outcomes: Result<Vec<_>> = if self.reader.args.resume {
            // What has already come for the other files is worth keeping.
            downloads.collect::<Vec<_>>().await.into_iter().collect()
        } else {
            downloads.try_collect().await
        };
        self.bar.finish_and_clear();
        let mut outcomes = outcomes?;
        outcomes.sort_unstable_by_key(|(number, _)| *number);
        Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
    }

    async fn fetch(&self, wanted: &Wanted<'_>, destination: &Destination) -> Result<Fetched> {
        let mut draft = destination.draft(wanted.number)?;
        let download = self.download(wanted, 0).await?;
        self.receive(download, |data| draft.write_all(data)).await
    }

    async fn fetch_rest(&self, wanted: &Wanted<'_>, destination: &Destination<ResumeDir>) -> Result<Fetched> {
        let content_id = ContentId::new(wanted.file.reference, None);
        let mut partial = Partial::open(&destination.stem(&wanted.path), content_id, 0o666)?;
        if let Some(placed) = destination.placed(&wanted.path)
            && partial.became(&placed).await?
        {
            let size = partial.kept();
            self.bar.inc(size);
            return Ok(Fetched { size, resumed_bytes: size, is_placed: true, ..Fetched::default() });
        }
        let was_changed = matches!(partial.confirm(&self.bar).await?, Found::Changed | Found::Other);
        let resumed_bytes = partial.kept();
        let rest = if partial.is_whole() {
            partial.begin(0)?;
            Fetched::default()
        } else {
            let download = self.download(wanted, resumed_bytes).await?;
            partial.begin(download.length())?;
            self.receive(download, |data| partial.write(data)).await?
        };
        Ok(Fetched { size: partial.kept(), resumed_bytes, was_changed, ..rest })
    }

    async fn download(&self, wanted: &Wanted<'_>, offset: u64) -> Result<Download, ClientError> {
        let source = self.contents.source(wanted.file);
        self.reader.client.download(source, &self.reader.options, ByteRange::after(None, offset)).await
    }

    async fn receive(
        &self,
        mut download: Download,
        mut write: impl FnMut(&[u8]) -> std::io::Result<()>,
    ) -> Result<Fetched> {
        while let Some(data) = download.next().await? {
            // On this thread: handing a small file's one write to another takes longer than the write.
            write(&data)?;
            self.bar.inc(data.len() as u64);
        }
        let is_unreported = !download.is_reported();
        Ok(Fetched { size: download.length(), report: download.report(), is_unreported, ..Fetched::default() })
    }

    fn place_all(
        &self,
        outcomes: Vec<Result<Fetched, ClientError>>,
        is_occupied: bool,
        tally: &mut Tally,
        place: impl Fn(&Wanted) -> Result<()>,
    ) {
        let is_whole = self.contents.gaps.is_empty() && outcomes.iter().all(Result::is_ok);
        // Part of a new version among the files of an old one would be neither.
        tally.is_withheld = is_occupied && !is_whole;
        for (outcome, wanted) in outcomes.into_iter().zip(&self.wanted) {
            let path = &wanted.file.path;
            match outcome {
                Err(error) => tally.unread.push(Omission::new(path, error)),
                Ok(_) if tally.is_withheld => {}
                Ok(fetched) => {
                    let placed = if fetched.is_placed { Ok(()) } else { place(wanted) };
                    tally.add(path, &fetched, placed);
                }
            }
        }
    }
}

impl Tally {
    fn add(&mut self, path: &[u8], fetched: &Fetched, placed: Result<()>) {
        self.requested += fetched.report.chunks_requested;
        self.rebuilt += fetched.report.chunks_rebuilt;
        self.is_unreported |= fetched.is_unreported;
        self.changed.extend(fetched.was_changed.then(|| crate::folder::shown(path)));
        match placed {
            Ok(()) => {
                self.files += 1;
                self.size += fetched.size;
                self.resumed_bytes += fetched.resumed_bytes;
            }
            Err(reason) => self.refused.push(Omission::new(path, reason)),
        }
    }

    /// Fails unless the folder is complete.
    fn print(&self, reader: &Reader, contents: &Contents, dir: &Path, start: Instant) -> Result<()> {
        let seconds = start.elapsed().as_secs_f64();
        let is_complete = contents.gaps.is_empty() && self.unread.is_empty() && self.refused.is_empty();
        if reader.json {
            let known = |count: u64| (!self.is_unreported).then_some(count);
            let mut summary = json!({
                "files": self.files, "size": self.size, "seconds": seconds,
                "chunks_requested": known(self.requested), "chunks_rebuilt": known(self.rebuilt),
                "refused": self.refused, "lost": self.unread, "unlisted": contents.gaps,
            });
            if let Some(index) = reader.index {
                summary["index"] = index.into();
            }
            if reader.args.resume {
                summary["resumed_bytes"] = self.resumed_bytes.into();
                summary["changed"] = json!(self.changed);
            }
            output::result(true, &summary, [])?;
        } else {
            self.changed.iter().for_each(|path| output::note(&format!("The partial file of {path} had changed.")));
            self.refused.iter().for_each(|it| output::note(&format!("error: refused {}: {}", it.path, it.reason)));
            self.unread.iter().for_each(|it| output::note(&format!("error: cannot read {}: {}", it.path, it.reason)));
            contents.gaps.iter().for_each(|gap| output::note(&format!("error: some files cannot be listed: {gap}")));
            output::note(&if self.is_withheld {
                format!("{dir:?} is as it was. To get the files that can be read, name a new directory.")
            } else {
                self.sentence(seconds) + if is_complete { "" } else { " The folder is incomplete." }
            });
        }
        if is_complete { Ok(()) } else { Err(Reported(1).into()) }
    }

    fn sentence(&self, seconds: f64) -> String {
        let mut text = format!("Read {}, {}", count(self.files, "file"), units::size(self.size));
        if self.resumed_bytes > 0 {
            text += &format!(" ({} from an earlier run)", units::size(self.resumed_bytes));
        }
        text += &format!(", at {}", units::speed(self.size - self.resumed_bytes, seconds));
        if !self.is_unreported {
            let requested = count(self.requested, "chunk");
            text += &format!(": {requested} requested, {} rebuilt from parity", self.rebuilt);
        }
        text + "."
    }
}
