//! `/bzz`: named files, folders and sites, through manifests.

mod list;
mod site;
mod upload;

use axum::extract::{NestedPath, Request};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};
use skep_coding::Reference;

use super::download::DownloadRequest;
use super::reply::{ApiError, Reply};
use super::{Context, NodeState, Routes, SKEP_EXACT, SKEP_LIST, params, url};
use site::{Found, Site};

const SITE_DOMAIN: &str = ".swarm.localhost";

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/bzz", post(upload::upload))
        .route("/bzz/{reference}", get(download))
        .route("/bzz/{reference}/", get(download))
        .route("/bzz/{reference}/{*path}", get(download))
}

async fn download(context: NodeState, request: Parts) -> Reply {
    // The router's own parameters must be UTF-8, which a path need not be.
    let mut segments = request.uri.path().splitn(4, '/').skip(2);
    let name = segments.next().unwrap_or_default();
    let reference = params::parse("path", "address", name)?;
    let base = format!("{}/bzz/{name}/", request.extensions.get::<NestedPath>().map_or("", NestedPath::as_str));
    match segments.next() {
        Some(path) => serve(&context, &request, reference, &base, path).await,
        None => Ok(redirect(&request, base)),
    }
}

/// The manifest that a host name like `<CID>.swarm.localhost` stands for.
pub(super) fn site_at(host: &str) -> Option<Reference> {
    params::parse("header", "host", host.to_ascii_lowercase().strip_suffix(SITE_DOMAIN)?).ok()
}

/// Gives a site a whole origin, in which no route of the API exists.
pub(super) async fn serve_site_hosts(context: NodeState, request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let Some(reference) = host.and_then(|host| site_at(host.host())) else { return next.run(request).await };
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return ([(header::ALLOW, "GET,HEAD")], ApiError::plain(StatusCode::METHOD_NOT_ALLOWED)).into_response();
    }
    let (request, _) = request.into_parts();
    let path = request.uri.path().strip_prefix('/').unwrap_or_default();
    serve(&context, &request, reference, "/", path).await.into_response()
}

/// Answers for `path`, still percent-encoded, in the manifest whose own URL is `base`.
async fn serve(context: &Context, request: &Parts, reference: Reference, base: &str, path: &str) -> Reply {
    let wants_list = params::is_set(&request.headers, SKEP_LIST)?;
    let is_exact = params::is_set(&request.headers, SKEP_EXACT)?;
    let path: Vec<u8> = percent_decode_str(path).collect();
    let download = DownloadRequest::begin(context, request).await?;
    let not_a_manifest = if wants_list { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::NOT_FOUND };
    let site = Site::open(context, reference, &download.options, not_a_manifest).await?;
    let mut response = if wants_list {
        list::reply(site.manifest.clone(), &path, download)
    } else {
        let found = if is_exact { site.file(&path).await? } else { site.resolve(&path).await? };
        match found {
            Some(Found::File { reference, metadata }) => site.serve(request, download, reference, &metadata).await?,
            Some(Found::Folder) => {
                redirect(request, format!("{base}{}", url::encode_confined(&[&path, &b"/"[..]].concat())))
            }
            None => return Err(ApiError::new(StatusCode::NOT_FOUND, "path address not found")),
        }
    };
    response.headers_mut().extend(site.feed_headers);
    response.headers_mut().append(header::VARY, HeaderValue::from_static("skep-list, skep-exact"));
    Ok(response)
}

fn redirect(request: &Parts, mut location: String) -> Response {
    if let Some(query) = request.uri.query() {
        location.push('?');
        location.extend(utf8_percent_encode(query, CONTROLS));
    }
    (StatusCode::PERMANENT_REDIRECT, [(header::LOCATION, location)]).into_response()
}
