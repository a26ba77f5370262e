//! What commands are given: the file or stream that `put` and `hash` read, and pasted names.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use skep_coding::Reference;
use skep_node::unpasted;
use tokio_util::io::ReaderStream;

pub struct Input {
    pub file: File,
    /// The length of a regular file.
    pub size: Option<u64>,
    /// The last part of the path; empty for standard input.
    pub name: String,
}

impl Input {
    /// Opens `path`, where `-` is standard input.
    pub async fn open(path: &Path) -> Result<Input> {
        let (file, name) = if path.as_os_str() == "-" {
            (io::stdin().as_fd().try_clone_to_owned().context("cannot read standard input")?.into(), None)
        } else {
            // Opening a FIFO blocks, which must not keep Ctrl-C from being heard.
            let file = tokio::fs::File::open(path).await.with_context(|| format!("cannot open {path:?}"))?;
            (file.into_std().await, path.file_name())
        };
        let metadata = file.metadata().with_context(|| format!("cannot read {path:?}"))?;
        if metadata.is_dir() {
            bail!("{path:?} is a directory, which cannot be read as a stream: give its path");
        }
        let name = name.unwrap_or_default().to_string_lossy().into_owned();
        Ok(Input { file, size: metadata.is_file().then_some(metadata.len()), name })
    }

    /// Whether opening the same path again gives the same bytes.
    pub fn is_repeatable(&self) -> bool {
        self.size.is_some() && !self.name.is_empty()
    }

    /// Its bytes, and then an error that names it if it has changed meanwhile.
    pub fn pieces(self, bytes: usize) -> io::Result<impl Stream<Item = io::Result<Bytes>> + Unpin + use<>> {
        let watched = self.file.try_clone()?;
        let version = FileVersion::of(&watched)?;
        let name = if self.name.is_empty() { "standard input".into() } else { format!("{:?}", self.name) };
        let change = std::iter::once_with(move || FileVersion::confirm(version, &watched).err()).flatten();
        let failure = change.map(move |error| Err(io::Error::other(format!("{name}: {error}"))));
        Ok(ReaderStream::with_capacity(tokio::fs::File::from_std(self.file), bytes).chain(stream::iter(failure)))
    }
}

/// A regular file's size and times, by which a change under its reader is noticed.
#[derive(Clone, Copy, PartialEq)]
pub struct FileVersion {
    size: u64,
    modified: [i64; 2],
    /// No program can set this back. It also moves when the file is replaced by a rename, or deleted.
    changed: [i64; 2],
}

impl FileVersion {
    /// `None` for a pipe or a device.
    pub fn of(file: &File) -> io::Result<Option<FileVersion>> {
        let metadata = file.metadata()?;
        Ok(metadata.is_file().then(|| FileVersion {
            size: metadata.len(),
            modified: [metadata.mtime(), metadata.mtime_nsec()],
            changed: [metadata.ctime(), metadata.ctime_nsec()],
        }))
    }

    /// What was read from a changed file may be neither its old nor its new content.
    pub fn confirm(before: Option<FileVersion>, file: &File) -> io::Result<()> {
        if FileVersion::of(file)? == before {
            return Ok(());
        }
        Err(io::Error::other("it changed while it was being read; try again when it is at rest, or use a copy"))
    }
}

/// An id or address as people paste it.
pub fn pasted<T: FromStr>(text: &str) -> Result<T, T::Err> {
    unpasted(text).parse()
}

/// Parsed here and not by clap, which would quote a mistyped reference, key and all.
pub fn reference(text: &str) -> Result<Reference> {
    let text = unpasted(text);
    if text.split_once('/').is_some_and(|(before, path)| before.parse::<Reference>().is_ok() && !path.is_empty()) {
        bail!("this command takes a whole reference and no path; `skep ls --json` gives each file's own reference");
    }
    text.trim_end_matches('/').parse().map_err(|error| {
        anyhow!("the reference is mistyped: {error}. Copy it again from the output of `skep put` or `skep ls`")
    })
}
