//! Accepting and serving connections. `axum::serve` has no deadlines, no bound on connections and no way to end them.

use std::pin::Pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::socket::Socket;

/// Half of the usual limit on open files. More connections wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 512;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Accepting fails while the process is out of files, and would spin without a pause.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Deadlines {
    /// For a request's headers, and so also for an idle connection.
    headers: Duration,
    /// For the client to take any more of a reply. Long, because it may be piping into a slow program.
    write: Duration,
    /// For requests in progress when the node stops.
    stop: Duration,
}

const DEADLINES: Deadlines =
    Deadlines { headers: Duration::from_secs(30), write: Duration::from_secs(5 * 60), stop: Duration::from_secs(2) };

/// The task that serves the API. It also stops when this is dropped.
pub struct Server {
    running: DropGuard,
    task: JoinHandle<()>,
}

impl Server {
    /// Serves `router` within the API's bounds and deadlines.
    pub fn start(listener: TcpListener, router: Router) -> Server {
        Server::with_deadlines(listener, router, DEADLINES)
    }

    fn with_deadlines(listener: TcpListener, router: Router, deadlines: Deadlines) -> Server {
        let stop = CancellationToken::new();
        Server { task: tokio::spawn(accept(listener, router, deadlines, stop.clone())), running: stop.drop_guard() }
    }

    /// Lets requests in progress finish for a moment, then breaks them off.
    pub async fn stop(self) {
        drop(self.running);
        if let Err(error) = self.task.await {
            tracing::error!(%error, "the API's server failed");
        }
    }
}

async fn accept(listener: TcpListener, router: Router, deadlines: Deadlines, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(connections.spawn(serve(stream, router.clone(), deadlines, stop.clone()))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection to the API");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    let _ = tokio::time::timeout(deadlines.stop, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}

async fn serve(stream: TcpStream, router: Router, deadlines: Deadlines, stop: CancellationToken) {
    let socket = TokioIo::new(Socket::new(stream, deadlines.write));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(deadlines.headers).max_header_size(MAX_HEADER_BYTES);
    let mut connection = http.serve_connection(socket, TowerToHyperService::new(router)).with_upgrades();
    let served = match stop.run_until_cancelled(&mut connection).await {
        Some(served) => served,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    match (served, connection.into_parts()) {
        (Ok(()), Some(parts)) => drop(stop.run_until_cancelled(parts.io.into_inner().close()).await),
        // A websocket has taken it over.
        (Ok(()), None) => {}
        (Err(error), _) => tracing::debug!(?error, "a connection to the API ended early"),
    }
}

#[cfg(test)]
mod tests {
    use axum::body::{Body, Bytes};
    use axum::routing::get;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::time::timeout;

    use super::*;

    const SHORT: Duration = Duration::from_millis(50);
    const LONG: Duration = Duration::from_secs(20);

    /// Serves an endless body, and cancels the token when that body is dropped.
    async fn endless(deadlines: Deadlines) -> (Server, TcpStream, CancellationToken) {
        let dropped = CancellationToken::new();
        let token = dropped.clone();
        let router = Router::new().route(
            "/",
            get(async move || {
                let next = async |guard| Some((std::io::Result::Ok(Bytes::from_static(&[0; 1 << 16])), guard));
                Body::from_stream(futures::stream::unfold(token.drop_guard(), next))
            }),
        );
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Server::with_deadlines(listener, router, deadlines), client, dropped)
    }

    #[tokio::test]
    async fn headers_that_never_end_lose_their_connection() {
        for sent in ["", "GET / HTTP/1.1\r\nHost: local"] {
            let (_server, mut client, _) = endless(Deadlines { headers: SHORT, ..DEADLINES }).await;
            client.write_all(sent.as_bytes()).await.unwrap();
            assert!(timeout(LONG, client.read_to_end(&mut Vec::new())).await.is_ok());
        }
    }

    #[tokio::test]
    async fn a_reply_that_nobody_reads_is_dropped() {
        let (_server, mut client, dropped) = endless(Deadlines { write: SHORT, ..DEADLINES }).await;
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        assert!(timeout(LONG, dropped.cancelled()).await.is_ok());
    }

    #[tokio::test]
    async fn a_reply_that_is_read_slowly_goes_on() {
        let write = Duration::from_secs(1);
        let (_server, mut client, dropped) = endless(Deadlines { write, ..DEADLINES }).await;
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        // In one deadline this frees several of loopback's 64 KiB segments, but not a third of the send buffer.
        for _ in 0..40 {
            client.read_exact(&mut vec![0; 64 << 10]).await.unwrap();
            tokio::time::sleep(write / 8).await;
        }
        assert!(!dropped.is_cancelled());
    }

    #[tokio::test]
    async fn stopping_breaks_off_a_reply_in_progress() {
        let (server, mut client, dropped) = endless(Deadlines { stop: SHORT, ..DEADLINES }).await;
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        client.read_u8().await.unwrap();
        timeout(LONG, server.stop()).await.unwrap();
        assert!(dropped.is_cancelled());
    }
}
