//! What is on the drive and in its trash, as lines of JSON.

use axum::http::Uri;
use axum::response::Response;
use futures::stream;
use serde::Serialize;
use skep_protocol::drive::{Attributes, Drive, ItemKind};

use super::query::ByteQuery;
use crate::api::limits::{self, Permit};
use crate::api::reply::{self, Reply};
use crate::api::{DriveEntry, DriveLine, DrivePath, DriveVersion, NodeState};

fn describe(drive: &Drive, path: Vec<u8>, item: &Attributes) -> DriveEntry {
    let target = (item.kind == ItemKind::Link).then(|| drive.read_link(item.id).ok()).flatten();
    DriveEntry::new(DrivePath(path), item, target.map(|target| DrivePath(target.into())))
}

pub(super) async fn item(context: NodeState, uri: Uri) -> Reply {
    let item = context.drive.resolve(&ByteQuery::new(&uri, &["path"])?.path())?;
    Ok(reply::json(describe(&context.drive, Vec::new(), &item)))
}

/// Each folder comes before its contents. Only the folders above the present entry are in memory.
pub(super) async fn entries(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "recursive"])?;
    let is_recursive = query.get("recursive")? == Some(true);
    let permit = context.limits.downloads.acquire().await?;
    let drive = context.drive.clone();
    // For each folder on the way down: its path, and its entries that are still to come.
    let mut open = vec![(Vec::new(), drive.list(drive.resolve(&query.path())?.id)?.into_iter())];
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
    Ok(lines(walk, permit))
}

pub(super) async fn trash(context: NodeState, uri: Uri) -> Reply {
    let path = ByteQuery::new(&uri, &["path"])?.path();
    let permit = context.limits.checks.acquire().await?;
    let versions = context.drive.old_versions(&path)?.into_iter().map(DriveVersion::from);
    Ok(lines(versions, permit))
}

fn lines<T: Serialize + Send + 'static>(items: impl Iterator<Item = T> + Send + 'static, permit: Permit) -> Response {
    reply::lines(limits::holding(permit, stream::iter(items.map(DriveLine::Item).chain([DriveLine::End {}]))))
}
