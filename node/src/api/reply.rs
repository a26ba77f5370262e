//! JSON replies and errors in Bee's shape, and the status of each of the protocol's failures.

use std::fmt::Display;

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use skep_coding::Reference;
use skep_coding::manifest::ManifestError;
use skep_protocol::world::StoreError;
use skep_protocol::{Miss, ReadError, UploadError};

use super::ErrorBody;

pub(super) fn json(status: StatusCode, body: impl Serialize) -> Response {
    let content_type = HeaderValue::from_static("application/json; charset=utf-8");
    (status, [(CONTENT_TYPE, content_type)], axum::Json(body)).into_response()
}

/// A success with nothing to say.
pub(super) fn ok() -> Response {
    json(StatusCode::OK, ErrorBody { code: 200, message: "OK".to_owned() })
}

pub(super) fn created(reference: Reference) -> Response {
    json(StatusCode::CREATED, serde_json::json!({ "reference": reference }))
}

/// A request that failed.
#[derive(Debug, Serialize)]
pub(super) struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    #[serde(flatten)]
    body: ErrorBody,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reasons: Vec<Reason>,
}

#[derive(Debug, Serialize)]
struct Reason {
    field: &'static str,
    error: String,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl Display) -> ApiError {
        ApiError {
            status,
            body: ErrorBody { code: status.as_u16(), message: message.to_string() },
            reasons: Vec::new(),
        }
    }

    pub(super) fn status(&self) -> StatusCode {
        self.status
    }

    pub(super) fn message(&self) -> &str {
        &self.body.message
    }

    /// The same status, with other words.
    pub(super) fn saying(self, message: impl Display) -> ApiError {
        ApiError::new(self.status, message)
    }

    /// An error that its status says all about.
    pub(super) fn plain(status: StatusCode) -> ApiError {
        ApiError::new(status, status.canonical_reason().unwrap_or_default())
    }

    /// A bad parameter in some `part` of the request: its `header`s, `path` or `query`.
    pub(super) fn invalid(part: &str, field: &'static str, error: impl Display) -> ApiError {
        let reasons = vec![Reason { field, error: error.to_string() }];
        ApiError { reasons, ..ApiError::new(StatusCode::BAD_REQUEST, format!("invalid {part} params")) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        if self.status.is_server_error() {
            tracing::warn!(status = self.body.code, cause = self.body.message, "a request failed");
        }
        json(self.status, self)
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> ApiError {
        let full = error == StoreError::Full;
        ApiError::new(if full { StatusCode::INSUFFICIENT_STORAGE } else { StatusCode::INTERNAL_SERVER_ERROR }, error)
    }
}

impl From<UploadError> for ApiError {
    fn from(error: UploadError) -> ApiError {
        let status = match error {
            UploadError::Input(_) => StatusCode::BAD_REQUEST,
            UploadError::TooLarge | UploadError::Manifest(ManifestError::TooManyFiles) => StatusCode::PAYLOAD_TOO_LARGE,
            UploadError::Manifest(_) => StatusCode::BAD_REQUEST,
            UploadError::Conflict | UploadError::Superseded => StatusCode::CONFLICT,
            UploadError::TooFewCopies { .. } => StatusCode::SERVICE_UNAVAILABLE,
            UploadError::Full { .. } | UploadError::Store(StoreError::Full) => StatusCode::INSUFFICIENT_STORAGE,
            UploadError::Interrupted(_) => StatusCode::BAD_GATEWAY,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        ApiError::new(status, error)
    }
}

impl From<ReadError> for ApiError {
    fn from(error: ReadError) -> ApiError {
        let status = match error {
            ReadError::NotFound | ReadError::Lost { miss: Miss::Absent, .. } => StatusCode::NOT_FOUND,
            ReadError::Unreachable | ReadError::Lost { .. } => StatusCode::GATEWAY_TIMEOUT,
            ReadError::Malformed(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ReadError::Stopped => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        ApiError::new(status, error)
    }
}

impl From<Miss> for ApiError {
    fn from(miss: Miss) -> ApiError {
        match miss {
            Miss::Absent => ApiError::new(StatusCode::NOT_FOUND, "chunk not found"),
            Miss::Unreachable => {
                ApiError::new(StatusCode::GATEWAY_TIMEOUT, "the nodes that would hold the chunk did not answer")
            }
        }
    }
}
