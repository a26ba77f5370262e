//! Reads the files of a collection from a request's body, one after another, in constant memory.

pub(crate) mod fuzz;
mod input;
mod multipart;
mod tar;

use std::io;

use axum::body::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
pub(super) use input::Input;
pub(super) use multipart::Multipart;
pub(super) use tar::Tar;

const MAX_QUOTED_BYTES: usize = 300;

/// What is known of a file in an archive before its content.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub path: Vec<u8>,
    pub content_type: Vec<u8>,
}

pub(super) enum Archive {
    Tar(Tar),
    Multipart(Multipart),
}

impl Archive {
    /// Moves on to the next file.
    pub(super) async fn next_member(&mut self) -> io::Result<Option<Member>> {
        match self {
            Archive::Tar(tar) => tar.next_member().await,
            Archive::Multipart(form) => form.next_member().await,
        }
    }

    /// The current file's content. It fails, and does not just end, if the archive stops within it.
    pub(super) fn content(&mut self) -> BoxStream<'_, io::Result<Bytes>> {
        let pieces = stream::try_unfold(self, |archive| async move {
            let piece = match archive {
                Archive::Tar(tar) => tar.next_piece().await?,
                Archive::Multipart(form) => form.next_piece().await?,
            };
            Ok(piece.map(|piece| (piece, archive)))
        });
        pieces.boxed()
    }
}

/// What follows a path's last slash, trailing slashes aside.
pub(super) fn last_segment(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').find(|segment| !segment.is_empty()).unwrap_or(path)
}

/// A path as it may stand in a message: quoted, escaped and short.
pub(super) fn quoted(path: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&path[..path.len().min(MAX_QUOTED_BYTES)]))
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

#[cfg(test)]
mod tests;
