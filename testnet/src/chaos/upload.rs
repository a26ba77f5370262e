//! One upload of any kind: how it is put, and how it is read back.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Reference, keccak256, manifest};
use skep_protocol::{File, Peer, ReadOptions, Resume, UploadOptions, Uploaded};
use tokio::time::sleep;

use crate::random::seeded_bytes;

type Failure = Box<dyn Error>;

/// A little more than one step of an upload takes.
const STEP_CHUNKS: usize = 1100;
/// A long file repeats this many chunks, which keeps the stores small.
const DISTINCT_CHUNKS: usize = 22;
const FOLDER_PATH: &[u8] = b"folder/file";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    File,
    /// Of several steps, with its input stalling before the last.
    Long,
    Folder,
    Chunk,
}

#[derive(Clone)]
pub(super) struct Upload {
    kind: Kind,
    options: UploadOptions,
    content: Bytes,
    stall: Duration,
}

impl Upload {
    pub fn draw(rng: &mut ChaCha8Rng) -> Upload {
        let kind = match rng.random_range(0..24) {
            0 => Kind::Long,
            1..4 => Kind::Folder,
            4..6 => Kind::Chunk,
            _ => Kind::File,
        };
        let seed: u64 = rng.random();
        let mut options = UploadOptions::default();
        options.level = *[Level::None, Level::None, Level::Medium, Level::Strong].choose(rng).unwrap_or(&Level::None);
        options.encrypt = matches!(kind, Kind::File | Kind::Folder) && rng.random_ratio(1, 4);
        options.deferred = rng.random_ratio(1, 8);
        if kind != Kind::Chunk && rng.random_ratio(1, 6) {
            let id = keccak256(&[&seed.to_be_bytes()]).into();
            options.resume = Some(Resume::new(id, id));
        }
        let content = match kind {
            Kind::Long => {
                options.level = Level::None;
                let part = seeded_bytes(seed, DISTINCT_CHUNKS * MAX_PAYLOAD_BYTES);
                [part.repeat(STEP_CHUNKS / DISTINCT_CHUNKS), seeded_bytes(!seed, 5000).into()].concat().into()
            }
            Kind::Chunk => [&100u64.to_le_bytes()[..], &seeded_bytes(seed, 100)].concat().into(),
            // Many begin with the same chunk, which the removal of one must leave to the others.
            _ if rng.random() => [seeded_bytes(0, MAX_PAYLOAD_BYTES), seeded_bytes(seed, 5000)].concat().into(),
            _ => seeded_bytes(seed, rng.random_range(16..14_000)),
        };
        Upload { kind, options, content, stall: Duration::from_millis(1 << rng.random_range(6..18)) }
    }

    /// Whether the loss of its root's copies is the loss of the upload.
    pub fn has_no_replicas(&self) -> bool {
        self.options.level == Level::None || self.kind == Kind::Chunk
    }

    /// Whether it is a tree, as a check expects.
    pub fn is_tree(&self) -> bool {
        self.kind != Kind::Chunk
    }

    pub fn describe(&self) -> String {
        let options = &self.options;
        let flags = [
            (options.encrypt, " encrypted"),
            (options.deferred, " deferred"),
            (options.resume.is_some(), " resumable"),
        ];
        let flags: String = flags.into_iter().filter_map(|(is_set, name)| is_set.then_some(name)).collect();
        format!("{:?} of {} bytes at {}{flags}", self.kind, self.content.len(), options.level)
    }

    pub async fn put(&self, peer: &Peer) -> Result<Uploaded, Failure> {
        let options = self.options.clone();
        let body = stream::iter([Ok(self.content.clone())]);
        Ok(match self.kind {
            Kind::File => peer.upload(options, body).await?,
            Kind::Long => {
                let end = stream::once(sleep(self.stall)).map(|()| Ok(Bytes::new()));
                peer.upload(options, body.chain(end).boxed()).await?
            }
            Kind::Chunk => peer.put_chunks(options, vec![Chunk::content(self.content.clone())?]).await?,
            Kind::Folder => {
                let mut upload = peer.begin_upload(options);
                let mut folder = manifest::Builder::default();
                folder.insert(FOLDER_PATH, Some(upload.add_file(body).await?), &[])?;
                upload.finish_with_manifest(folder).await?
            }
        })
    }

    /// Whether it comes back as it was put.
    pub async fn reads_the_same(&self, peer: &Peer, reference: Reference) -> Result<bool, Failure> {
        if self.kind == Kind::Chunk {
            let chunk = peer.get_chunk(reference.address, false).await.map_err(|miss| format!("{miss:?}"))?;
            return Ok(chunk.bytes()[..] == self.content[..]);
        }
        let mut file: File = peer.open(reference, ReadOptions::default()).await?;
        if self.kind == Kind::Folder {
            let Some(folder) = file.manifest().await? else { return Ok(false) };
            let Some(inner) = folder.lookup(FOLDER_PATH).await?.and_then(|entry| entry.reference) else {
                return Ok(false);
            };
            file = folder.open(inner).await?;
        }
        let blocks: Vec<Bytes> = file.read(0..u64::MAX).try_collect().await?;
        Ok(blocks.concat() == self.content)
    }
}
