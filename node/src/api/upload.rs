//! What every upload route does before and after it stores chunks: postage, tags, pins and the reply.

use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use skep_client::api::*;
use skep_coding::Level;
use skep_protocol::{UploadOptions, Uploaded};
use tokio::sync::OwnedSemaphorePermit;

use super::records::{Origin, Unfinished};
use super::reply::{self, ApiError};
use super::{Context, care, params, tags};

/// What a route uploads. Each kind heeds other headers, as in Bee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A file or a manifest: deferred unless the client says otherwise.
    Tree,
    /// A bare chunk: deferred only with a tag, and never pinned, encrypted or replicated.
    Chunk,
    /// A single-owner chunk: deferred by default only with a tag.
    SingleOwner,
}

/// One upload in progress. It holds a turn.
pub(super) struct Intake {
    pub(super) options: UploadOptions,
    kind: Kind,
    counting: Counting,
    pin: bool,
    report: bool,
    _turn: OwnedSemaphorePermit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Counting {
    Nowhere,
    OnNewTag,
    OnTag(u64),
}

impl Intake {
    /// Checks the headers, and waits for a turn.
    pub(super) async fn begin(context: &Context, headers: &HeaderMap, kind: Kind) -> Result<Intake, ApiError> {
        check_postage(headers)?;
        let (tag, report) = (tag(headers)?, params::wants_report(headers)?);
        let (mut options, pin, deferred) = if kind == Kind::Chunk {
            (bare_chunks(), false, tag.is_some())
        } else {
            let pin = params::flag(headers, SWARM_PIN)?.unwrap_or(false);
            // A report says how safe the upload is, so it is worth waiting for.
            let usual = tag.is_some() || (kind == Kind::Tree && !report);
            let deferred = params::flag(headers, SWARM_DEFERRED_UPLOAD)?.unwrap_or(usual);
            (params::upload_options(headers)?, pin, deferred || pin)
        };
        if kind == Kind::Tree {
            options.resume = params::resume(headers)?;
        }
        let counting = match tag {
            _ if !deferred => Counting::Nowhere,
            Some(uid) => Counting::OnTag(tags::find(context, uid)?.uid),
            None => Counting::OnNewTag,
        };
        let _turn = context.uploads.take().await?;
        options.encrypt &= kind != Kind::SingleOwner;
        options.deferred = deferred && context.tags.can_follow_more();
        Ok(Intake { options, kind, counting, pin, report, _turn })
    }

    /// Pins and counts what has been stored, and gives the reply.
    pub(super) async fn finish(self, context: &Context, uploaded: Uploaded) -> Result<Response, ApiError> {
        let Uploaded { reference, size, chunks, pending, .. } = uploaded;
        // The address alone: the rest of an encrypted reference is its key.
        tracing::info!(root = %reference.address, bytes = size, chunks, pending, "uploaded");
        if self.pin {
            context.peer.pin(reference).await.map_err(|error| {
                let message = format!("the upload is stored as {}, but is not pinned: {error}", reference.address);
                care::repair_failure(error).saying(message)
            })?;
        }
        let uid = match self.counting {
            Counting::Nowhere => None,
            Counting::OnNewTag => Some(context.tags.create(Origin::Upload).await?.uid),
            Counting::OnTag(uid) => Some(uid),
        };
        let mut response =
            if self.report { reply::json(StatusCode::CREATED, uploaded) } else { reply::created(reference) };
        if let Some(uid) = uid {
            let (address, part) = match self.kind {
                Kind::Chunk => (None, Unfinished::Chunk(reference.address)),
                Kind::Tree | Kind::SingleOwner => (Some(reference.address), Unfinished::Tree { reference, chunks }),
            };
            context.tags.count(uid, address, chunks, pending.then_some(part).as_slice()).await?;
            response.headers_mut().insert(SWARM_TAG, uid.into());
        }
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
