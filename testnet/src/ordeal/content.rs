//! Data that is made again from its seed to be compared.

use std::io;

use bytes::Bytes;
use futures::{Stream, stream};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_client::Download;

use super::waiting::ask;
use crate::checked::Checked;

#[derive(Clone, Copy)]
pub(super) struct Content {
    seed: u64,
    length: usize,
}

impl Content {
    /// A quarter are small, but none so small that two could be alike.
    pub fn draw(rng: &mut ChaCha8Rng, most_bytes: usize) -> Content {
        let most_bytes = if rng.random_bool(0.25) { 500 } else { most_bytes };
        Content { seed: rng.random(), length: rng.random_range(32..=most_bytes) }
    }

    pub fn stream(self) -> impl Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static {
        stream::iter([Ok(self.bytes())])
    }

    pub async fn compare(self, mut download: Download) -> Checked {
        let expected = self.bytes();
        let mut rest = &expected[..];
        while let Some(block) = ask(download.next()).await? {
            rest = rest.strip_prefix(&block[..]).ok_or("it has the wrong bytes")?;
        }
        if rest.is_empty() { Ok(()) } else { Err(format!("it is {} bytes short", rest.len())) }
    }

    fn bytes(self) -> Bytes {
        crate::random::seeded_bytes(self.seed, self.length)
    }
}
