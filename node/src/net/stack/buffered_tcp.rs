//! A TCP stream that makes few system calls.
//!
//! yamux flushes after every 16 KiB and noise reads 8 KiB at a time, and libp2p has a setting for neither. The buffers
//! here exist only while they hold bytes, so an idle link pays nothing for them.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

const READ_AHEAD_BYTES: usize = 64 << 10;
const GATHER_BYTES: usize = 192 << 10;
/// A write this large is a full yamux frame, so more is likely to follow.
const FULL_FRAME_BYTES: usize = 16 << 10;

pub(crate) struct BufferedTcp {
    stream: TcpStream,
    received: BytesMut,
    unsent: BytesMut,
    expects_more: bool,
}

impl BufferedTcp {
    pub fn new(stream: TcpStream) -> BufferedTcp {
        BufferedTcp { stream, received: BytesMut::new(), unsent: BytesMut::new(), expects_more: false }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        self.unsent = BytesMut::new();
        Poll::Ready(Ok(()))
    }
}

impl futures::AsyncRead for BufferedTcp {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.received.is_empty() {
            ready!(this.stream.poll_read_ready(cx))?;
            let mut fresh = BytesMut::with_capacity(READ_AHEAD_BYTES);
            ready!(tokio_util::io::poll_read_buf(Pin::new(&mut this.stream), cx, &mut fresh))?;
            this.received = fresh;
        }
        let count = buffer.len().min(this.received.len());
        this.received.copy_to_slice(&mut buffer[..count]);
        if this.received.is_empty() {
            this.received = BytesMut::new();
        }
        Poll::Ready(Ok(count))
    }
}

impl futures::AsyncWrite for BufferedTcp {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.unsent.len() + bytes.len() > GATHER_BYTES {
            ready!(this.poll_send(cx))?;
        }
        this.expects_more = bytes.len() >= FULL_FRAME_BYTES;
        if this.unsent.is_empty() {
            if !this.expects_more {
                return Pin::new(&mut this.stream).poll_write(cx, bytes);
            }
            this.unsent.reserve(GATHER_BYTES);
        }
        this.unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        // yamux goes on to its next frame while a flush is pending. If it has none, the next poll sends.
        if std::mem::take(&mut this.expects_more) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        this.poll_send(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(this.poll_send(cx))?;
        Pin::new(&mut this.stream).poll_shutdown(cx)
    }
}
