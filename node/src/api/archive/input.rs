//! A body that can be looked into before it is consumed.

use std::io;

use axum::body::Bytes;
use futures::stream::{self, BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};

pub(in crate::api) struct Input {
    pieces: Fuse<BoxStream<'static, io::Result<Bytes>>>,
    buffer: Bytes,
    position: u64,
}

impl Input {
    pub(in crate::api) fn new(pieces: BoxStream<'static, io::Result<Bytes>>) -> Input {
        Input { pieces: pieces.fuse(), buffer: Bytes::new(), position: 0 }
    }

    /// What has arrived and is not consumed: at least `count` bytes, unless the body ends first.
    pub(in crate::api) async fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.buffer.len() < count
            && let Some(piece) = self.pieces.try_next().await?
        {
            self.buffer = if self.buffer.is_empty() {
                piece
            } else {
                let mut joined = Vec::from(std::mem::take(&mut self.buffer));
                joined.extend_from_slice(&piece);
                joined.into()
            };
        }
        Ok(&self.buffer)
    }

    /// All that is not consumed.
    pub(in crate::api) fn rest(self) -> BoxStream<'static, io::Result<Bytes>> {
        stream::iter([Ok(self.buffer)]).chain(self.pieces).boxed()
    }

    /// Consumes up to `count` of the bytes that have arrived.
    pub(super) fn take(&mut self, count: usize) -> Bytes {
        let taken = self.buffer.split_to(count.min(self.buffer.len()));
        self.position += taken.len() as u64;
        taken
    }

    /// Consumes `count` bytes, or fewer if the body ends.
    pub(super) async fn read(&mut self, count: usize) -> io::Result<Bytes> {
        self.peek(count).await?;
        Ok(self.take(count))
    }

    /// Reads to the end, so that a client which is still sending gets its reply and keeps its connection.
    pub(super) async fn discard_rest(&mut self) -> io::Result<()> {
        self.buffer.clear();
        while self.pieces.try_next().await?.is_some() {}
        Ok(())
    }

    /// How many bytes have been consumed.
    pub(super) fn position(&self) -> u64 {
        self.position
    }
}
