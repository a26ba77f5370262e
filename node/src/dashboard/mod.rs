//! A web page that shows a node or a testnet.
//!
//! It is a client of the nodes, on a port of its own. So it outlives any node that it kills, a page that is stored in the
//! network never shares its origin, and a browser never gets a node's token.

mod downloads;
mod guard;
mod nodes;
mod proxy;

use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use skep_client::{Client, ClientError, Contact, ContactError};
use skep_coding::Overlay;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use crate::api::{ErrorBody, Server};

/// Long enough for a node to be restarted.
const ABSENCE: Duration = Duration::from_secs(10);

/// Why a testnet did not do as it was asked. The page shows its message.
pub type ControlError = Box<dyn std::error::Error + Send + Sync>;

/// What the dashboard asks of a testnet, whose nodes are numbered from 0.
#[async_trait]
pub trait TestnetControl: Send + Sync {
    /// Those of all its nodes, running or not, in order.
    fn overlays(&self) -> Result<Vec<Overlay>, ControlError>;
    /// Fails if the node is not running.
    fn client(&self, index: usize) -> Result<Client, ControlError>;
    /// Ends a node as a crash would.
    async fn kill(&self, index: usize) -> Result<(), ControlError>;
    /// Starts a node again from its data directory.
    async fn restart(&self, index: usize) -> Result<(), ControlError>;
    /// Starts a new node, and returns its number.
    async fn add(&self) -> Result<usize, ControlError>;
    /// Returns once the whole testnet is down.
    async fn taken_down(&self);
}

/// What a dashboard shows.
pub enum Subject {
    /// The node in a data directory.
    Local(PathBuf),
    /// A node that is known only by its API.
    Remote(Client),
    /// Every node of a testnet.
    Testnet(Box<dyn TestnetControl>),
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
    downloads: downloads::Prepared,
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
            .route("/nodes/{index}/relay/{*path}", any(proxy::forward))
            .route_layer(from_fn_with_state(shared.clone(), guard::require_token));
        let router = page().nest("/api", api).route("/download/{secret}", get(downloads::serve));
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
                let mut seen = Instant::now();
                while seen.elapsed() < ABSENCE && dir.exists() {
                    sleep(Duration::from_secs(1)).await;
                    if !matches!(Contact::read(dir), Err(ContactError::NotRunning(_))) {
                        seen = Instant::now();
                    }
                }
            }
        }
    }
}

/// The page's files, which are built into the binary.
fn page() -> Router<Arc<Shared>> {
    let file = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    let script = |text| file("text/javascript; charset=utf-8", text);
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/style.css", file("text/css; charset=utf-8", include_str!("page/style.css")))
        .route("/main.js", script(include_str!("page/main.js")))
        .route("/api.js", script(include_str!("page/api.js")))
        .route("/dom.js", script(include_str!("page/dom.js")))
        .route("/files.js", script(include_str!("page/files.js")))
        .route("/health.js", script(include_str!("page/health.js")))
        .route("/nodes.js", script(include_str!("page/nodes.js")))
}

fn secret() -> io::Result<String> {
    crate::random::bytes::<16>().map(hex::encode).map_err(io::Error::other)
}

/// A request that failed, in the shape of the nodes' own errors.
struct Failure(StatusCode, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Failure(status, message) = self;
        (status, Json(ErrorBody { code: status.as_u16(), message })).into_response()
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Failure {
        Failure(StatusCode::BAD_GATEWAY, error.to_string())
    }
}

impl From<ControlError> for Failure {
    fn from(error: ControlError) -> Failure {
        Failure(StatusCode::CONFLICT, error.to_string())
    }
}
