//! A file's bytes, on their way to and from the drive.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::Response;
use futures::{StreamExt, stream};
use skep_protocol::drive::{DriveError, ItemKind};

use super::{Reply, mode, path_and};
use crate::api::content::{bad_range, content_range, with_body};
use crate::api::ending::Ending;
use crate::api::range::{self, Selection};
use crate::api::{Context, body, media, reply};

const PIECE_BYTES: u64 = 1 << 20;
const USUAL_MODE: u16 = 0o644;

pub(super) async fn write(State(context): State<Arc<Context>>, uri: Uri, content: Body) -> Reply {
    let (path, query) = path_and(&uri, &["mode", "modified"])?;
    let present = || context.drive.resolve(&path).ok().filter(|old| old.kind == ItemKind::File).map(|old| old.mode);
    let (mode, modified) = (mode(&query)?.or_else(present).unwrap_or(USUAL_MODE), query.get("modified")?);
    let _turn = context.uploads.take().await?;
    context.drive.put(&path, body::pieces(content), mode, modified).await?;
    Ok(reply::ok())
}

pub(super) async fn read(State(context): State<Arc<Context>>, request: Parts) -> Reply {
    let (path, report) = (path_and(&request.uri, &[])?.0, Ending::asked(&request)?);
    let (turn, item) = (context.downloads.take().await?, context.drive.resolve(&path)?);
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
        Selection::One(range) => {
            (head.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, content_range(&range, size)), range)
        }
        _ => return Ok(bad_range(&format!("the range is malformed, or lies outside the file's {size} bytes"), size)),
    };
    // A file that is out of reach gets a status of its own, if that shows at once.
    file.read(range.start, 1).await?;

    let (length, end) = (range.end - range.start, range.end);
    let pieces = stream::try_unfold((file, range.start, turn), move |(file, at, turn)| async move {
        if at >= end {
            return Ok(None);
        }
        let piece = file.read(at, (PIECE_BYTES - at % PIECE_BYTES).min(end - at) as usize).await?;
        if piece.is_empty() {
            return Err(DriveError::Invalid("the file was cut short while it was being read"));
        }
        let next = at + piece.len() as u64;
        Ok(Some((piece, (file, next, turn))))
    });
    with_body(head, length, pieces.boxed(), report)
}
