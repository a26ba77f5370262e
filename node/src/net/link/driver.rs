//! Runs one link from its first byte to its last.
//!
//! A direct link runs inside its connection's handler, so a frame crosses no other task on its way. A relayed one has
//! a task of its own, because it may move to another connection.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{FusedFuture, pending};
use futures::io::WriteHalf;
use futures::{AsyncReadExt, FutureExt};
use libp2p::Stream;
use tokio::time::{Instant, sleep, timeout};

use super::outbox::WriteBatch;
use super::reader::Reader;
use super::segment::Segment;
use super::writer::{Stop, Writer};
use super::{LinkState, Violation, moving};
use crate::net::WakeFilter;
use crate::net::address::TransportKind;
use crate::net::connection::{Connection, Path};

/// How long a closed link has to deliver its last frames, such as a refusal.
pub(crate) const LINGER: Duration = Duration::from_secs(1);

/// A link has stalled if more than one packet has been unconfirmed for this long.
const STALL: Duration = Duration::from_secs(1);
/// The size that QUIC relies on every route to pass.
const PACKET_BYTES: usize = 1200;

/// Why a link ended.
#[derive(Debug)]
pub(crate) enum Ending {
    ClosedHere,
    ClosedThere,
    Silent,
    NotAdmitted,
    BrokeRule(#[expect(dead_code, reason = "read only by the log")] Violation),
}

/// Ends a link when its driver is dropped with its connection.
struct ClearOnDrop(Arc<LinkState>);

impl Drop for ClearOnDrop {
    fn drop(&mut self) {
        self.0.clear();
    }
}

/// Runs the link until it ends.
pub(crate) fn run(link: Arc<LinkState>, mut path: Path) -> impl Future<Output = ()> {
    // Made out here, so that it works even if the future is never polled.
    let guard = ClearOnDrop(link);
    async move {
        let link = &guard.0;
        let mut reader = Reader::new(link);
        while let Some(next) = run_on(link, path, &mut reader).await {
            tracing::debug!(link = link.id, address = %next.connection.address, "a relayed link has become direct");
            *link.connection.lock() = Arc::clone(&next.connection);
            next.connection.trusted.set();
            let mut liveness = link.liveness.lock();
            liveness.window.restart();
            liveness.wants_ping = true;
            path = next;
        }
    }
}

/// A TCP link that ends with bytes long unconfirmed may have met a router that drops large packets. QUIC finds a size that
/// passes, so it is dialled first for a while.
fn note_stall(link: &LinkState, connection: &Connection) {
    let window = &link.liveness.lock().window;
    let is_stalled =
        window.in_flight() > PACKET_BYTES && window.oldest_ping().is_some_and(|sent| sent.elapsed() > STALL);
    if is_stalled && connection.remote().is_some_and(|remote| remote.kind == TransportKind::Tcp) {
        link.net.tcp_stalls.lock().put(connection.peer, Instant::now());
    }
}

/// Returns the path that the link has moved to, or `None` once it has ended.
async fn run_on(link: &Arc<LinkState>, path: Path, reader: &mut Reader<'_>) -> Option<Path> {
    let Path { stream, connection } = path;
    let (mut input, mut output) = stream.split();
    // The block ends the borrows of the two halves.
    let is_closed = {
        let mut writing = pin!(write(link, &connection, &mut output).fuse());
        let reading = reader.run(&mut input, &connection);
        if let Err(ending) = run_halves(link, &connection, reading, writing.as_mut()).await {
            link.close();
            note_stall(link, &connection);
            tracing::debug!(link = link.id, ?ending, "a link has ended");
            if !matches!(ending, Ending::ClosedHere) {
                return None;
            }
        }
        let is_closed = link.closed.is_cancelled();
        if is_closed && !writing.is_terminated() {
            // The peer hangs up once it has read to the end. Hanging up first would discard what is still in flight.
            let mut nowhere = futures::io::sink();
            let hung_up = pin!(futures::io::copy(&mut input, &mut nowhere));
            let _ = timeout(LINGER, futures::future::select(writing, hung_up)).await;
        }
        is_closed
    };
    // A stream that is dropped is reset, which could overtake its last bytes.
    reader.former_path = input.reunite(output).ok().map(|stream| Path { stream, connection });
    link.next_path.lock().take().filter(|_| !is_closed)
}

/// Returns `Ok` once both directions have moved to another stream.
async fn run_halves(
    link: &LinkState,
    connection: &Connection,
    reading: impl Future<Output = Result<(), Ending>>,
    writing: impl Future<Output = Result<(), Ending>> + Unpin,
) -> Result<(), Ending> {
    let mut closed = WakeFilter::new(Box::pin(link.closed.cancelled()));
    let mut reading = WakeFilter::new(Box::pin(reading));
    let mut writing = WakeFilter::new(writing);
    let mut supervising = WakeFilter::new(Box::pin(supervise(link, connection)));
    let mut is_read = false;
    let mut is_written = false;
    while !(is_read && is_written) {
        tokio::select! {
            biased;
            () = &mut closed => return Err(Ending::ClosedHere),
            half = &mut reading, if !is_read => half.map(|()| is_read = true)?,
            half = &mut writing, if !is_written => half.map(|()| is_written = true)?,
            ending = &mut supervising => return Err(ending),
            () = sleep(link.net.timing.silence), if is_read => return Err(Ending::BrokeRule("a move to nowhere")),
        }
    }
    Ok(())
}

/// Returns `Ok` when this end has moved to another stream.
async fn write(link: &LinkState, connection: &Connection, output: &mut WriteHalf<Stream>) -> Result<(), Ending> {
    let mut greeting = WriteBatch::default();
    if connection.starts_move() {
        greeting.add_segment(Segment::Name(moving::name(link)));
    }
    match (Writer { link, connection }).run(output, greeting).await {
        Ok(Stop::Moved) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(Ending::Silent),
        // The reader gets time to deliver the frames that came before the end.
        Ok(Stop::Closed) | Err(_) => {
            sleep(LINGER).await;
            Err(Ending::ClosedThere)
        }
    }
}

/// Ends a link that is not admitted in time, and moves one that is relayed.
async fn supervise(link: &LinkState, connection: &Connection) -> Ending {
    if timeout(link.net.timing.stranger, link.admitted.wait()).await.is_err() {
        return Ending::NotAdmitted;
    }
    if connection.starts_move() {
        moving::initiate(link, connection).await;
    }
    pending().await
}
