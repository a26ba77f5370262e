//! JSON replies and errors in Bee's shape, and the status of each of the protocol's failures.

use std::fmt::Display;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt};
use serde::Serialize;
use skep_coding::manifest::ManifestError;
use skep_protocol::world::StoreError;
use skep_protocol::{Miss, ReadError, UploadError};

use super::ErrorBody;

/// The type of a reply that has one JSON value on each line.
pub(super) const JSON_LINES: &str = "application/x-ndjson";
/// As Bee spells it.
pub(super) const JSON: &str = "application/json; charset=utf-8";
/// Lines that are ready together share a write.
const LINES_AT_ONCE: usize = 64;

/// What a handler returns.
pub(super) type Reply = Result<Response, ApiError>;

pub(super) fn json(body: impl Serialize) -> Response {
    json_with_status(StatusCode::OK, body)
}

pub(super) fn json_with_status(status: StatusCode, body: impl Serialize) -> Response {
    (status, [(CONTENT_TYPE, JSON)], axum::Json(body)).into_response()
}

/// Sends each value as a line, as soon as it is there.
pub(super) fn lines<T: Serialize + 'static>(values: impl Stream<Item = T> + Send + 'static) -> Response {
    let line = |value: T| serde_json::to_string(&value).map(|text| text + "\n");
    let text = values.map(line).ready_chunks(LINES_AT_ONCE).map(serde_json::Result::<String>::from_iter);
    ([(CONTENT_TYPE, JSON_LINES)], Body::from_stream(text)).into_response()
}

/// A success with nothing to say.
pub(super) fn ok() -> Response {
    json(ErrorBody { code: 200, message: "OK".to_owned() })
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
    field: String,
    error: String,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl Display) -> ApiError {
        let body = ErrorBody { code: status.as_u16(), message: message.to_string() };
        ApiError { status, body, reasons: Vec::new() }
    }

    pub(super) fn bad_request(message: impl Display) -> ApiError {
        ApiError::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn internal(message: impl Display) -> ApiError {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }

    pub(super) fn status(&self) -> StatusCode {
        self.status
    }

    pub(super) fn message(&self) -> &str {
        &self.body.message
    }

    /// Keeps the status.
    pub(super) fn with_message(self, message: impl Display) -> ApiError {
        ApiError::new(self.status, message)
    }

    /// An error that its status says all about.
    pub(super) fn plain(status: StatusCode) -> ApiError {
        ApiError::new(status, status.canonical_reason().unwrap_or_default())
    }

    /// A bad parameter in some `part` of the request: its `header`s, `path` or `query`.
    pub(super) fn invalid(part: &str, field: &str, error: impl Display) -> ApiError {
        let reasons = vec![Reason { field: field.to_owned(), error: error.to_string() }];
        ApiError { reasons, ..ApiError::bad_request(format!("invalid {part} params")) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        if self.status.is_server_error() {
            tracing::warn!(status = self.body.code, cause = self.body.message, "a request failed");
        }
        json_with_status(self.status, self)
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
