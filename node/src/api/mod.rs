//! The HTTP API: Bee's routes, and Skep's own under `/skep`.
//!
//! What is public here is what a client needs: the JSON bodies and the names of the headers.

mod archive;
mod body;
mod bytes;
mod bzz;
mod care;
mod chunks;
mod content;
mod context;
mod control;
mod feeds;
mod guard;
mod health;
mod intake;
mod media;
mod names;
mod params;
mod pins;
mod range;
mod records;
mod reply;
mod server;
mod soc;
mod socket;
mod tags;
mod types;
mod url;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
pub(crate) use context::Context;
pub(crate) use guard::Access;
pub use media::of_path as media_type;
pub use names::*;
use reply::ApiError;
pub(crate) use server::Server;
pub use types::{ErrorBody, Invite, Listed, NodeStatus, Outcome, PeerEntry, PeerList, Removed, UploadPage};

type Routes = Router<Arc<Context>>;

pub(crate) fn router(context: &Arc<Context>, access: Access) -> Router {
    let access = Arc::new(access);
    let token = from_fn_with_state(access.clone(), guard::require_token);
    let versioned = bytes::routes().merge(chunks::routes());
    let versioned = versioned.merge(bzz::routes()).merge(soc::routes()).merge(feeds::routes());
    let versioned = versioned.merge(tags::routes()).merge(pins::routes());
    let routes = Router::new()
        .merge(versioned.clone())
        .nest("/v1", versioned)
        .merge(health::routes())
        .nest("/skep", control::routes().merge(care::routes()).route_layer(token))
        .fallback(async || ApiError::plain(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(async || ApiError::plain(StatusCode::METHOD_NOT_ALLOWED))
        .layer(from_fn_with_state(context.clone(), bzz::serve_site_hosts));
    guard::surround(routes.with_state(context.clone()), access)
}
