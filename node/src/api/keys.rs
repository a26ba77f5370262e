//! Who may be told the key of an encrypted reference that they did not give.
//!
//! A stored page has the API's own origin. A browser marks each request that a page causes, but only towards loopback and
//! https. So a request with no mark is a program's only if it has come straight over loopback.

use axum::http::header::{ACCEPT_LANGUAGE, HOST, ORIGIN, REFERER, USER_AGENT};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Version};

use super::Access;
use super::guard::is_loopback;

pub(super) fn may_see_keys(access: &Access, request: &Parts) -> bool {
    let headers = &request.headers;
    if access.has_token(headers) {
        return true;
    }
    if !names_loopback(headers) || is_proxied(request) {
        return false;
    }
    match (headers.get(ORIGIN), headers.get("sec-fetch-site")) {
        (Some(origin), _) => access.trusts(origin),
        (None, Some(site)) => site == "none",
        (None, None) => !is_browser(headers),
    }
}

fn names_loopback(headers: &HeaderMap) -> bool {
    let hosts = headers.get_all(HOST);
    let mut names = hosts.iter().map(|host| Authority::try_from(host.as_bytes()));
    headers.contains_key(HOST) && names.all(|host| host.is_ok_and(|host| is_loopback(host.host())))
}

/// A proxy may put its upstream's name in `Host`. Left to its defaults, nginx also speaks HTTP/1.0.
fn is_proxied(request: &Parts) -> bool {
    let is_proxy_header =
        |name: &str| ["forwarded", "via", "x-real-ip"].contains(&name) || name.starts_with("x-forwarded-");
    request.version < Version::HTTP_11 || request.headers.keys().any(|name| is_proxy_header(name.as_str()))
}

/// For a proxy that leaves no trace. Node.js asks for any language.
fn is_browser(headers: &HeaderMap) -> bool {
    headers.contains_key(REFERER)
        || headers.get(ACCEPT_LANGUAGE).is_some_and(|languages| languages != "*")
        || headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
}
