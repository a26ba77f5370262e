//! `skep get` of a folder.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;
use skep_protocol::Report;
use skep_testnet::client::{ClientError, Source};

use super::get::Reader;
use crate::contents::Contents;
use crate::folder::Omission;
use crate::folder::destination::{Destination, SafePath};
use crate::output::{self, Reported};
use crate::units::{self, count};

/// Enough to hide the round trips of small files, while leaving most of a node's download turns to others.
const FILES_AT_ONCE: usize = 16;

pub async fn run(reader: &Reader<'_>, contents: &Contents, dir: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write to {dir:?}");
    crate::target::check_room(&std::path::absolute(dir)?, contents.size()).with_context(cannot_write)?;
    let destination = Destination::open(dir, reader.args.overwrite).with_context(cannot_write)?;
    let (start, prefix) = (Instant::now(), contents.prefix.as_deref().unwrap_or_default());
    let (mut wanted, mut refused, mut lost) = (Vec::new(), Vec::new(), Vec::new());
    for file in &contents.files {
        match file.path.strip_prefix(prefix).ok_or("it is outside the folder asked for").and_then(SafePath::new) {
            Ok(path) => wanted.push((file, path)),
            Err(reason) => refused.push(Omission::new(&file.path, reason)),
        }
    }

    let bar = output::progress("Reading", Some(contents.size()));
    let downloads = stream::iter(wanted.iter().enumerate()).map(async |(number, (file, _))| {
        let draft = destination.draft(number).with_context(cannot_write)?;
        match fetch(reader, contents.source(file), draft, &bar).await.map_err(anyhow::Error::downcast) {
            Ok(done) => Ok((number, Ok(done))),
            Err(Ok(error @ (ClientError::Refused { .. } | ClientError::Incomplete { .. }))) => Ok((number, Err(error))),
            // The node or the disk has failed, so the other files would too.
            Err(Ok(error)) => Err(error.into()),
            Err(Err(error)) => Err(error.context(cannot_write())),
        }
    });
    let mut outcomes: Vec<_> = downloads.buffer_unordered(FILES_AT_ONCE).try_collect().await?;
    drop(bar);
    outcomes.sort_unstable_by_key(|(number, _)| *number);

    let is_whole = contents.gaps.is_empty() && outcomes.iter().all(|(_, outcome)| outcome.is_ok());
    // Part of a new version among the files of an old one would be neither.
    let is_withheld = destination.is_occupied && !is_whole;
    let (mut files, mut size, mut requested, mut rebuilt) = (0, 0, 0, 0);
    for ((number, outcome), (file, path)) in outcomes.into_iter().zip(&wanted) {
        match outcome {
            Err(error) => lost.push(Omission::new(&file.path, error)),
            Ok(_) if is_withheld => {}
            Ok((length, report)) => {
                (requested, rebuilt) = (requested + report.chunks_requested, rebuilt + report.chunks_rebuilt);
                match destination.place(number, path) {
                    Ok(()) => (files, size) = (files + 1, size + length),
                    Err(reason) => refused.push(Omission::new(&file.path, reason)),
                }
            }
        }
    }

    let (seconds, is_complete) = (start.elapsed().as_secs_f64(), is_whole && refused.is_empty());
    if reader.json {
        let mut summary = json!({
            "files": files, "size": size, "seconds": seconds, "chunks_requested": requested, "chunks_rebuilt": rebuilt,
            "refused": refused, "lost": lost, "unlisted": contents.gaps,
        });
        if let Some(index) = reader.index {
            summary["index"] = index.into();
        }
        output::result(true, &summary, [])?;
    } else {
        refused.iter().for_each(|it| output::note(&format!("error: refused {}: {}", it.path, it.reason)));
        lost.iter().for_each(|it| output::note(&format!("error: cannot read {}: {}", it.path, it.reason)));
        contents.gaps.iter().for_each(|gap| output::note(&format!("error: some files cannot be listed: {gap}")));
        output::note(&if is_withheld {
            format!("{dir:?} is as it was. To get the files that can be read, name a new directory.")
        } else {
            format!(
                "Read {}, {}, at {}: {} requested, {rebuilt} rebuilt from parity.{}",
                count(files, "file", "files"),
                units::size(size),
                units::speed(size, seconds),
                count(requested, "chunk", "chunks"),
                if is_complete { "" } else { " The folder is incomplete." },
            )
        });
    }
    if is_complete { Ok(()) } else { Err(Reported(1).into()) }
}

async fn fetch(reader: &Reader<'_>, source: Source, mut draft: impl Write, bar: &ProgressBar) -> Result<(u64, Report)> {
    let mut download = reader.client.download(source, &reader.options, None).await?;
    while let Some(data) = download.next().await? {
        // On this thread: handing a small file's one write to another takes longer than the write.
        draft.write_all(&data)?;
        bar.inc(data.len() as u64);
    }
    Ok((download.length(), download.report()))
}
