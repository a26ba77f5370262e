//! `/health` and `/readiness`.

use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;

use super::{NodeState, Routes, reply};

/// The version of Bee's API that these routes follow.
const API_VERSION: &str = "8.1.0";

pub(super) fn routes() -> Routes {
    Routes::new().route("/health", get(health)).route("/readiness", get(readiness))
}

/// Always 200, as in Bee: clients take any other status for a node that is not running.
async fn health(context: NodeState) -> Response {
    let trouble = context.peer.status().trouble();
    state(StatusCode::OK, if trouble.is_some() { "nok" } else { "ok" }, trouble)
}

async fn readiness(context: NodeState) -> Response {
    let status = context.peer.status();
    match status.trouble().or((!status.ready).then_some("connecting")) {
        None => state(StatusCode::OK, "ready", None),
        // 400 rather than 503, as in Bee.
        reason => state(StatusCode::BAD_REQUEST, "notReady", reason),
    }
}

fn state(code: StatusCode, status: &str, reason: Option<&str>) -> Response {
    let version = env!("CARGO_PKG_VERSION");
    let mut body = serde_json::json!({ "status": status, "version": version, "apiVersion": API_VERSION });
    if let Some(reason) = reason {
        body["reason"] = reason.into();
    }
    reply::json_with_status(code, body)
}
