//! Request bodies.

use std::io;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::reply::ApiError;

/// Long, because the client may be piping from a slow program.
const STALL_DEADLINE: Duration = Duration::from_secs(5 * 60);

/// The body piece by piece. It fails if the client breaks off or falls silent.
pub(super) fn pieces(body: Body) -> BoxStream<'static, io::Result<Bytes>> {
    pieces_within(body, STALL_DEADLINE)
}

fn pieces_within(body: Body, deadline: Duration) -> BoxStream<'static, io::Result<Bytes>> {
    let pieces = stream::try_unfold(body.into_data_stream(), move |mut data| async move {
        let stalled = |_| io::Error::new(io::ErrorKind::TimedOut, format!("the client sent nothing for {deadline:?}"));
        let piece = tokio::time::timeout(deadline, data.try_next()).await.map_err(stalled)?;
        Ok(piece.map_err(io::Error::other)?.map(|piece| (piece, data)))
    });
    pieces.boxed()
}

/// The whole of a small body.
pub(super) async fn whole(body: Body, max_bytes: usize) -> Result<Bytes, ApiError> {
    let mut pieces = pieces(body);
    let mut bytes = Vec::new();
    let broken = |error| ApiError::bad_request(format!("cannot read the request's body: {error}"));
    while let Some(piece) = pieces.try_next().await.map_err(broken)? {
        if bytes.len() + piece.len() > max_bytes {
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {max_bytes} bytes")));
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_that_stalls_fails_rather_than_ends() {
        let body = Body::from_stream(stream::iter([io::Result::Ok("start")]).chain(stream::pending()));
        let mut pieces = pieces_within(body, Duration::from_millis(20));
        assert_eq!(pieces.try_next().await.unwrap().unwrap(), "start");
        assert_eq!(pieces.try_next().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
