//! What every upload route does before and after it stores chunks: postage, tags, pins and the reply.

use axum::http::{HeaderMap, StatusCode};
use serde_json::json;
use skep_client::api::*;
use skep_coding::Level;
use skep_protocol::{UploadOptions, Uploaded};

use super::limits::Permit;
use super::metrics::Stopwatch;
use super::records::{Creator, Unfinished};
use super::reply::{self, ApiError, Reply};
use super::{Context, files, params, tags};

/// What a route uploads. Each kind heeds other headers, as in Bee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UploadKind {
    /// A file or a manifest: deferred unless the client says otherwise.
    Tree,
    /// A bare chunk: deferred only with a tag, and never pinned, encrypted or replicated.
    Chunk,
    /// A single-owner chunk: deferred by default only with a tag.
    SingleOwner,
}

/// One upload in progress.
pub(super) struct UploadRequest {
    pub(super) options: UploadOptions,
    kind: UploadKind,
    counting: Counting,
    pin: bool,
    report: bool,
    stopwatch: Stopwatch,
    _permit: Permit,
}

/// Which tag counts the upload's chunks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Counting {
    Nowhere,
    OnNewTag,
    OnTag(u64),
}

impl UploadRequest {
    /// Checks the headers, and waits until the limit on uploads allows another.
    pub(super) async fn begin(
        context: &Context,
        headers: &HeaderMap,
        kind: UploadKind,
    ) -> Result<UploadRequest, ApiError> {
        check_postage(headers)?;
        let tag = tag(headers)?;
        let report = params::is_set(headers, SKEP_REPORT)?;
        let mut options = bare_chunks();
        let mut pin = false;
        let mut deferred = tag.is_some();
        if kind != UploadKind::Chunk {
            pin = params::is_set(headers, SWARM_PIN)?;
            // A report says how safe the upload is, so it is worth waiting for.
            deferred |= kind == UploadKind::Tree && !report;
            deferred = params::flag(headers, SWARM_DEFERRED_UPLOAD)?.unwrap_or(deferred) || pin;
            options = params::upload_options(headers)?;
        }
        if kind == UploadKind::Tree {
            options.resume = params::resume(headers)?;
        }
        let counting = match tag {
            _ if !deferred => Counting::Nowhere,
            Some(uid) => Counting::OnTag(tags::find(context, uid)?.uid),
            None => Counting::OnNewTag,
        };
        let stopwatch = Stopwatch::start(&context.metrics.uploads);
        let _permit = context.limits.uploads.acquire().await?;
        options.encrypt &= kind != UploadKind::SingleOwner;
        // With too many deferred uploads waiting, this one is direct.
        options.deferred = deferred && context.tags.can_follow_more();
        Ok(UploadRequest { options, kind, counting, pin, report, stopwatch, _permit })
    }

    /// Pins and counts what has been stored, and gives the reply.
    pub(super) async fn finish(self, context: &Context, uploaded: Uploaded) -> Reply {
        let Uploaded { reference, size, chunks, pending, .. } = uploaded;
        // The address alone: the rest of an encrypted reference is its key.
        tracing::info!(root = %reference.address, bytes = size, chunks, pending, "uploaded");
        if self.pin {
            context.peer.pin(reference).await.map_err(|error| {
                let message = format!("the upload is stored as {}, but is not pinned: {error}", reference.address);
                files::repair_failure(error).with_message(message)
            })?;
        }
        let uid = match self.counting {
            Counting::Nowhere => None,
            Counting::OnNewTag => Some(context.tags.create(Creator::Upload).await?.uid),
            Counting::OnTag(uid) => Some(uid),
        };
        let mut response = match self.report {
            true => reply::json_with_status(StatusCode::CREATED, uploaded),
            false => reply::json_with_status(StatusCode::CREATED, json!({ "reference": reference })),
        };
        if let Some(uid) = uid {
            let (address, part) = match self.kind {
                UploadKind::Chunk => (None, Unfinished::Chunk(reference.address)),
                UploadKind::Tree | UploadKind::SingleOwner => {
                    (Some(reference.address), Unfinished::Tree { reference, chunks })
                }
            };
            context.tags.count(uid, address, chunks, pending.then_some(part).as_slice()).await?;
            response.headers_mut().insert(SWARM_TAG, uid.into());
        }
        self.stopwatch.record();
        Ok(response)
    }
}

/// The options that store chunks just as they are.
pub(super) fn bare_chunks() -> UploadOptions {
    let mut options = UploadOptions::default();
    options.level = Level::None;
    options
}

pub(super) fn tag(headers: &HeaderMap) -> Result<Option<u64>, ApiError> {
    Ok(params::header(headers, SWARM_TAG, "a number", params::decimal)?.filter(|uid| *uid != 0))
}

/// Storage is free, so postage need not be there, and need only be well formed.
pub(super) fn check_postage(headers: &HeaderMap) -> Result<(), ApiError> {
    let hex = |digits| move |text: &str| (text.len() == digits && hex::decode(text).is_ok()).then_some(());
    params::header(headers, SWARM_POSTAGE_BATCH_ID, "64 hex digits", hex(64))?;
    params::header(headers, SWARM_POSTAGE_STAMP, "226 hex digits", hex(226))?;
    Ok(())
}
