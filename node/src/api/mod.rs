//! The HTTP API: Bee's routes, and Skep's own under `/skep`.
//!
//! What is public here is what a client needs: the JSON bodies and the names of the headers, which [`skep_client::api`]
//! defines. A request passes the `guard`, and is answered by the module that `routes` names for its path.

pub(crate) mod archive;
mod body;
mod bytes;
mod bzz;
mod chunks;
mod context;
mod control;
mod cors;
mod devices;
mod download;
mod drive;
mod feeds;
mod files;
mod guard;
mod health;
mod information;
mod keys;
mod ledgers;
mod limits;
mod media;
mod metrics;
mod outcome;
mod params;
mod peers;
mod pins;
mod placeholders;
mod postage;
mod range;
mod records;
mod reply;
mod server;
mod soc;
mod socket;
mod stream;
mod tags;
#[cfg(test)]
mod tests;
mod upload;
mod url;

use std::sync::Arc;

use axum::extract::State;
use axum::http::{Method, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::{Extension, Router};
pub(crate) use context::{Context, Services};
pub(crate) use guard::Access;
pub use media::of_path as media_type;
use reply::ApiError;
#[doc(hidden)]
pub use server::Server;
pub use skep_client::api::*;

type Routes = Router<Arc<Context>>;
/// A handler's way to the [`Context`].
type NodeState = State<Arc<Context>>;

pub(crate) fn router(context: &Arc<Context>, access: Access) -> Router {
    let access = Arc::new(access);
    let routes = routes(&access).layer(from_fn_with_state(context.clone(), bzz::serve_site_hosts));
    guard::protect(routes.with_state(context.clone()), access)
        .layer(from_fn_with_state(context.clone(), metrics::measure))
}

fn routes(access: &Arc<Access>) -> Routes {
    let merged = |groups: &[fn() -> Routes]| groups.iter().fold(Routes::new(), |all, group| all.merge(group()));
    let data = merged(&[bytes::routes, bzz::routes, chunks::routes, stream::routes, soc::routes, feeds::routes]);
    let node = merged(&[information::routes, peers::routes, placeholders::routes]);
    // Bee serves these both with and without `/v1`.
    let versioned = merged(&[tags::routes, pins::routes, postage::routes]).merge(data).merge(node);
    let own = merged(&[control::routes, files::routes, ledgers::routes, devices::routes, drive::routes]);
    let token = from_fn_with_state(access.clone(), guard::require_token);
    merged(&[health::routes, metrics::routes, information::unversioned_routes, placeholders::unversioned_routes])
        .merge(versioned.clone())
        .nest("/v1", versioned)
        .nest("/skep", own.route_layer(token))
        .fallback(async || ApiError::plain(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(other_method)
        .layer(Extension(access.clone()))
}

/// The router adds `Allow` to either reply.
async fn other_method(method: Method) -> Result<StatusCode, ApiError> {
    (method == Method::OPTIONS).then_some(StatusCode::NO_CONTENT).ok_or(ApiError::plain(StatusCode::METHOD_NOT_ALLOWED))
}
