//! `/bytes`: files without a name or a type.

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::routing::{get, post};

use super::download::{Content, DownloadRequest};
use super::params::{self, Segment};
use super::reply::Reply;
use super::upload::{UploadKind, UploadRequest};
use super::{NodeState, Routes, body};

pub(super) fn routes() -> Routes {
    Routes::new().route("/bytes", post(upload)).route("/bytes/{reference}", get(download))
}

async fn upload(context: NodeState, headers: HeaderMap, body: Body) -> Reply {
    let upload = UploadRequest::begin(&context, &headers, UploadKind::Tree).await?;
    let uploaded = context.peer.upload(upload.options.clone(), body::pieces(body)).await?;
    upload.finish(&context, uploaded).await
}

async fn download(context: NodeState, reference: Segment, request: Parts) -> Reply {
    let reference = params::path("address", reference)?;
    let download = DownloadRequest::begin(&context, &request).await?;
    let file = context.peer.open(reference, download.options.clone()).await?;
    download.serve(&request, Content::plain(file, reference))
}
