//! A client's connection, with a deadline on writes, and a close that waits for the client to stop sending.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};

/// The longest that a close waits.
const LINGER_DEADLINE: Duration = Duration::from_secs(60);
/// A client that sends nothing for this long has stopped.
const LINGER_SILENCE: Duration = Duration::from_secs(5);

pub(super) struct Socket {
    stream: TcpStream,
    write_deadline: Duration,
    /// Runs while the client takes nothing.
    blocked: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, write_deadline: Duration) -> Socket {
        // It fails only on a connection that has ended, which the first read reports.
        let _ = stream.set_nodelay(true);
        Socket { stream, write_deadline, blocked: None }
    }

    /// Ends the connection once the client has stopped sending.
    ///
    /// Closing with unread input resets the connection, and a client that is still uploading would see that in place
    /// of the reply that says what went wrong.
    pub(super) async fn close(mut self) {
        let _ = self.stream.shutdown().await;
        let mut discarded = vec![0; 64 << 10];
        let drain =
            async { while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, self.stream.read(&mut discarded)).await {} };
        let _ = timeout(LINGER_DEADLINE, drain).await;
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, slices) {
            self.blocked = None;
            return Poll::Ready(written);
        }
        let deadline = self.write_deadline;
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(deadline))).as_mut().poll(cx));
        self.blocked = None;
        // The system calls a socket writable only when a third of its buffer is free, which can be over a megabyte.
        // Any room at all shows that a slow client is still download.
        Poll::Ready(SockRef::from(&self.stream).send_vectored(slices).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading"),
            _ => error,
        }))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
