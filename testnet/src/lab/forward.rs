//! Brings a node's API out to the host, past every link and fault.
//!
//! The port has the same number on both loopbacks, so the URL in the node's contact file is true inside and outside.

use std::io;
use std::net::Ipv4Addr;

use tokio::io::{AsyncWriteExt, BufReader, copy_buf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Duration, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{LabError, Namespace};

/// Further clients wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
const BUFFER_BYTES: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Passes connections on until it is dropped.
pub(super) struct Forwarder {
    pub port: u16,
    _stop: DropGuard,
}

impl Forwarder {
    /// On `preferred` if that is free, and otherwise on any port.
    pub fn start(namespace: &Namespace, preferred: u16) -> Result<Forwarder, LabError> {
        let start = || {
            let bind = |port| std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port));
            let listener = bind(preferred).or_else(|_| bind(0))?;
            listener.set_nonblocking(true)?;
            let port = listener.local_addr()?.port();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let stop = CancellationToken::new();
            let serving = stop.clone().run_until_cancelled_owned(serve(listener, port));
            namespace
                .inside(|| std::thread::Builder::new().name("api".into()).spawn(move || runtime.block_on(serving)))?;
            Ok(Forwarder { port, _stop: stop.drop_guard() })
        };
        start().map_err(LabError::to("forward a node's API"))
    }
}

async fn serve(listener: std::net::TcpListener, port: u16) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((client, _)) => drop(connections.spawn(forward(client, port))),
                Err(_) => sleep(ACCEPT_RETRY).await,
            },
        }
    }
}

async fn forward(mut client: TcpStream, port: u16) -> io::Result<()> {
    let mut node = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    client.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let (from_client, mut to_client) = client.split();
    let (from_node, mut to_node) = node.split();
    let mut from_client = BufReader::with_capacity(BUFFER_BYTES, from_client);
    let mut from_node = BufReader::with_capacity(BUFFER_BYTES, from_node);
    // Only the node's side ends it: a node that refuses an upload stops reading, and its reply must still arrive.
    let requests = async {
        let _ = copy_buf(&mut from_client, &mut to_node).await;
        let _ = to_node.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        ended = copy_buf(&mut from_node, &mut to_client) => ended.map(drop),
        never = requests => never,
    }
}
