//! What is on the drive and in its trash, as lines of JSON.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde::Serialize;
use skep_protocol::drive::{Attributes, Drive, ItemKind};
use tokio::sync::OwnedSemaphorePermit;

use super::{Reply, path_and};
use crate::api::{Context, DriveEntry, DriveLine, DrivePath, DriveVersion, reply};

const LINES_AT_ONCE: usize = 64;

fn describe(drive: &Drive, path: Vec<u8>, item: &Attributes) -> DriveEntry {
    let target = (item.kind == ItemKind::Link).then(|| drive.read_link(item.id).ok()).flatten();
    DriveEntry::new(DrivePath(path), item, target.map(|target| DrivePath(target.into())))
}

pub(super) async fn item(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let item = context.drive.resolve(&path_and(&uri, &[])?.0)?;
    Ok(reply::json(StatusCode::OK, describe(&context.drive, Vec::new(), &item)))
}

/// Each folder comes before its contents. Only the folders above the present entry are in memory.
pub(super) async fn entries(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, query) = path_and(&uri, &["recursive"])?;
    let (is_recursive, turn) = (query.get("recursive")? == Some(true), context.downloads.take().await?);
    let drive = context.drive.clone();
    let mut open = vec![(Vec::new(), drive.list(drive.resolve(&path)?.id)?.into_iter())];
    let walk = std::iter::from_fn(move || {
        loop {
            let (prefix, rest) = open.last_mut()?;
            let Some((name, item)) = rest.next() else {
                open.pop();
                continue;
            };
            let path = [&prefix[..], &name[..]].concat();
            if is_recursive && item.kind == ItemKind::Folder {
                // One that was removed meanwhile has nothing in it.
                open.push(([&path[..], b"/"].concat(), drive.list(item.id).unwrap_or_default().into_iter()));
            }
            return Some(describe(&drive, path, &item));
        }
    });
    Ok(lines(walk, turn))
}

pub(super) async fn trash(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, turn) = (path_and(&uri, &[])?.0, context.checks.take().await?);
    let versions = context.drive.old_versions(&path)?.into_iter().map(DriveVersion::from);
    Ok(lines(versions, turn))
}

fn lines<T: Serialize + 'static>(
    items: impl Iterator<Item = T> + Send + 'static,
    turn: OwnedSemaphorePermit,
) -> Response {
    let lines = items.map(DriveLine::Item).chain(std::iter::once_with(|| DriveLine::End {}));
    let text = lines.map(|line| serde_json::to_string(&line).expect("these have no maps") + "\n");
    let pieces = stream::iter(text).chunks(LINES_AT_ONCE).map(move |lines| {
        let _held_with_the_body = &turn;
        Ok::<_, Infallible>(lines.concat())
    });
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(pieces)).into_response()
}
