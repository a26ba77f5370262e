//! `/chunks/stream`: chunks over a websocket. Each is acknowledged, in order, once it is stored.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::http::{HeaderMap, Uri};
use axum::routing::get;
use futures::{SinkExt, StreamExt};
use skep_coding::{Chunk, MAX_CHUNK_BYTES};
use tokio::time::timeout;

use super::records::Unfinished;
use super::reply::{ApiError, Reply};
use super::{Context, NodeState, Routes, SWARM_POSTAGE_BATCH_ID, SWARM_TAG, chunks, params, tags, upload};

/// A postage stamp: a batch id, an index, a time and a signature.
const STAMP_BYTES: usize = 113;
/// What has arrived is stored together, with one disk sync on each holder.
const BATCH_CHUNKS: usize = 256;
/// As in Bee.
const IDLE_DEADLINE: Duration = Duration::from_secs(15 * 60);
const CLOSE_DEADLINE: Duration = Duration::from_secs(1);
/// All that a close frame has room for.
const MAX_REASON_BYTES: usize = 123;

pub(super) fn routes() -> Routes {
    Routes::new().route("/chunks/stream", get(open))
}

struct ChunkStream {
    context: Arc<Context>,
    tag: Option<u64>,
    /// The bytes before each message's chunk.
    stamp_bytes: usize,
}

async fn open(
    State(context): NodeState,
    headers: HeaderMap,
    uri: Uri,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Reply {
    upload::check_postage(&headers)?;
    let tag = upload::tag(&headers)?.or(params::query(&uri, SWARM_TAG)?).filter(|uid| *uid != 0);
    tag.map(|uid| tags::find(&context, uid)).transpose()?;
    let upgrade = upgrade.map_err(|refusal| ApiError::new(refusal.status(), refusal.body_text()))?;
    let has_batch = headers.get(SWARM_POSTAGE_BATCH_ID).is_some_and(|id| !id.is_empty());
    let permit = context.limits.streams.acquire().await?;
    // axum spawns the socket's task. The token makes a node that stops wait for it.
    let token = context.detached.token();
    let stream = ChunkStream { context, tag, stamp_bytes: if has_batch { 0 } else { STAMP_BYTES } };
    let limit = STAMP_BYTES + MAX_CHUNK_BYTES;
    Ok(upgrade.max_message_size(limit).max_frame_size(limit).on_upgrade(async move |socket| {
        stream.run(socket).await;
        drop((permit, token));
    }))
}

fn close_frame(code: u16, reason: impl ToString) -> CloseFrame {
    let reason = reason.to_string();
    CloseFrame { code, reason: reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into() }
}

impl ChunkStream {
    async fn run(self, mut socket: WebSocket) {
        let ended = self.context.closing.run_until_cancelled(self.serve(&mut socket)).await;
        let frame = ended.unwrap_or_else(|| Err(close_frame(close_code::AWAY, "the node is stopping"))).err();
        let close = async {
            let _ = socket.send(Message::Close(frame)).await;
            // Unread input would reset the connection, and the client might never see the reason.
            while let Some(Ok(_)) = socket.next().await {}
        };
        let _ = timeout(CLOSE_DEADLINE, close).await;
    }

    async fn serve(&self, socket: &mut WebSocket) -> Result<(), CloseFrame> {
        let failed = |error| close_frame(close_code::ERROR, error);
        loop {
            let arrived = timeout(IDLE_DEADLINE, (&mut *socket).ready_chunks(BATCH_CHUNKS).next()).await;
            let Some(messages) = arrived.map_err(|_| close_frame(close_code::AWAY, "idle for too long"))? else {
                return Ok(());
            };
            let mut chunks = Vec::new();
            // The chunks before a bad message are still stored and acknowledged.
            let all_read = messages.into_iter().try_for_each(|message| {
                chunks.extend(self.read(message.map_err(failed)?)?);
                Ok(())
            });
            let count = chunks.len();
            if count > 0 {
                self.store(chunks).await.map_err(|error| close_frame(close_code::ERROR, error.message()))?;
            }
            for _ in 0..count {
                socket.feed(Message::Binary(Bytes::new())).await.map_err(failed)?;
            }
            socket.flush().await.map_err(failed)?;
            all_read?;
        }
    }

    fn read(&self, message: Message) -> Result<Option<Chunk>, CloseFrame> {
        let bytes = match message {
            Message::Binary(bytes) => bytes,
            Message::Text(_) => return Err(close_frame(close_code::UNSUPPORTED, "want binary messages")),
            Message::Ping(_) | Message::Pong(_) | Message::Close(_) => return Ok(None),
        };
        let unstamped =
            || close_frame(close_code::ERROR, "without Swarm-Postage-Batch-Id, a stamp precedes each chunk");
        // A copy, so that a cached chunk does not keep the socket's buffer alive.
        let bytes = Bytes::copy_from_slice(bytes.get(self.stamp_bytes..).ok_or_else(unstamped)?);
        chunks::read(bytes).map(Some).map_err(|error| close_frame(close_code::ERROR, error))
    }

    async fn store(&self, chunks: Vec<Chunk>) -> Result<(), ApiError> {
        let context = &self.context;
        let mut options = upload::bare_chunks();
        let _permit = context.limits.uploads.acquire().await?;
        options.deferred = self.tag.is_some() && context.tags.can_follow_more();
        let each: Vec<_> = chunks.iter().map(|chunk| Unfinished::Chunk(chunk.address())).collect();
        let uploaded = context.peer.add_chunks(options, chunks).await?;
        if let Some(uid) = self.tag {
            context.tags.count(uid, None, uploaded.chunks, if uploaded.pending { &each } else { &[] }).await?;
        }
        Ok(())
    }
}
