//! What a manifest holds at a path.

use std::ffi::OsStr;

use anyhow::{Result, bail, ensure};
use skep_client::{Client, ClientError, Entry, Source};
use skep_coding::Reference;
use skep_protocol::ReadOptions;

use crate::folder::shown;
use crate::input;

/// A few chunks can describe any number of paths. This is some millions of ordinary ones.
const MAX_LISTING_BYTES: usize = 512 << 20;

/// `REF` or `REF/path`.
pub struct Location {
    pub reference: Reference,
    /// `None` if there is no slash after the reference.
    pub path: Option<Vec<u8>>,
}

impl Location {
    pub fn parse(text: &OsStr) -> Result<Location> {
        let mut text = text.as_encoded_bytes();
        // A scheme such as `bzz://` has slashes that begin no path.
        let scheme = text.windows(3).position(|bytes| bytes == b"://").map_or(0, |at| at + 3);
        if skep_node::unpasted(&String::from_utf8_lossy(&text[..scheme])).is_empty() {
            text = &text[scheme..];
        }
        let mut parts = text.splitn(2, |byte| *byte == b'/');
        let reference = input::reference(&String::from_utf8_lossy(parts.next().unwrap_or_default()))?;
        Ok(Location {
            reference,
            path: parts.next().map(|path| if path.trim_ascii().is_empty() { Vec::new() } else { path.into() }),
        })
    }
}

/// The file at a path, or the files under it.
pub struct Contents {
    manifest: Reference,
    /// The folder's path with its final slash, or nothing for the top. `None` if the path is a file's.
    pub prefix: Option<Vec<u8>>,
    pub files: Vec<Entry>,
    /// The node's accounts of the parts of the manifest that it could not read.
    pub gaps: Vec<String>,
}

impl Contents {
    pub async fn at(client: &Client, manifest: Reference, path: &[u8], options: &ReadOptions) -> Result<Contents> {
        let mut contents = Contents { manifest, prefix: None, files: Vec::new(), gaps: Vec::new() };
        let mut prefix = path.to_vec();
        let mut first_gap = None;
        if !path.is_empty() && !path.ends_with(b"/") {
            // A path sorts before all those that start with it.
            match client.list(manifest, path, options).await.map_err(explain)?.next().await? {
                Some(Ok(entry)) if entry.path == path => return Ok(Contents { files: vec![entry], ..contents }),
                first => first_gap = first.and_then(Result::err),
            }
            prefix.push(b'/');
        }
        let mut listing = client.list(manifest, &prefix, options).await.map_err(explain)?;
        let mut bytes = 0;
        while let Some(item) = listing.next().await? {
            bytes +=
                size_of::<Entry>() + item.as_ref().map_or_else(String::len, |it| it.path.len() + it.content_type.len());
            ensure!(bytes <= MAX_LISTING_BYTES, "the folder has too many files to list at once: name a subfolder");
            match item {
                Ok(entry) => contents.files.push(entry),
                Err(gap) => contents.gaps.push(gap),
            }
        }
        if contents.files.is_empty() {
            match contents.gaps.pop().or(first_gap) {
                Some(gap) => bail!("cannot read the folder's list of files: {gap}"),
                None if path.is_empty() => bail!("the folder has no files in it"),
                None => bail!("the folder has nothing at {}: `skep ls REF` shows what it has", shown(path)),
            }
        }
        Ok(Contents { prefix: Some(prefix), ..contents })
    }

    /// How to ask for a file. The node records the key of each encrypted reference that it is given, so an encrypted
    /// file is asked for by its path, which leaves one key for the whole folder.
    pub fn source(&self, file: &Entry) -> Source {
        match file.reference.key {
            None => file.reference.into(),
            Some(_) => Source::Entry { manifest: self.manifest, path: file.path.clone() },
        }
    }

    /// Of the files whose sizes are known.
    pub fn size(&self) -> u64 {
        self.files.iter().filter_map(|file| file.size).fold(0, u64::saturating_add)
    }
}

fn explain(error: ClientError) -> anyhow::Error {
    let is_file = matches!(error, ClientError::Refused { status: 422, .. });
    let error = anyhow::Error::new(error);
    if is_file { error.context("the reference is not a folder's, so read it with `skep get REF`") } else { error }
}
