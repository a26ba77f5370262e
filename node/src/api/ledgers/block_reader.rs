//! Reads many blocks from one body, each in the API's [`framing`](skep_client::api::framing). That lets a client send a
//! pipe, whose length it does not know.

use std::io;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use skep_client::api::framing::{Decoded, Decoder};

pub(super) struct BlockReader {
    body: BoxStream<'static, io::Result<Bytes>>,
    unread: Bytes,
    decoder: Decoder,
}

impl BlockReader {
    pub(super) fn new(body: BoxStream<'static, io::Result<Bytes>>) -> BlockReader {
        BlockReader { body, unread: Bytes::new(), decoder: Decoder::default() }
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
        stream::try_unfold(self, |reader| async move { Ok(reader.part().await?.map(|part| (part, reader))) }).boxed()
    }

    /// `None` at the end of the block.
    async fn part(&mut self) -> io::Result<Option<Bytes>> {
        while self.has_more().await? {
            match self.decoder.decode(&mut self.unread) {
                Some(Decoded::Data(part)) => return Ok(Some(part)),
                Some(Decoded::End) => return Ok(None),
                None => {}
            }
        }
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the request ended in the middle of it"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"\0\0\0\x02ab\0\0\0\x01c\0\0\0\0\0\0\0\0\0\0\0\x01d\0\0\0\0";

    async fn blocks(body: &'static [u8], step: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut reader = BlockReader::new(stream::iter(body.chunks(step)).map(|part| Ok(part.into())).boxed());
        let mut blocks = Vec::new();
        while reader.has_more().await? {
            blocks.push(reader.block().try_collect::<Vec<_>>().await?.concat());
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
