//! Files that are put and removed, and what must then be true of them.

use std::cell::RefCell;
use std::collections::BTreeSet;

use futures::future::join_all;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Address, Level, Reference};
use skep_protocol::{ReadOptions, UploadOptions};

use super::content::Content;
use super::round::Round;
use super::waiting::{ask, client};
use super::{Acknowledged, COPIES};
use crate::checked::Checked;
use crate::process::Testnet;

const MOST_BYTES: usize = 120_000;
/// Each is checked after every round, so beyond this the older ones are removed.
const KEPT: usize = 16;

#[derive(Clone, Copy)]
struct Upload {
    reference: Reference,
    content: Content,
    node: usize,
    round: usize,
    /// The last round after which it was found as it should be.
    checked: usize,
}

pub(super) struct Uploads<'a> {
    testnet: &'a Testnet,
    stored: RefCell<Vec<Upload>>,
    /// In this round.
    removed: RefCell<Vec<Upload>>,
}

impl<'a> Uploads<'a> {
    pub fn new(testnet: &'a Testnet) -> Uploads<'a> {
        Uploads { testnet, stored: RefCell::default(), removed: RefCell::default() }
    }

    /// Puts a file, or removes one.
    pub async fn write(&self, round: &Round, rng: &mut ChaCha8Rng, counts: &RefCell<Acknowledged>) -> Checked {
        // From here on it may be there or not, until the removal is acknowledged.
        if let Some(old) = self.take_for_removal(round, rng) {
            ask(client(self.testnet, old.node)?.remove(old.reference.address)).await?;
            counts.borrow_mut().removals += 1;
            if !round.destroys(old.node) {
                self.removed.borrow_mut().push(old);
            }
            return Ok(());
        }
        let node = rng.random_range(0..round.nodes);
        let content = Content::draw(rng, MOST_BYTES);
        let mut options = UploadOptions::default();
        options.level = if rng.random() { Level::None } else { Level::Medium };
        options.encrypt = rng.random_bool(0.2);
        let reference = ask(client(self.testnet, node)?.upload(&options, content.stream())).await?.reference;
        self.stored.borrow_mut().push(Upload { reference, content, node, round: round.number, checked: 0 });
        counts.borrow_mut().uploads += 1;
        Ok(())
    }

    /// What a node cannot read while the faults last.
    pub async fn unreadable(&self, reader: usize) -> Vec<String> {
        let stored = self.stored.borrow().clone();
        let read = async |upload: &Upload| {
            let cause = self.read(upload, reader).await.err()?;
            Some(format!("{} cannot be read at node {reader} during the faults: {cause}", upload.name()))
        };
        join_all(stored.iter().map(read)).await.into_iter().flatten().collect()
    }

    /// What is not yet as it should be after a round.
    pub async fn problems(&self, round: &Round) -> Vec<String> {
        let lists = join_all((0..round.nodes).map(|node| self.list(node))).await;
        let is_listed = |upload: &Upload| {
            let list = lists[upload.node].as_ref().map_err(|cause| format!("`ls` fails: {cause}"))?;
            Checked::Ok(list.contains(&upload.reference.address))
        };
        let stored = self.stored.borrow().clone();
        let check = async |(index, upload): (usize, &Upload)| {
            if upload.checked < round.number {
                self.check_stored(upload, (index + round.number) % round.nodes).await?;
                self.stored.borrow_mut()[index].checked = round.number;
            }
            if is_listed(upload)? { Ok(()) } else { Err("its uploader's `ls` lacks it".to_owned()) }
        };
        let outcomes = join_all(stored.iter().enumerate().map(check)).await;
        let name = |(upload, outcome): (&Upload, Checked)| Some(format!("{}: {}", upload.name(), outcome.err()?));
        let mut problems: Vec<String> = stored.iter().zip(outcomes).filter_map(name).collect();
        for upload in self.removed.take() {
            let gone = match is_listed(&upload) {
                Ok(true) => Err("its uploader's `ls` still has it".into()),
                Ok(false) => self.check_gone(&upload).await,
                Err(cause) => Err(cause),
            };
            if let Err(cause) = gone {
                problems.push(format!("{} was removed, but {cause}", upload.name()));
                self.removed.borrow_mut().push(upload);
            }
        }
        problems
    }

    /// Never one of this round, which has not been checked yet.
    fn take_for_removal(&self, round: &Round, rng: &mut ChaCha8Rng) -> Option<Upload> {
        let mut stored = self.stored.borrow_mut();
        let older = stored.partition_point(|upload| upload.round < round.number);
        let chance = if stored.len() > KEPT { 0.7 } else { 0.1 };
        (older > KEPT / 4 && rng.random_bool(chance)).then(|| stored.remove(rng.random_range(0..older)))
    }

    async fn list(&self, node: usize) -> Checked<BTreeSet<Address>> {
        Ok(ask(client(self.testnet, node)?.uploads()).await?.iter().map(|entry| entry.reference.address).collect())
    }

    async fn check_stored(&self, upload: &Upload, node: usize) -> Checked {
        let health = ask(client(self.testnet, node)?.check(upload.reference, true)).await?;
        if !health.recoverable || health.missing_chunks > 0 || health.fewest_copies < COPIES {
            return Err(format!(
                "`check --verify` at node {node} finds it {}, with {} of {} chunks missing and {} short of copies",
                if health.recoverable { "degraded" } else { "LOST" },
                health.missing_chunks,
                health.chunks,
                health.undercopied_chunks
            ));
        }
        self.read(upload, node).await.map_err(|cause| format!("it cannot be read at node {node}: {cause}"))
    }

    async fn check_gone(&self, upload: &Upload) -> Checked {
        match client(self.testnet, upload.node)?.download(upload.reference, &uncached(), None).await {
            Err(error) if error.is_missing_root() => Ok(()),
            Err(error) => Err(format!("a read does not find it absent: {error}")),
            Ok(_) => Err("its root can still be read".into()),
        }
    }

    async fn read(&self, upload: &Upload, node: usize) -> Checked {
        let download = ask(client(self.testnet, node)?.download(upload.reference, &uncached(), None)).await?;
        upload.content.compare(download).await
    }
}

impl Upload {
    fn name(&self) -> String {
        format!("upload {} (put at node {} in round {})", self.reference, self.node, self.round)
    }
}

fn uncached() -> ReadOptions {
    let mut options = ReadOptions::default();
    options.cache = false;
    options
}
