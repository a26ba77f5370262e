//! Changes to the drive's tree, by path.

use axum::http::{Method, Uri};
use skep_protocol::drive::{Drive, DriveError, ItemId, Removal};

use super::query::ByteQuery;
use crate::api::reply::{self, ApiError, Reply};
use crate::api::{DriveChanges, NodeState};

/// The folder that a path's last name is in, and that name.
fn folder_and_name<'a>(drive: &Drive, path: &'a [u8]) -> Result<(ItemId, &'a [u8]), DriveError> {
    let mut names: Vec<_> = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    let name = names.pop().ok_or(DriveError::Invalid("the drive's top folder cannot be moved, replaced or removed"))?;
    Ok((drive.resolve(&names.join(&b'/'))?.id, name))
}

fn changed(count: usize) -> Reply {
    Ok(reply::json(DriveChanges::new(count)))
}

pub(super) async fn make_folder(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "mode", "modified"])?;
    let mode = query.mode()?;
    let modified = query.get("modified")?;
    let folder = context.drive.create_folders(&query.path()).await?;
    if mode.is_some() || modified.is_some() {
        context.drive.touch(folder.id, mode, modified).await?;
    }
    Ok(reply::ok())
}

pub(super) async fn make_link(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "target", "modified"])?;
    context.drive.put_link(&query.path(), &query.required_bytes("target")?, query.get("modified")?).await?;
    Ok(reply::ok())
}

pub(super) async fn remove(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "recursive"])?;
    let removal = if query.get("recursive")? == Some(true) { Removal::Anything } else { Removal::File };
    let path = query.path();
    let (folder, name) = folder_and_name(&context.drive, &path)?;
    context.drive.remove(folder, name, removal).await?;
    Ok(reply::ok())
}

pub(super) async fn rename(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["from", "to"])?;
    let from = query.required_bytes("from")?;
    let to = query.required_bytes("to")?;
    context.drive.rename(folder_and_name(&context.drive, &from)?, folder_and_name(&context.drive, &to)?, true).await?;
    Ok(reply::ok())
}

pub(super) async fn keep(context: NodeState, method: Method, uri: Uri) -> Reply {
    changed(context.drive.keep(&ByteQuery::new(&uri, &["path"])?.path(), method == Method::PUT).await?.into())
}

pub(super) async fn restore(context: NodeState, uri: Uri) -> Reply {
    let query = ByteQuery::new(&uri, &["path", "version"])?;
    match context.drive.restore(&query.path(), query.get::<String>("version")?.as_deref()).await {
        Err(error @ DriveError::NotFound) => {
            Err(ApiError::from(error).with_message("there is no such old version; `skep drive trash` lists them"))
        }
        restored => changed(restored?),
    }
}

pub(super) async fn empty_trash(context: NodeState, uri: Uri) -> Reply {
    changed(context.drive.empty_trash(&ByteQuery::new(&uri, &["path"])?.path()).await?)
}
