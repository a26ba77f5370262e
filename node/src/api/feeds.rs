//! `/feeds`: the latest update of a sequence feed, and the manifests that name one.
//!
//! Clients take 404 and 500 for an empty feed and then write update 0, so any doubt here is a 504.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::routing::get;
use skep_client::api::{SWARM_FEED_INDEX, SWARM_FEED_INDEX_NEXT, SWARM_FEED_RESOLVED_VERSION, SWARM_ONLY_ROOT_CHUNK};
use skep_coding::manifest::{Builder, FEED_OWNER, FEED_TOPIC, FEED_TYPE, Metadata, ROOT_PATH};
use skep_coding::{Chunk, Feed, Reference};
use skep_protocol::{File, ReadError, ReadOptions, Update, UploadError};

use super::download::{Content, DownloadRequest};
use super::params::{self, TwoSegments};
use super::reply::{ApiError, Reply};
use super::upload::{UploadKind, UploadRequest};
use super::{Context, NodeState, Routes, soc};

const SEQUENCE: &str = "Sequence";

pub(super) fn routes() -> Routes {
    Routes::new().route("/feeds/{owner}/{topic}", get(download).post(create_manifest))
}

async fn create_manifest(context: NodeState, segments: TwoSegments, headers: HeaderMap) -> Reply {
    let (owner, topic) = soc::owner_and("topic", segments)?;
    let owner = owner.to_string();
    let topic = hex::encode(topic);
    let metadata = [(FEED_OWNER, owner.as_bytes()), (FEED_TOPIC, topic.as_bytes()), (FEED_TYPE, SEQUENCE.as_bytes())];
    let mut manifest = Builder::default();
    let zeros = Reference { address: [0; 32].into(), key: None };
    manifest.insert(ROOT_PATH, Some(zeros), &metadata).map_err(UploadError::Manifest)?;
    let mut upload = UploadRequest::begin(&context, &headers, UploadKind::Tree).await?;
    // The format has only plain feed manifests.
    upload.options.encrypt = false;
    let uploaded = context.peer.begin_upload(upload.options.clone()).finish_with_manifest(manifest).await?;
    upload.finish(&context, uploaded).await
}

async fn download(context: NodeState, segments: TwoSegments, request: Parts) -> Reply {
    let (owner, topic) = soc::owner_and("topic", segments)?;
    let only_root = params::is_set(&request.headers, SWARM_ONLY_ROOT_CHUNK)?;
    // Time plays no part in a sequence feed.
    params::query::<i64>(&request.uri, "at")?;
    let first = params::query(&request.uri, "after")?.unwrap_or(0);
    let download = DownloadRequest::begin(&context, &request).await?;
    let latest = Latest::find(&context, &Feed { owner, topic }, first, &download.options).await?;
    let headers = latest.headers();
    let index = latest.update.index;
    let mut response = match (only_root, latest.wrapped) {
        (false, _) => download.serve(&request, Content::plain(latest.file, latest.reference))?,
        (true, Some(root)) => soc::root_reply(&root),
        (true, None) => {
            let root = context.peer.get_chunk(latest.reference.address, download.options.cache).await;
            soc::root_reply(&root.map_err(|_| out_of_reach(index))?)
        }
    };
    response.headers_mut().extend(headers);
    response.headers_mut().insert(SWARM_FEED_INDEX_NEXT, soc::hex_value(&index.saturating_add(1).to_be_bytes()));
    Ok(soc::signed(response, &latest.update.chunk))
}

/// The feed that a manifest with these settings stands for, if any.
pub(super) fn named_in(settings: &Metadata) -> Result<Option<Feed>, ApiError> {
    let Some(owner) = settings.get(FEED_OWNER) else { return Ok(None) };
    let Some(topic) = settings.get(FEED_TOPIC) else { return Ok(None) };
    let refusal = |message| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, message);
    if settings.get(FEED_TYPE).is_some_and(|kind| !kind.is_empty() && !kind.eq_ignore_ascii_case(SEQUENCE)) {
        return Err(refusal("the manifest names a feed that is not a sequence feed, the only kind that is served"));
    }
    match (owner.parse(), hex::decode(topic)) {
        (Ok(owner), Ok(topic)) => Ok(Some(Feed { owner, topic })),
        _ => Err(refusal("the manifest names a feed whose owner or topic is not valid hex")),
    }
}

/// A feed's latest update, and the content that it stands for.
pub(super) struct Latest {
    pub file: File,
    reference: Reference,
    update: Update,
    /// The content's root, unless the update only refers to it.
    wrapped: Option<Chunk>,
}

impl Latest {
    pub(super) async fn find(
        context: &Context,
        feed: &Feed,
        first: u64,
        options: &ReadOptions,
    ) -> Result<Self, ApiError> {
        let update = context.peer.latest_update(feed, first).await;
        let update = update.map_err(|unsure| ApiError::new(StatusCode::GATEWAY_TIMEOUT, unsure))?;
        let none = || ApiError::new(StatusCode::NOT_FOUND, format!("no update found: the feed has no update {first}"));
        let update = update.ok_or_else(none)?;
        if let Some(reference) = Feed::legacy_reference(&update.chunk) {
            match context.peer.open(reference, options.clone()).await {
                Ok(file) => return Ok(Latest { file, reference, update, wrapped: None }),
                // Then it is content that happens to have that length.
                Err(ReadError::NotFound | ReadError::Malformed(_)) => {}
                Err(_) => return Err(out_of_reach(update.index)),
            }
        }
        let root = update.chunk.wrapped().ok_or_else(|| out_of_reach(update.index))?;
        let reference = Reference { address: root.address(), key: None };
        Ok(Latest { file: context.peer.open_root(&root, options.clone())?, reference, update, wrapped: Some(root) })
    }

    /// What every reply that rests on this update carries.
    pub(super) fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let version = if self.wrapped.is_some() { "v2" } else { "v1" };
        headers.insert(SWARM_FEED_INDEX, soc::hex_value(&self.update.index.to_be_bytes()));
        headers.insert(SWARM_FEED_RESOLVED_VERSION, HeaderValue::from_static(version));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        headers
    }
}

fn out_of_reach(index: u64) -> ApiError {
    let message = format!("unsure what the feed's update {index} stands for: the content it may name is out of reach");
    ApiError::new(StatusCode::GATEWAY_TIMEOUT, message)
}
