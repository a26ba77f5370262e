//! The shared drive: its status, settings and mount. Paths on it are bytes, percent-encoded in the query.

mod content;
mod listing;
mod tree;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::{get, post, put};
use skep_protocol::drive::{DriveError, DriveSetting};

use super::params::Query;
use super::reply::{self, ApiError};
use super::{Context, DriveMount, DriveReport, Routes, url};
use crate::mount::MountError;
use crate::parse_duration;

type Reply = Result<Response, ApiError>;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/drive", get(status))
        .route("/drive/entries", get(listing::entries))
        .route("/drive/file", get(content::read).put(content::write))
        .route("/drive/folder", put(tree::make_folder))
        .route("/drive/item", get(listing::item).delete(tree::remove))
        .route("/drive/keep", put(tree::keep).delete(tree::keep))
        .route("/drive/link", put(tree::make_link))
        .route("/drive/mount", put(mount).delete(unmount))
        .route("/drive/move", post(tree::rename))
        .route("/drive/restore", post(tree::restore))
        .route("/drive/settings", post(set))
        .route("/drive/sync", post(sync))
        .route("/drive/trash", get(listing::trash).delete(tree::empty_trash))
}

/// The `path` of a query that may also have `others`. Without one it is the root.
fn path_and<'a>(uri: &'a Uri, others: &[&str]) -> Result<(Vec<u8>, Query<'a>), ApiError> {
    Ok((url::query(uri, "path").unwrap_or_default(), Query::of(uri, &[&["path"], others].concat())?))
}

fn required(uri: &Uri, name: &'static str) -> Result<Vec<u8>, ApiError> {
    url::query(uri, name).ok_or_else(|| ApiError::invalid("query", name, "want a percent-encoded value"))
}

fn mode(query: &Query) -> Result<Option<u16>, ApiError> {
    match query.get("mode")? {
        Some(0o1000..) => Err(ApiError::invalid("query", "mode", "want the nine permission bits, from 0 to 511")),
        mode => Ok(mode),
    }
}

async fn status(State(context): State<Arc<Context>>) -> Reply {
    let _turn = context.checks.take().await?;
    let (mut status, (dir, mount_error)) = (context.drive.status().await, context.mounter.status().await);
    // A device that is alone has told its capacity to nobody.
    if let Some(own) = status.devices.first_mut() {
        own.capacity_bytes.get_or_insert(context.drive.space().1);
    }
    let mount = dir.map(|dir| dir.to_string_lossy().into());
    Ok(reply::json(StatusCode::OK, DriveReport::new(status, mount, mount_error)))
}

async fn sync(State(context): State<Arc<Context>>) -> Reply {
    context.drive.sync().await?;
    Ok(reply::ok())
}

async fn set(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    let query = Query::of(&uri, &["tolerate", "keep_old", "device", "share"])?;
    let setting = match (query.get("tolerate")?, query.get::<String>("keep_old")?, query.get::<String>("share")?) {
        (Some(lost), None, None) => DriveSetting::Tolerate(lost),
        (None, Some(time), None) => DriveSetting::KeepOld(parse_duration(&time).ok_or(ApiError::invalid(
            "query",
            "keep_old",
            "want a duration such as 30d",
        ))?),
        (None, None, Some(share)) => {
            let device = context.devices.find(&String::from_utf8_lossy(&required(&uri, "device")?))?;
            DriveSetting::Share(device, if share == "auto" { None } else { query.get("share")? })
        }
        _ => return Err(ApiError::invalid("query", "query", "want one of tolerate, keep_old and share")),
    };
    context.drive.set(setting).await?;
    Ok(reply::ok())
}

fn local_path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

async fn mount(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    Query::of(&uri, &["dir"])?;
    let (dir, mounter) = (local_path(required(&uri, "dir")?), context.mounter.clone());
    let dir = to_the_end(&context, async move { mounter.mount(dir).await }).await?;
    Ok(reply::json(StatusCode::OK, DriveMount::new(dir.to_string_lossy().into())))
}

async fn unmount(State(context): State<Arc<Context>>, uri: Uri) -> Reply {
    Query::of(&uri, &["dir"])?;
    let (dir, mounter) = (url::query(&uri, "dir").map(local_path), context.mounter.clone());
    to_the_end(&context, async move { mounter.unmount(dir).await }).await?;
    sync(State(context)).await
}

/// Goes on if the client hangs up, or the mount and the note of it could differ.
async fn to_the_end<T: Send + 'static>(
    context: &Context,
    work: impl Future<Output = Result<T, MountError>> + Send + 'static,
) -> Result<T, ApiError> {
    let turn = context.removals.take().await?;
    let outcome = context.sockets.spawn(async move { (work.await, turn).0 }).await;
    Ok(outcome.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))??)
}

impl From<MountError> for ApiError {
    fn from(error: MountError) -> ApiError {
        let status = match error {
            MountError::Store(cause) => return cause.into(),
            MountError::Unsupported(_) => StatusCode::NOT_IMPLEMENTED,
            MountError::Unsuitable(..) => StatusCode::BAD_REQUEST,
            MountError::Mount(..) | MountError::Unmount(..) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::CONFLICT,
        };
        ApiError::new(status, error)
    }
}

impl From<DriveError> for ApiError {
    fn from(error: DriveError) -> ApiError {
        let status = match error {
            DriveError::NotFound => StatusCode::NOT_FOUND,
            DriveError::Exists | DriveError::NotAFolder | DriveError::IsAFolder | DriveError::NotEmpty => {
                StatusCode::CONFLICT
            }
            DriveError::NameTooLong | DriveError::Invalid(_) | DriveError::Input(_) => StatusCode::BAD_REQUEST,
            DriveError::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            DriveError::Full | DriveError::TooMany => StatusCode::INSUFFICIENT_STORAGE,
            DriveError::Unavailable { .. } => StatusCode::GATEWAY_TIMEOUT,
            DriveError::Stopped => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        ApiError::new(status, error)
    }
}
