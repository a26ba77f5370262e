//! Random data, and the timing of its way up and down.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use reqwest::Body;
use skep_client::{Client, ClientError};
use skep_coding::{Level, Reference};
use skep_protocol::{ReadOptions, Report, Strategy};

use super::BenchError;

/// Small enough to stay in the processor's cache on its way to the socket.
const BLOCK_BYTES: u64 = 256 << 10;

/// Random bytes in a nameless file, made before any clock starts. While one runs, the client only copies and compares.
///
/// Reads come from the page cache, so they are made in place: a hop to another thread would cost more.
pub struct Sample {
    file: Arc<File>,
    size: u64,
}

/// How long a download took, in seconds from the request.
pub struct Timing {
    pub first_byte: f64,
    pub last_byte: f64,
}

impl Sample {
    pub async fn generate(size: u64) -> io::Result<Sample> {
        let mut file = tempfile::tempfile()?;
        for mut block in blocks(size).map(|(_, block)| block) {
            crate::random::fill(&mut block)?;
            file.write_all(&block)?;
            tokio::task::yield_now().await;
        }
        if size > BLOCK_BYTES {
            // Or the nodes' own syncs would wait for this file to be written.
            file.sync_data()?;
        }
        Ok(Sample { file: Arc::new(file), size })
    }

    pub fn megabytes(&self) -> f64 {
        self.size as f64 / 1e6
    }

    /// Returns the reference, and the seconds until the upload was acknowledged.
    pub async fn upload(
        &self,
        client: &Client,
        level: Level,
        batch: &[u8; 32],
    ) -> Result<(Reference, f64), BenchError> {
        let file = self.file.clone();
        let read = move |(offset, mut block): (u64, Vec<u8>)| file.read_exact_at(&mut block, offset).map(|()| block);
        let body = Body::wrap_stream(futures::stream::iter(blocks(self.size).map(read)));
        let start = Instant::now();
        let reference = client.bee_upload(body, self.size, level, batch).await?;
        Ok((reference, start.elapsed().as_secs_f64()))
    }

    /// Reads the sample back from any Bee-compatible node, and fails unless every byte matches.
    pub async fn download(&self, client: &Client, file: Reference, strategy: Strategy) -> Result<Timing, BenchError> {
        let comparison = Comparison::start(self, client);
        let mut download = client.bee_download(file, strategy).await?;
        comparison.take_all(async || download.next().await).await
    }

    /// The same from a Skep node by the default strategy, with the node's account of its work.
    pub async fn download_reported(&self, client: &Client, file: Reference) -> Result<(Timing, Report), BenchError> {
        let mut options = ReadOptions::default();
        options.cache = false;
        let comparison = Comparison::start(self, client);
        let mut download = client.download(file, &options, None).await?;
        Ok((comparison.take_all(async || download.next().await).await?, download.report()))
    }
}

/// Buffers that together cover `size` bytes, each with its offset.
fn blocks(size: u64) -> impl Iterator<Item = (u64, Vec<u8>)> {
    (0..size).step_by(BLOCK_BYTES as usize).map(move |at| (at, vec![0; (size - at).min(BLOCK_BYTES) as usize]))
}

/// Times a download from when this is made, and compares it with the sample.
struct Comparison<'a> {
    sample: &'a Sample,
    client: &'a Client,
    start: Instant,
    first_byte: Option<f64>,
    matched_bytes: u64,
    expected: Vec<u8>,
}

impl<'a> Comparison<'a> {
    fn start(sample: &'a Sample, client: &'a Client) -> Comparison<'a> {
        Comparison { sample, client, start: Instant::now(), first_byte: None, matched_bytes: 0, expected: Vec::new() }
    }

    async fn take_all(
        mut self,
        mut next: impl AsyncFnMut() -> Result<Option<Bytes>, ClientError>,
    ) -> Result<Timing, BenchError> {
        while let Some(piece) = next().await? {
            self.take(&piece)?;
        }
        self.finish()
    }

    fn take(&mut self, piece: &[u8]) -> Result<(), BenchError> {
        self.first_byte.get_or_insert_with(|| self.start.elapsed().as_secs_f64());
        if piece.len() as u64 > self.sample.size - self.matched_bytes {
            return Err(self.different());
        }
        self.expected.resize(self.expected.len().max(piece.len()), 0);
        let expected = &mut self.expected[..piece.len()];
        self.sample.file.read_exact_at(expected, self.matched_bytes)?;
        self.matched_bytes += piece.len() as u64;
        if expected == piece { Ok(()) } else { Err(self.different()) }
    }

    fn finish(self) -> Result<Timing, BenchError> {
        let last_byte = self.start.elapsed().as_secs_f64();
        let timing = Timing { first_byte: self.first_byte.unwrap_or(last_byte), last_byte };
        if self.matched_bytes == self.sample.size { Ok(timing) } else { Err(self.different()) }
    }

    fn different(&self) -> BenchError {
        BenchError::Different(self.client.api().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_very_same_bytes_pass() {
        let sample = Sample::generate(100).await.unwrap();
        let client = Client::new("127.0.0.1:9", None).unwrap();
        let passes = |data: &[u8]| {
            let mut comparison = Comparison::start(&sample, &client);
            data.chunks(30).all(|piece| comparison.take(piece).is_ok()) && comparison.finish().is_ok()
        };
        let mut data = [0; 101];
        sample.file.read_exact_at(&mut data[..100], 0).unwrap();
        assert!(passes(&data[..100]) && !passes(&data[..99]) && !passes(&data));
        data[99] ^= 1;
        assert!(!passes(&data[..100]));
    }
}
