//! Changes to the drive's tree, by path.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{Method, StatusCode, Uri};
use skep_protocol::drive::{Drive, DriveError, ItemId, Removal};

use super::{Reply, mode, path_and, required};
use crate::api::params::Query;
use crate::api::{Context, DriveChanges, reply};

/// The folder that a path's last name is in, and that name.
fn entry<'a>(drive: &Drive, path: &'a [u8]) -> Result<(ItemId, &'a [u8]), DriveError> {
    let mut names: Vec<_> = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    let name = names.pop().ok_or(DriveError::Invalid("the drive's top folder cannot be moved, replaced or removed"))?;
    Ok((drive.resolve(&names.join(&b'/'))?.id, name))
}

fn changed(count: usize) -> Reply {
    Ok(reply::json(StatusCode::OK, DriveChanges::new(count)))
}

pub(super) async fn make_folder(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, query) = path_and(&uri, &["mode", "modified"])?;
    let (mode, modified) = (mode(&query)?, query.get("modified")?);
    let folder = context.drive.create_folders(&path).await?;
    if mode.is_some() || modified.is_some() {
        context.drive.touch(folder.id, mode, modified).await?;
    }
    Ok(reply::ok())
}

pub(super) async fn make_link(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, query) = path_and(&uri, &["target", "modified"])?;
    context.drive.put_link(&path, &required(&uri, "target")?, query.get("modified")?).await?;
    Ok(reply::ok())
}

pub(super) async fn remove(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, query) = path_and(&uri, &["recursive"])?;
    let removal = if query.get("recursive")? == Some(true) { Removal::Anything } else { Removal::File };
    let (folder, name) = entry(&context.drive, &path)?;
    context.drive.remove(folder, name, removal).await?;
    Ok(reply::ok())
}

pub(super) async fn rename(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    Query::of(&uri, &["from", "to"])?;
    let (from, to, drive) = (required(&uri, "from")?, required(&uri, "to")?, &context.drive);
    drive.rename(entry(drive, &from)?, entry(drive, &to)?, true).await?;
    Ok(reply::ok())
}

pub(super) async fn keep(State(context): State<Arc<Context>>, method: Method, uri: Uri) -> Reply {
    changed(context.drive.keep(&path_and(&uri, &[])?.0, method == Method::PUT).await?.into())
}

pub(super) async fn restore(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let (path, query) = path_and(&uri, &["version"])?;
    match context.drive.restore(&path, query.get::<String>("version")?.as_deref()).await {
        Err(error @ DriveError::NotFound) => {
            Err(reply::ApiError::from(error).saying("there is no such old version; `skep drive trash` lists them"))
        }
        restored => changed(restored?),
    }
}

pub(super) async fn empty_trash(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    changed(context.drive.empty_trash(&path_and(&uri, &[])?.0).await?)
}
