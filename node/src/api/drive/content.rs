//! A file's bytes, on their way to and from the drive.

use std::ops::Range;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri, header};
use axum::response::Response;
use futures::{StreamExt, stream};
use skep_protocol::drive::{DriveError, ItemKind};

use super::query::ByteQuery;
use crate::api::download::{bad_range, partial};
use crate::api::outcome::{self, Reporting};
use crate::api::range::{self, Selection};
use crate::api::reply::{self, Reply};
use crate::api::{NodeState, body, limits, media};

/// A file is read in pieces that end at multiples of this.
const PIECE_BYTES: u64 = 1 << 20;
const DEFAULT_MODE: u16 = 0o644;

pub(super) async fn write(context: NodeState, uri: Uri, content: Body) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "mode", "modified"])?;
    let path = query.path();
    let old_mode = || context.drive.resolve(&path).ok().filter(|old| old.kind == ItemKind::File).map(|old| old.mode);
    let mode = query.mode()?.or_else(old_mode).unwrap_or(DEFAULT_MODE);
    let modified = query.get("modified")?;
    let _permit = context.limits.uploads.acquire().await?;
    context.drive.put(&path, body::pieces(content), mode, modified).await?;
    Ok(reply::ok())
}

pub(super) async fn read(context: NodeState, request: Parts) -> Reply {
    let path = ByteQuery::new(&request.uri, &["path"])?.path();
    let reporting = Reporting::asked(&request)?;
    let permit = context.limits.downloads.acquire().await?;
    let item = context.drive.resolve(&path)?;
    if item.kind == ItemKind::Link {
        return Err(DriveError::Invalid("it is a symbolic link, which is not followed").into());
    }
    let file = context.drive.open(item.id, false).await?;
    let size = file.attributes().size;

    // There is no ETag, and so no condition to meet.
    let asked: HeaderMap =
        request.headers.get(header::RANGE).map(|it| (header::RANGE, it.clone())).into_iter().collect();
    let head = Response::builder().header(header::CONTENT_TYPE, media::BINARY).header(header::ACCEPT_RANGES, "bytes");
    let (head, range) = match range::select(&asked, "", size) {
        Selection::Whole | Selection::Several(_) => (head, 0..size),
        Selection::One(range) => (partial(head, &range, size), range),
        _ => return Ok(bad_range(&format!("the range is malformed, or lies outside the file's {size} bytes"), size)),
    };
    // A file that is out of reach gets a status of its own, if that shows at once.
    file.read(range.start, 1).await?;

    let length = range.end - range.start;
    let pieces = stream::try_unfold((file, range), |(file, Range { start, end })| async move {
        if start >= end {
            return Ok(None);
        }
        let piece = file.read(start, (PIECE_BYTES - start % PIECE_BYTES).min(end - start) as usize).await?;
        if piece.is_empty() {
            return Err(DriveError::Invalid("the file was cut short while it was being read"));
        }
        let rest = start + piece.len() as u64..end;
        Ok(Some((piece, (file, rest))))
    });
    reporting.reply(head, length, outcome::parts(limits::holding(permit, pieces).boxed()))
}
