//! The life of one link.
//!
//! A direct link runs inside its connection's handler, so a frame crosses no other task on its way. A relayed one has
//! a task of its own, because it may move to another connection.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::AsyncReadExt;
use futures::future::pending;
use tokio::time::{Instant, sleep, timeout};

use super::address::Carrier;
use super::connection::{Connection, Path};
use super::link::{Shared, Violation};
use super::moving;
use super::outbox::Burst;
use super::reader::Reader;
use super::segment::Segment;
use super::wakeful::Wakeful;
use super::writer::{Stop, Writer};

/// How long a closed link has to deliver its last frames, such as a refusal.
pub(super) const LINGER: Duration = Duration::from_secs(1);

const CHOKING: Duration = Duration::from_secs(1);
const PACKET_BYTES: usize = 1200;

/// Why a link ended.
#[derive(Debug)]
pub(super) enum Ending {
    ClosedHere,
    ClosedThere,
    Silent,
    NotAdmitted,
    Broke(#[expect(dead_code, reason = "read only by the log")] Violation),
}

/// Ends a link when its driver is dropped with its connection.
struct Life(Arc<Shared>);

impl Drop for Life {
    fn drop(&mut self) {
        self.0.clear();
    }
}

/// Runs the link until it ends.
pub(super) fn run(link: Arc<Shared>, mut path: Path) -> impl Future<Output = ()> {
    let life = Life(link);
    async move {
        let link = &life.0;
        let mut reader = Reader::new(link);
        while let Some(next) = run_on(link, path, &mut reader).await {
            tracing::debug!(link = link.id, address = %next.tenancy.address, "a relayed link has become direct");
            *link.connection.lock() = Arc::clone(&next.tenancy);
            next.tenancy.trusted.cancel();
            let mut pulse = link.pulse.lock();
            pulse.window.restart();
            pulse.wants_ping = true;
            path = next;
        }
    }
}

/// A TCP link that ends with bytes long unconfirmed may have met a router that drops large packets. QUIC finds a size that
/// passes, so it is dialled first for a while.
fn note_choking(link: &Shared, on: &Connection) {
    let window = &link.pulse.lock().window;
    let is_choked =
        window.in_flight() > PACKET_BYTES && window.oldest_ping().is_some_and(|sent| sent.elapsed() > CHOKING);
    if is_choked && on.remote().is_some_and(|remote| remote.carrier == Carrier::Tcp) {
        link.hub.choked.lock().put(on.peer, Instant::now());
    }
}

/// Returns the path that the link has moved to, or `None` once it has ended.
async fn run_on(link: &Arc<Shared>, path: Path, reader: &mut Reader<'_>) -> Option<Path> {
    let Path { stream, tenancy } = path;
    let (mut input, mut output) = stream.split();
    let timing = link.hub.timing;
    let is_mover = tenancy.is_relayed() && tenancy.is_dialled_here;
    let mut greeting = Burst::default();
    if is_mover {
        greeting.add_segment(Segment::Name(moving::name(link)));
    }
    let is_closed = {
        let writer = Writer { link, on: &tenancy };
        let writing = pin!(async {
            match writer.run(&mut output, greeting).await {
                Ok(Stop::Moved) => Ok(()),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(Ending::Silent),
                // The reader gets time to deliver the frames that came before the end.
                Ok(Stop::Closed) | Err(_) => {
                    sleep(LINGER).await;
                    Err(Ending::ClosedThere)
                }
            }
        });
        let mut writing = Wakeful::new(writing);
        let mut is_written = false;
        let is_closed = {
            let reading = pin!(reader.run(&mut input, &tenancy));
            let mut reading = Wakeful::new(reading);
            let mut is_read = false;
            let closed = pin!(link.closed.cancelled());
            let mut closed = Wakeful::new(closed);
            let chores = pin!(async {
                if timeout(timing.stranger, link.admitted.cancelled()).await.is_err() {
                    return Ending::NotAdmitted;
                }
                if is_mover {
                    moving::seek(link, &tenancy).await;
                }
                pending().await
            });
            let mut chores = Wakeful::new(chores);
            while !(is_read && is_written) {
                let half = tokio::select! {
                    biased;
                    () = &mut closed => Err(Ending::ClosedHere),
                    half = &mut reading, if !is_read => half.map(|()| is_read = true),
                    half = &mut writing, if !is_written => {
                        is_written = true;
                        half
                    }
                    ending = &mut chores => Err(ending),
                    () = sleep(timing.silence), if is_read => Err(Ending::Broke("a move to nowhere")),
                };
                if let Err(ending) = half {
                    link.close();
                    note_choking(link, &tenancy);
                    tracing::debug!(link = link.id, ?ending, "a link has ended");
                    if matches!(ending, Ending::ClosedHere) {
                        break;
                    }
                    return None;
                }
            }
            link.closed.is_cancelled()
        };
        if is_closed && !is_written {
            // The peer hangs up once it has read to the end. Hanging up first would discard what is still in flight.
            let mut nowhere = futures::io::sink();
            let hung_up = pin!(futures::io::copy(&mut input, &mut nowhere));
            let _ = timeout(LINGER, futures::future::select(writing, hung_up)).await;
        }
        is_closed
    };
    // A stream that is dropped is reset, which could overtake its last bytes.
    reader.former = input.reunite(output).ok().map(|stream| Path { stream, tenancy });
    link.next_path.lock().take().filter(|_| !is_closed)
}
