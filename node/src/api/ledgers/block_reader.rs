//! Many blocks in one body. Each is any number of pieces, each after its four-byte length, and then a length of zero.
//!
//! Pieces let a client send a pipe, whose length it does not know.

use std::io;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

pub(super) struct Framed {
    body: BoxStream<'static, io::Result<Bytes>>,
    unread: Bytes,
    piece_left: usize,
}

impl Framed {
    pub(super) fn new(body: BoxStream<'static, io::Result<Bytes>>) -> Framed {
        Framed { body, unread: Bytes::new(), piece_left: 0 }
    }

    /// Waits for another byte, or for the body's end.
    pub(super) async fn has_more(&mut self) -> io::Result<bool> {
        while self.unread.is_empty() {
            let Some(bytes) = self.body.try_next().await? else { return Ok(false) };
            self.unread = bytes;
        }
        Ok(true)
    }

    /// The bytes of the next block.
    pub(super) fn block(&mut self) -> BoxStream<'_, io::Result<Bytes>> {
        stream::try_unfold(self, |framed| async move { Ok(framed.part().await?.map(|part| (part, framed))) }).boxed()
    }

    async fn part(&mut self) -> io::Result<Option<Bytes>> {
        if self.piece_left == 0 {
            for _ in 0..size_of::<u32>() {
                self.piece_left = self.piece_left << 8 | usize::from(self.take(1).await?[0]);
            }
            if self.piece_left == 0 {
                return Ok(None);
            }
        }
        let part = self.take(self.piece_left).await?;
        self.piece_left -= part.len();
        Ok(Some(part))
    }

    async fn take(&mut self, most: usize) -> io::Result<Bytes> {
        if !self.has_more().await? {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the request ended in the middle of it"));
        }
        Ok(self.unread.split_to(most.min(self.unread.len())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"\0\0\0\x02ab\0\0\0\x01c\0\0\0\0\0\0\0\0\0\0\0\x01d\0\0\0\0";

    async fn blocks(body: &'static [u8], step: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut framed = Framed::new(stream::iter(body.chunks(step)).map(|part| Ok(part.into())).boxed());
        let mut blocks = Vec::new();
        while framed.has_more().await? {
            blocks.push(framed.block().try_collect::<Vec<_>>().await?.concat());
        }
        Ok(blocks)
    }

    #[tokio::test]
    async fn blocks_are_the_same_however_the_body_arrives() {
        for step in 1..=BODY.len() {
            assert_eq!(blocks(BODY, step).await.unwrap(), [&b"abc"[..], b"", b"d"]);
        }
    }

    #[tokio::test]
    async fn a_body_may_end_only_between_blocks() {
        for length in 0..BODY.len() {
            assert_eq!(blocks(&BODY[..length], 3).await.is_ok(), [0, 15, 19].contains(&length), "{length}");
        }
    }
}
