//! The shared drive: its status, settings and mount. Paths on it are bytes, percent-encoded in the query.

mod content;
mod listing;
mod query;
mod tree;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use axum::http::{StatusCode, Uri};
use axum::routing::{get, post, put};
use futures::FutureExt;
use query::ByteQuery;
use skep_client::api::requests::DriveSettingsQuery;
use skep_protocol::drive::{DriveError, DriveSetting};

use super::reply::{self, ApiError, Reply};
use super::{Context, DriveMount, DriveReport, NodeState, Routes, params};
use crate::mount::MountError;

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

async fn status(context: NodeState) -> Reply {
    let _permit = context.limits.checks.acquire().await?;
    let mut status = context.drive.status().await;
    let (dir, mount_error) = context.mounter.status().await;
    // A device that is alone has told its capacity to nobody.
    if let Some(own) = status.devices.first_mut() {
        let (_, capacity_bytes) = context.drive.space();
        own.capacity_bytes.get_or_insert(capacity_bytes);
    }
    Ok(reply::json(DriveReport::new(status, dir.map(|dir| dir.to_string_lossy().into()), mount_error)))
}

async fn sync(context: NodeState) -> Reply {
    context.drive.sync().await?;
    Ok(reply::ok())
}

async fn set(context: NodeState, uri: Uri) -> Reply {
    let DriveSettingsQuery { tolerate, keep_old, device, share } = params::typed_query(&uri)?;
    let setting = match (tolerate, keep_old, share) {
        (Some(lost), None, None) => DriveSetting::Tolerate(lost),
        (None, Some(time), None) => DriveSetting::KeepOld(params::query_duration("keep_old", &time)?),
        (None, None, Some(share)) => {
            let name = device.filter(|name| !name.is_empty());
            let name = name.ok_or_else(|| ApiError::invalid("query", "device", "want a percent-encoded value"))?;
            let device = context.devices.find(&name)?;
            DriveSetting::Share(device, (share != "auto").then(|| params::parse("query", "share", &share)).transpose()?)
        }
        _ => return Err(ApiError::invalid("query", "query", "want one of tolerate, keep_old and share")),
    };
    context.drive.set(setting).await?;
    Ok(reply::ok())
}

fn local_path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

async fn mount(context: NodeState, uri: Uri) -> Reply {
    let dir = local_path(ByteQuery::new(&uri, &["dir"])?.required_bytes("dir")?);
    let mounter = context.mounter.clone();
    let dir = run_detached(&context, async move { mounter.mount(dir).await }).await?;
    Ok(reply::json(DriveMount::new(dir.to_string_lossy().into())))
}

async fn unmount(context: NodeState, uri: Uri) -> Reply {
    let dir = ByteQuery::new(&uri, &["dir"])?.bytes("dir").map(local_path);
    let mounter = context.mounter.clone();
    run_detached(&context, async move { mounter.unmount(dir).await }).await?;
    sync(context).await
}

/// Goes on if the client hangs up, or the mount and the note of it could differ.
async fn run_detached<T: Send + 'static>(
    context: &Context,
    work: impl Future<Output = Result<T, MountError>> + Send + 'static,
) -> Result<T, ApiError> {
    let permit = context.limits.removals.acquire().await?;
    let outcome = context.detached.spawn(work.inspect(|_| drop(permit))).await;
    Ok(outcome.map_err(ApiError::internal)??)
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
