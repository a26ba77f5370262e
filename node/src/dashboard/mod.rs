//! A web page that shows a node or a testnet.
//!
//! It is a client of the nodes, on a port of its own. So it outlives any node that it kills, a page that is stored in the
//! network never shares its origin, and a browser never gets a node's token.

mod downloads;
mod guard;
mod nodes;
mod relay;

use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use skep_node::api::{ErrorBody, Server};
use skep_node::{Contact, ContactError};
use tokio::net::TcpListener;

use crate::client::{Client, ClientError};
use crate::process::{Testnet, TestnetError};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/files.js", SCRIPT, include_str!("page/files.js")),
    ("/health.js", SCRIPT, include_str!("page/health.js")),
    ("/nodes.js", SCRIPT, include_str!("page/nodes.js")),
];
/// Long enough for a node to be restarted.
const ABSENCE: Duration = Duration::from_secs(10);

/// What a dashboard shows.
#[non_exhaustive]
pub enum Subject {
    /// The node in a data directory.
    Local(PathBuf),
    /// A node that is known only by its API.
    Remote(Client),
    /// Every node of a testnet.
    Testnet(Testnet),
}

impl Subject {
    fn client(&self, index: usize) -> Result<Client, Failure> {
        match self {
            Subject::Local(dir) => Ok(Client::find(dir)?),
            Subject::Remote(client) => Ok(client.clone()),
            Subject::Testnet(testnet) => Ok(testnet.client(index)?),
        }
    }
}

struct Shared {
    subject: Subject,
    token: String,
    downloads: downloads::Tickets,
}

/// A running dashboard. It stops when dropped.
pub struct Dashboard {
    shared: Arc<Shared>,
    port: u16,
    _server: Server,
}

impl Dashboard {
    /// Listens on loopback. Port 0 picks a free one.
    pub async fn start(subject: Subject, port: u16) -> io::Result<Dashboard> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let shared = Arc::new(Shared { subject, token: secret()?, downloads: Default::default() });
        let api = Router::new()
            .route("/nodes", get(nodes::list).post(nodes::add))
            .route("/nodes/{index}/kill", post(nodes::kill))
            .route("/nodes/{index}/restart", post(nodes::restart))
            .route("/nodes/{index}/download", post(downloads::prepare))
            .route("/nodes/{index}/relay/{*path}", any(relay::relay))
            .route_layer(from_fn_with_state(shared.clone(), guard::require_token));
        let page = FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
            router.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)))
        });
        let router = page.nest("/api", api).route("/download/{ticket}", get(downloads::redeem));
        let router = router.layer(from_fn(guard::screen)).with_state(shared.clone());
        Ok(Dashboard { shared, port: listener.local_addr()?.port(), _server: Server::start(listener, router) })
    }

    /// Whoever has it can do all that the page can. A browser sends the part after `#` to no server.
    pub fn link(&self) -> String {
        format!("http://127.0.0.1:{}/#{}", self.port, self.shared.token)
    }

    /// Returns once the testnet is down, or the data directory has had no node for a while.
    pub async fn subject_gone(&self) {
        match &self.shared.subject {
            Subject::Testnet(testnet) => testnet.taken_down().await,
            Subject::Remote(_) => std::future::pending().await,
            Subject::Local(dir) => {
                let mut seen = tokio::time::Instant::now();
                while seen.elapsed() < ABSENCE && dir.exists() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    if !matches!(Contact::read(dir), Err(ContactError::NotRunning(_))) {
                        seen = tokio::time::Instant::now();
                    }
                }
            }
        }
    }
}

fn secret() -> io::Result<String> {
    let mut bytes = [0; 16];
    crate::random::fill(&mut bytes)?;
    Ok(hex::encode(bytes))
}

/// A request that failed, in the shape of the nodes' own errors.
struct Failure(StatusCode, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { code: self.0.as_u16(), message: self.1 })).into_response()
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Failure {
        Failure(StatusCode::BAD_GATEWAY, error.to_string())
    }
}

impl From<TestnetError> for Failure {
    fn from(error: TestnetError) -> Failure {
        Failure(StatusCode::CONFLICT, error.to_string())
    }
}
