//! Who may use the API.
//!
//! On loopback the danger is a web page in the user's browser. It can send requests here, which `Origin` gives away, or
//! point its own name at this address, which `Host` does.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use subtle::ConstantTimeEq;

use super::reply::{ApiError, JSON_LINES, Reply};
use super::{SKEP_FRAMED, SWARM_ACT, cors, params};
use crate::Config;

/// Added by a proxy, whose requests come over loopback wherever its clients are. Any value counts, so that a client's
/// own cannot undo it.
const SKEP_REQUIRE_TOKEN: &str = "skep-require-token";

/// A handler's way to the [`Access`].
pub(super) type NodeAccess = Extension<Arc<Access>>;

/// The token, and the hosts and origins that may use the API.
pub(crate) struct Access {
    token: String,
    /// Whether other machines can connect.
    is_exposed: bool,
    port: u16,
    hosts: Vec<String>,
    origins: Vec<String>,
}

impl Access {
    pub(crate) fn new(config: &Config, bound: SocketAddr, token: String) -> Access {
        Access {
            token,
            is_exposed: !bound.ip().to_canonical().is_loopback(),
            port: bound.port(),
            hosts: config.allowed_hosts.clone(),
            origins: config.allowed_origins.iter().map(|origin| origin.trim_end_matches('/').to_owned()).collect(),
        }
    }

    pub(super) fn has_token(&self, headers: &HeaderMap) -> bool {
        let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer") && bool::from(token.trim().as_bytes().ct_eq(self.token.as_bytes()))
        })
    }

    fn knows_host(&self, host: &HeaderValue) -> bool {
        let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
        let name = authority.host();
        let own = match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            // No page can rebind a bare address, and behind NAT the node does not know all of its own.
            Ok(ip) => self.is_exposed || ip.to_canonical().is_loopback(),
            Err(_) => name.eq_ignore_ascii_case("localhost") || super::bzz::site_at(name).is_some(),
        };
        own || is_listed(&self.hosts, name.as_bytes()) || is_listed(&self.hosts, host.as_bytes())
    }

    pub(super) fn allows_origin(&self, origin: &HeaderValue) -> bool {
        is_listed(&self.origins, origin.as_bytes())
    }

    /// Whether `origin` is listed by its name, and no stored page can have it.
    pub(super) fn trusts(&self, origin: &HeaderValue) -> bool {
        let authority = Uri::try_from(origin.as_bytes()).ok().and_then(|uri| uri.into_parts().authority);
        let Some(authority) = authority else { return false };
        let name = authority.host();
        let serves_pages = match is_loopback(name) {
            true => authority.port_u16().unwrap_or(80) == self.port,
            false => HeaderValue::from_str(authority.as_str()).is_ok_and(|host| self.knows_host(&host)),
        };
        !serves_pages && self.origins.iter().any(|entry| entry.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
    }

    fn check_source(&self, method: &Method, headers: &HeaderMap) -> Result<(), ApiError> {
        let refuse = |what: &str, value: &HeaderValue, key: &str| {
            let message = format!("the {what} {value:?} is not allowed; add it to {key} in the node's configuration");
            Err(ApiError::new(StatusCode::FORBIDDEN, message))
        };
        if let Some(host) = headers.get_all(header::HOST).iter().find(|host| !self.knows_host(host)) {
            return refuse("host", host, "allowed_hosts");
        }
        // The browser keeps the reply from a page that CORS does not name. That is no guard against a change, or on a
        // websocket.
        if method.is_safe() && !headers.contains_key(header::UPGRADE) {
            return Ok(());
        }
        let own = headers.get(header::HOST).map(|host| [b"http://", host.as_bytes()].concat());
        let known = |origin: &[u8]| own.as_deref() == Some(origin) || is_listed(&self.origins, origin);
        match headers.get_all(header::ORIGIN).iter().find(|origin| !known(origin.as_bytes())) {
            Some(origin) => refuse("origin", origin, "allowed_origins"),
            None => Ok(()),
        }
    }
}

pub(super) fn is_loopback(name: &str) -> bool {
    let ip = name.trim_matches(['[', ']']).parse::<IpAddr>();
    ip.is_ok_and(|ip| ip.to_canonical().is_loopback()) || name.eq_ignore_ascii_case("localhost")
}

fn is_listed(list: &[String], value: &[u8]) -> bool {
    list.iter().any(|entry| entry == "*" || entry.as_bytes().eq_ignore_ascii_case(value))
}

/// Puts every route behind the guards. A request meets the last of these layers first.
pub(super) fn protect(mut routes: Router, access: Arc<Access>) -> Router {
    routes = routes.layer(from_fn(refuse_access_control));
    routes = routes.layer(from_fn_with_state(access.clone(), require_token_if_remote));
    routes
        .layer(from_fn_with_state(access.clone(), cors::add_headers))
        .layer(from_fn_with_state(access, check_source_and_add_headers))
}

/// The outermost layer: refuses foreign hosts and origins, and adds what every reply needs.
async fn check_source_and_add_headers(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    let has_body = !request.body().is_end_stream();
    let mut response = match access.check_source(request.method(), request.headers()) {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // The URL of an encrypted page holds its key, and the page that it links to may be anyone's, at the same origin.
    response.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("strict-origin"));
    if is_progressive(response.headers()) {
        // Or nginx would hold back a pairing's digits, and spool a download to its own disk.
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    }
    if has_body && !response.status().is_success() {
        // The rest of the body may be unread, and then the connection cannot carry another request.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Whether a client acts on each part of the reply as it comes.
fn is_progressive(headers: &HeaderMap) -> bool {
    headers.contains_key(SKEP_FRAMED) || headers.get(header::CONTENT_TYPE).is_some_and(|it| it == JSON_LINES)
}

async fn require_token_if_remote(access: State<Arc<Access>>, request: Request, next: Next) -> Response {
    if access.is_exposed || request.headers().contains_key(SKEP_REQUIRE_TOKEN) {
        require_token(access, request, next).await
    } else {
        next.run(request).await
    }
}

/// Ignoring the header would publish what the user meant to restrict.
async fn refuse_access_control(request: Request, next: Next) -> Reply {
    if params::is_set(request.headers(), SWARM_ACT)? {
        let message = "access control (Swarm-Act) is not supported; use Swarm-Encrypt and keep the reference private";
        return Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, message));
    }
    Ok(next.run(request).await)
}

pub(super) async fn require_token(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    // A browser's preflight carries no token, and learns only which methods a route has.
    if request.method() == Method::OPTIONS || access.has_token(request.headers()) {
        return next.run(request).await;
    }
    let message = "this needs the node's token: send `Authorization: Bearer <token>`, with the token from contact.json \
                   in its data directory";
    ([(header::WWW_AUTHENTICATE, "Bearer")], ApiError::new(StatusCode::UNAUTHORIZED, message)).into_response()
}

#[cfg(test)]
mod tests {
    use axum::routing::get;
    use tokio::net::TcpListener;

    use super::*;
    use crate::api::Server;

    #[tokio::test]
    async fn off_loopback_everything_but_a_preflight_needs_the_token() {
        let config = Config { allowed_origins: vec!["https://app.example".to_owned()], ..Config::default() };
        // The guards are told of a public address, while the test's traffic stays on loopback.
        let access = Arc::new(Access::new(&config, "0.0.0.0:1633".parse().unwrap(), "sesame".to_owned()));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let _server = Server::start(
            listener,
            protect(Router::new().route("/", get(async || "hello").options(async || StatusCode::NO_CONTENT)), access),
        );

        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let authorized = || client.get(&url).bearer_auth("sesame");
        for (request, status) in [
            (client.get(&url), 401),
            (client.get(format!("{url}nothing")), 401),
            (authorized(), 200),
            (authorized().header("host", "192.0.2.1:1633"), 200),
            (authorized().header("host", "other.example"), 403),
            (client.request(Method::OPTIONS, &url).header("origin", "https://app.example"), 204),
        ] {
            assert_eq!(request.send().await.unwrap().status(), status);
        }
    }
}
