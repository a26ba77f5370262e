//! An owner, its followers and a reader, on the protocol's own code under virtual time.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{TryStreamExt, stream};
use rand::Rng;
use skep_proto::ledger::{Answer, answer};
use skep_proto::wire::{Reply, reply};
use skep_protocol::Settings;
use skep_protocol::ledger::{BlockName, Keep, LedgerError, LedgerId, Shape};

use crate::scenario::ScenarioError;
use crate::scenario::backend::Result;
use crate::sim::Cluster;
use crate::statistics::mean;

const OWNER: usize = 0;
const COPIES: usize = 3;
const READ_DEADLINE: Duration = Duration::from_secs(600);

/// A ledger of one block.
pub(super) struct Chain {
    id: LedgerId,
    block: Bytes,
}

pub(super) struct Network {
    cluster: Cluster,
    /// It comes after the followers, and keeps nothing.
    reader: usize,
}

impl Network {
    pub async fn start(followers: usize, seed: u64) -> Result<Network> {
        let mut cluster = Cluster::new(seed, COPIES, Settings::default());
        cluster.grow(followers + 2, None).await.map_err(ScenarioError::failed)?;
        Ok(Network { cluster, reader: followers + 1 })
    }

    pub fn followers(&self) -> RangeInclusive<usize> {
        OWNER + 1..=self.reader - 1
    }

    /// Makes a ledger that fills `groups`. It returns once each follower has its part and the reader knows of them.
    pub async fn publish(&self, shape: Shape, groups: usize, keeps: &[Keep], rng: &mut impl Rng) -> Result<Chain> {
        let mut block = vec![0; groups * shape.group_bytes() as usize];
        rng.fill_bytes(&mut block);
        let block = Bytes::from(block);
        let owner = self.cluster.ledgers(OWNER);
        let published = async {
            let id = owner.create(shape).await?;
            let mut appender = owner.appender(id).await?;
            appender.append(stream::iter([Ok(block.clone())])).await?;
            appender.commit().await?;
            let follow = async |(node, keep): (usize, &Keep)| {
                self.cluster.ledgers(node).follow(id, *keep).await?;
                self.cluster.ledgers(node).caught_up(id).await
            };
            try_join_all(self.followers().zip(keeps).map(follow)).await?;
            self.cluster.ledgers(self.reader).status(id).await?;
            Ok::<_, LedgerError>(id)
        };
        Ok(Chain { id: published.await.map_err(ScenarioError::failed)?, block })
    }

    /// The disk used over the size of the chain, as a mean of every follower and ledger.
    pub async fn disk_share(&self) -> Result<f64> {
        let mut shares = Vec::new();
        for node in self.followers() {
            let statuses = self.cluster.ledgers(node).list().await.map_err(ScenarioError::failed)?;
            shares.extend(statuses.iter().map(|status| status.disk_bytes as f64 / status.chain_bytes as f64));
        }
        Ok(mean(shares.into_iter()).unwrap_or_default())
    }

    /// A reader would take everything from the owner, which keeps the chain whole.
    pub async fn kill_owner(&mut self) {
        self.kill(OWNER).await;
    }

    pub async fn kill(&mut self, node: usize) {
        self.cluster.kill(node).await;
    }

    /// Counts the bytes of the fragments that a follower sends from now on.
    pub fn meter(&self, node: usize) -> Arc<AtomicU64> {
        let served = Arc::new(AtomicU64::new(0));
        let counter = served.clone();
        let count = move |reply: &mut Reply| {
            if let Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Fragments(sent)) })) = &reply.body {
                counter.fetch_add(sent.data.len() as u64, Ordering::Relaxed);
            }
        };
        self.cluster.wire().set_tamper(node, Some(Arc::new(count)));
        served
    }

    /// Whether the reader gets the block back.
    pub async fn read(&self, chain: &Chain) -> Result<bool> {
        let read = async {
            let block = self.cluster.ledgers(self.reader).get(chain.id, BlockName::Height(0)).await?;
            block.bytes.try_collect::<Vec<Bytes>>().await
        };
        let hung = |_| ScenarioError::Failed("a read of a ledger never ended; this is a bug in skep".into());
        match tokio::time::timeout(READ_DEADLINE, read).await.map_err(hung)? {
            Ok(pieces) if pieces.concat() == chain.block => Ok(true),
            Ok(_) => Err(ScenarioError::WrongBytes),
            Err(_) => Ok(false),
        }
    }
}
