//! A TCP relay on loopback that holds every byte back for a fixed time, like a long wire.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

const MAX_CONNECTIONS: usize = 8;
const PIECE_BYTES: usize = 64 << 10;
/// At most 64 MiB in flight each way, far more than a node's windows. When it is full, the sender waits.
const MAX_PIECES: usize = 1024;

/// Dropping it closes its port and its connections.
pub struct Relay {
    port: u16,
    returned_bytes: Arc<AtomicU64>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    /// Relays to `target`, with `delay` in each direction.
    pub async fn start(target: SocketAddr, delay: Duration) -> io::Result<Relay> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let port = listener.local_addr()?.port();
        let returned_bytes = Arc::new(AtomicU64::new(0));
        let returned = returned_bytes.clone();
        let task = tokio::spawn(async move {
            let callers = futures::stream::poll_fn(|context| listener.poll_accept(context).map(Result::ok));
            // A broken connection is for the nodes to notice.
            let serve = |(caller, _)| async { drop(connect(caller, target, delay, &returned).await) };
            callers.for_each_concurrent(MAX_CONNECTIONS, serve).await;
        });
        Ok(Relay { port, returned_bytes, _task: AbortOnDropHandle::new(task) })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// How many bytes have gone from the target to its callers.
    pub fn returned_bytes(&self) -> u64 {
        self.returned_bytes.load(Ordering::Relaxed)
    }
}

async fn connect(mut caller: TcpStream, target: SocketAddr, delay: Duration, returned: &AtomicU64) -> io::Result<()> {
    let mut target = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    target.set_nodelay(true)?;
    let (from_caller, to_caller) = caller.split();
    let (from_target, to_target) = target.split();
    let sent = AtomicU64::new(0);
    tokio::try_join!(carry(from_caller, to_target, delay, &sent), carry(from_target, to_caller, delay, returned))?;
    Ok(())
}

async fn carry(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, delay: Duration, count: &AtomicU64) -> io::Result<()> {
    let (wire, mut arrivals) = mpsc::channel(MAX_PIECES);
    let take = async move {
        let mut buffer = vec![0; PIECE_BYTES];
        loop {
            let length = from.read(&mut buffer).await?;
            if length == 0 || wire.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_err() {
                return Ok(());
            }
        }
    };
    let give = async {
        while let Some((due, piece)) = arrivals.recv().await {
            sleep_until(due).await;
            count.fetch_add(piece.len() as u64, Ordering::Relaxed);
            to.write_all(&piece).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(take, give).map(drop)
}
