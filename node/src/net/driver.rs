//! The task of one link. It reads, writes and drives the connection, so a frame crosses no other task on its way.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures::task::AtomicWaker;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::core::muxing::StreamMuxerExt;
use skep_proto::limits::{FRAME_BYTES, STRANGER_FRAME_BYTES};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame};
use tokio::time::{Instant, timeout};

use super::frame::{self, MEMBER_VARINTS, PREFIX_BYTES, STRANGER_VARINTS};
use super::link::{STRANGER_REQUESTS, Shared, Violation};
use super::negotiate::{self, Session};
use super::{Hub, Timing};

/// How long a closed link has to deliver its last frames, such as a refusal.
const LINGER: Duration = Duration::from_secs(1);
/// All that a stranger may send. It also keeps the receive window, which grows with use, small.
const STRANGER_BYTES: usize = 1 << 20;

/// Each part of a frame that is this long shows that the peer is alive.
const PROGRESS_BYTES: usize = 32 << 10;

/// Why a link ended.
#[derive(Debug)]
enum Ending {
    ClosedHere,
    ClosedThere,
    Silent,
    NotAdmitted,
    Broke(#[expect(dead_code, reason = "read only by the log")] Violation),
}

/// Runs the link until it ends.
pub(super) async fn run(hub: Arc<Hub>, link: Arc<Shared>, session: Session) {
    let Session { mut muxer, stream, .. } = session;
    let (mut input, mut output) = stream.split();
    let timing = hub.timing;
    let life = async {
        let mut sending = pin!(async {
            tokio::select! {
                biased;
                ending = write_frames(&link, &mut output, timing) => ending,
                () = negotiate::drive(&mut muxer) => Ending::Broke("a second stream"),
            }
        });
        let ending = tokio::select! {
            biased;
            () = link.closed.cancelled() => Ending::ClosedHere,
            ending = &mut sending => ending,
            Err(ending) = read_frames(&hub, &link, &mut input) => ending,
            Err(_) = timeout(timing.stranger, link.admitted.cancelled()) => Ending::NotAdmitted,
        };
        link.close();
        tracing::debug!(link = link.id, ?ending, "a link has ended");
        if matches!(ending, Ending::ClosedHere) {
            // The peer hangs up once it has read to the end. Hanging up first would discard what is still in flight.
            let mut nowhere = futures::io::sink();
            let hung_up = pin!(futures::io::copy(&mut input, &mut nowhere));
            let _ = timeout(LINGER, futures::future::select(sending, hung_up)).await;
        }
    };
    settling(life).await;
    link.take_outbox();
    let _ = timeout(LINGER, muxer.close()).await;
}

async fn read_frames(hub: &Hub, link: &Arc<Shared>, input: &mut (impl AsyncRead + Unpin)) -> Result<(), Ending> {
    // A peer that has admitted us may act on it just before we admit it, so reading pauses before it counts as a fault.
    let admission = |limit| async move {
        timeout(hub.timing.admission_lag, link.admitted.cancelled()).await.map_err(|_| Ending::Broke(limit))
    };
    let mut total_bytes = 0usize;
    loop {
        let mut prefix = [0; PREFIX_BYTES];
        fill(input, &mut prefix, hub.timing).await?;
        let length = u32::from_be_bytes(prefix) as usize;
        if length > FRAME_BYTES {
            return Err(Ending::Broke("FRAME_BYTES"));
        }
        total_bytes = total_bytes.saturating_add(PREFIX_BYTES + length);
        if !link.admitted.is_cancelled() && (length > STRANGER_FRAME_BYTES || total_bytes > STRANGER_BYTES) {
            admission("too many bytes from a stranger").await?;
        }
        let mut bytes = vec![0; length];
        for (index, part) in bytes.chunks_mut(PROGRESS_BYTES).enumerate() {
            if index > 0 {
                *link.progress.lock() = Some(Instant::now());
            }
            fill(input, part, hub.timing).await?;
        }
        let bytes = Bytes::from(bytes);

        let varints = if link.admitted.is_cancelled() { MEMBER_VARINTS } else { STRANGER_VARINTS };
        let mut frame = frame::decode(bytes.clone(), varints);
        if frame.is_none() && varints == STRANGER_VARINTS {
            admission("a malformed or crowded frame from a stranger").await?;
            frame = frame::decode(bytes, MEMBER_VARINTS);
        }
        let frame = frame.ok_or(Ending::Broke("a malformed or crowded frame"))?;
        let is_request = matches!(frame.body, Some(Body::Request(_)));
        if is_request && !link.admitted.is_cancelled() && link.answering() >= STRANGER_REQUESTS {
            admission("too many requests from a stranger").await?;
        }
        if let Some(incoming) = link.receive(frame, length).map_err(Ending::Broke)? {
            let room = hub.inbox_bytes.clone().acquire_many_owned(length as u32).await;
            let room = room.map_err(|_| Ending::ClosedHere)?;
            hub.inbox.send((incoming, room)).await.map_err(|_| Ending::ClosedHere)?;
        }
    }
}

async fn fill(input: &mut (impl AsyncRead + Unpin), mut buffer: &mut [u8], timing: Timing) -> Result<(), Ending> {
    while !buffer.is_empty() {
        match timeout(timing.silence, input.read(buffer)).await.map_err(|_| Ending::Silent)? {
            Ok(0) | Err(_) => return Err(Ending::ClosedThere),
            Ok(count) => buffer = &mut buffer[count..],
        }
    }
    Ok(())
}

/// Writes the outbox, and keepalives, until the link is closed or a write fails.
async fn write_frames(link: &Shared, output: &mut (impl AsyncWrite + Unpin), timing: Timing) -> Ending {
    let writing = async {
        loop {
            let last = link.closed.is_cancelled();
            let outbox = link.take_outbox();
            write_runs(output, outbox.runs, timing).await?;
            link.outbox_bytes.add_permits(outbox.reserved_bytes);
            if last {
                return output.close().await;
            }
            while timeout(timing.keepalive, link.sendable.notified()).await.is_err() {
                let keepalive = frame::encode(&Frame { id: 0, body: Some(Body::Keepalive(Empty {})) });
                write_runs(output, vec![keepalive], timing).await?;
            }
        }
    };
    match writing.await {
        Err(error) if error.kind() == io::ErrorKind::TimedOut => Ending::Silent,
        // The reader gets time to deliver the frames that came before the end.
        _ => {
            tokio::time::sleep(LINGER).await;
            Ending::ClosedThere
        }
    }
}

async fn write_runs(output: &mut (impl AsyncWrite + Unpin), runs: Vec<Vec<u8>>, timing: Timing) -> io::Result<()> {
    for run in runs {
        let mut rest = &run[..];
        while !rest.is_empty() {
            match timeout(timing.silence, output.write(rest)).await?? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => rest = &rest[count..],
            }
        }
    }
    timeout(timing.silence, output.flush()).await?
}

/// Polls `future` again at once when it wakes itself, as a stream and its muxer do for every frame. Left to tokio, each
/// such wake would requeue the task and rouse another worker thread.
async fn settling<T>(future: impl Future<Output = T>) -> T {
    /// After this many polls in a row, other tasks get their turn.
    const MOST_POLLS: usize = 8;
    const POLLING: u8 = 1;
    const WOKEN: u8 = 2;

    #[derive(Default)]
    struct Relay {
        state: AtomicU8,
        task: AtomicWaker,
    }

    impl Wake for Relay {
        fn wake(self: Arc<Self>) {
            if self.state.fetch_or(WOKEN, Ordering::AcqRel) & POLLING == 0 {
                self.task.wake();
            }
        }
    }

    let relay = Arc::new(Relay::default());
    let waker = Waker::from(relay.clone());
    let mut future = pin!(future);
    poll_fn(|cx| {
        relay.task.register(cx.waker());
        for _ in 0..MOST_POLLS {
            relay.state.swap(POLLING, Ordering::AcqRel);
            let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
            if poll.is_ready() || relay.state.swap(0, Ordering::AcqRel) & WOKEN == 0 {
                return poll;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
