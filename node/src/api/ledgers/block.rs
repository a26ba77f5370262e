//! Serving a block. As with a file, its body never hides a failure.

use axum::http::header;
use axum::http::request::Parts;
use axum::response::Response;
use futures::{StreamExt, TryStreamExt};
use skep_protocol::ledger::Block;

use crate::api::outcome::{self, Reporting};
use crate::api::params::{self, TwoSegments};
use crate::api::reply::Reply;
use crate::api::{BlockHead, NodeState, SKEP_BLOCK, limits, media};

pub(super) async fn read(context: NodeState, segments: TwoSegments, request: Parts) -> Reply {
    let [id, name] = params::two_segments("block", segments)?;
    let id = params::parse("path", "id", &id)?;
    let name = params::parse("path", "block", &name)?;
    let reporting = Reporting::asked(&request)?;
    let permit = context.limits.downloads.acquire().await?;
    let Block { info, decoded, bytes, .. } = context.ledgers.get(id, name).await?;
    let bytes = bytes.inspect_err(move |error| {
        tracing::warn!(ledger = %id, height = info.height, %error, "reading a block failed");
    });

    let head = Response::builder()
        .header(header::CONTENT_TYPE, media::BINARY)
        .header(SKEP_BLOCK, serde_json::json!(BlockHead::new(info, decoded)).to_string());
    reporting.reply(head, info.size, outcome::parts(limits::holding(permit, bytes).boxed()))
}
