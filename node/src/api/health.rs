//! `/health` and `/readiness`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;

use super::{Context, Routes, reply};

/// The version of Bee's API that these routes follow.
const API_VERSION: &str = "8.1.0";

pub(super) fn routes() -> Routes {
    Routes::new().route("/health", get(async || state(StatusCode::OK, "ok"))).route("/readiness", get(readiness))
}

async fn readiness(State(context): State<Arc<Context>>) -> Response {
    // 400 rather than 503, as in Bee.
    if context.peer.status().ready {
        state(StatusCode::OK, "ready")
    } else {
        state(StatusCode::BAD_REQUEST, "notReady")
    }
}

fn state(code: StatusCode, status: &str) -> Response {
    let version = env!("CARGO_PKG_VERSION");
    reply::json(code, serde_json::json!({ "status": status, "version": version, "apiVersion": API_VERSION }))
}
