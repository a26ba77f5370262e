//! `skep get --resume` of one file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use skep_client::{ByteRange, Download, Source};
use skep_coding::Reference;

use super::{Reader, Resumed, explain};
use crate::partial::{ContentId, Found, Partial};
use crate::target::{self, OutputFile};
use crate::{output, units};

/// Says where the partial download is when a run ends early, be it by an error or by Ctrl-C.
pub struct ResumeHint(Option<PathBuf>);

impl ResumeHint {
    pub fn new(reader: &Reader, kept: &Path) -> ResumeHint {
        ResumeHint((!reader.json).then(|| kept.into()))
    }
}

impl Drop for ResumeHint {
    fn drop(&mut self) {
        if let Some(kept) = self.0.as_ref().filter(|kept| kept.exists()) {
            output::note(&format!("What has come so far is kept in {kept:?}. Run the same command to continue."));
        }
    }
}

pub async fn run(reader: &Reader<'_>, source: Source, content: Reference, path: &Path) -> Result<()> {
    let cannot_write = || target::cannot_write(Some(path));
    let file = OutputFile::find(path).with_context(cannot_write)?;
    let file = file.with_context(|| format!("--resume needs a regular file, and {path:?} is a device or a pipe"))?;
    let content_id = ContentId::new(content, reader.args.range);
    let mut partial = Partial::open(&file.destination, content_id, file.mode()).with_context(cannot_write)?;

    let on_disk = partial.path().metadata().with_context(cannot_write)?.len();
    let found = partial.confirm(&output::progress("Confirming", Some(on_disk))).await;
    let found = found.with_context(|| format!("cannot read {:?}", partial.path()))?;
    let resumed = Resumed { bytes: partial.kept(), found };
    let mut download = rest(reader, source, &partial).await?;
    let length = download.as_ref().map_or(0, Download::length);
    let size = resumed.bytes.saturating_add(length);
    target::check_room(partial.path(), size).with_context(cannot_write)?;
    if let Some(announcement) = announcement(&resumed, size).filter(|_| !reader.json) {
        output::note(&announcement);
    }

    let _reminder = ResumeHint::new(reader, partial.path());
    let bar = target::progress(Some(path), size).with_position(resumed.bytes);
    bar.reset_eta();
    partial.begin(length).with_context(cannot_write)?;
    if let Some(download) = &mut download {
        while let Some(data) = download.next().await.map_err(|error| explain(error, reader.args))? {
            partial.write(&data).with_context(cannot_write)?;
            bar.inc(data.len() as u64);
        }
    }
    partial.finish(&file.destination, file.permissions).with_context(cannot_write)?;
    drop(bar);
    reader.summarise(size, download.as_ref(), Some(resumed))
}

/// `None` if nothing is left to ask for.
async fn rest(reader: &Reader<'_>, source: Source, partial: &Partial) -> Result<Option<Download>> {
    if partial.is_whole() {
        return Ok(None);
    }
    reader.download(source, ByteRange::after(reader.args.range, partial.kept())).await.map(Some)
}

fn announcement(resumed: &Resumed, size: u64) -> Option<String> {
    let share = format!("{} of {}", units::size(resumed.bytes), units::size(size));
    match resumed.found {
        Found::None => None,
        Found::Intact => Some(format!("Resuming after {share}.")),
        Found::Changed => Some(format!("The partial file has changed. Resuming after the {share} that are intact.")),
        Found::Other => Some("The partial file is not known to be of this reference and range. Starting again.".into()),
    }
}
