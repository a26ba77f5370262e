//! `/bytes`: files without a name or a type.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::{get, post};

use super::content::{Content, Reading};
use super::intake::{Intake, Kind};
use super::params::{self, Segment};
use super::reply::ApiError;
use super::{Context, Routes, body};

pub(super) fn routes() -> Routes {
    Routes::new().route("/bytes", post(upload)).route("/bytes/{reference}", get(download))
}

async fn upload(State(context): State<Arc<Context>>, headers: HeaderMap, body: Body) -> Result<Response, ApiError> {
    let intake = Intake::begin(&context, &headers, Kind::Tree).await?;
    let uploaded = context.peer.upload(intake.options.clone(), body::pieces(body)).await?;
    intake.finish(&context, uploaded).await
}

async fn download(
    State(context): State<Arc<Context>>,
    reference: Segment,
    request: Parts,
) -> Result<Response, ApiError> {
    let reference = params::path("address", reference)?;
    let reading = Reading::begin(&context, &request).await?;
    let file = context.peer.open(reference, reading.options.clone()).await?;
    reading.serve(&request, Content::plain(file, reference))
}
