//! Passes the page's requests on to a node. The ticket, stopping, pairing and the drive's files are not among them.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use skep_client::api::{SKEP_NAME, SKEP_REPORT, SWARM_ENCRYPT, SWARM_REDUNDANCY_LEVEL};
use skep_coding::Reference;

use super::{Failure, Shared};

/// The path and query to ask the node for.
fn allowed(method: &Method, path: &str) -> Option<String> {
    let reference = |text: &str| text.parse::<Reference>().ok();
    Some(match (method.as_str(), path.split_once('/')) {
        ("GET", None) if ["peers", "uploads", "repairs", "ledgers", "drive"].contains(&path) => {
            format!("/skep/{path}")
        }
        ("GET", Some(("check", text))) => format!("/skep/check/{}?map=true", reference(text)?),
        ("POST", Some(("repair", text))) => format!("/skep/repair/{}", reference(text)?),
        ("POST", None) if path == "bytes" => "/bytes".into(),
        _ => return None,
    })
}

pub(super) async fn forward(
    State(shared): State<Arc<Shared>>,
    Path((index, path)): Path<(usize, String)>,
    request: Request,
) -> Result<Response, Failure> {
    let (request, body) = request.into_parts();
    let refused = || Failure(StatusCode::NOT_FOUND, "the dashboard does not pass that on".into());
    let target = allowed(&request.method, &path).ok_or_else(refused)?;
    let names = [SKEP_NAME, SKEP_REPORT, SWARM_ENCRYPT, SWARM_REDUNDANCY_LEVEL].map(header::HeaderName::from_static);
    let passed = names.into_iter().filter_map(|name| request.headers.get(&name).cloned().map(|value| (name, value)));
    let headers = HeaderMap::from_iter(passed);
    let body = (path == "bytes").then(|| reqwest::Body::wrap_stream(body.into_data_stream()));
    let reply = shared.subject.client(index)?.forward(request.method, &target, headers, body).await?;
    let kind = [(header::CONTENT_TYPE, "application/json")];
    Ok((reply.status(), kind, Body::from_stream(reply.bytes_stream())).into_response())
}
