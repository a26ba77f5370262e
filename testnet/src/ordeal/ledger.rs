//! A ledger that one node appends to and the others follow, and what must then be true of it.

use std::cell::RefCell;

use futures::future::join_all;
use futures::stream;
use rand_chacha::ChaCha8Rng;
use skep_protocol::ledger::{BlockName, Keep, LedgerId, LedgerStatus, Shape};

use super::Acknowledged;
use super::content::Content;
use super::round::{Round, liar};
use super::waiting::{ask, client};
use crate::checked::Checked;
use crate::process::Testnet;

pub(super) const OWNER: usize = 0;
const K: usize = 4;
/// Any one follower has enough but for chance, and two have with fragments to spare.
const FRAGMENTS: usize = 4;
const GROUP_BYTES: u64 = 32 << 10;
const MOST_BYTES: usize = 24_000;
/// The older blocks that are read after each round. The rest wait for the end of the run.
const SAMPLED: usize = 4;

#[derive(Clone, Copy)]
struct Block {
    height: u64,
    content: Content,
    round: usize,
}

pub(super) struct Ledger<'a> {
    testnet: &'a Testnet,
    pub id: LedgerId,
    blocks: RefCell<Vec<Block>>,
}

impl<'a> Ledger<'a> {
    pub async fn create(testnet: &'a Testnet, nodes: usize) -> Checked<Ledger<'a>> {
        let shape = Shape::new(K, GROUP_BYTES).map_err(|error| error.to_string())?;
        let id = ask(client(testnet, OWNER)?.create_ledger(shape, None)).await?;
        for node in (0..nodes).filter(|node| *node != OWNER) {
            ask(client(testnet, node)?.follow_ledger(id, Keep::Fragments(FRAGMENTS))).await?;
        }
        Ok(Ledger { testnet, id, blocks: RefCell::default() })
    }

    /// Appends a block. That promises no more than the owner's disk, so not in a round that destroys it.
    pub async fn write(&self, round: &Round, rng: &mut ChaCha8Rng, counts: &RefCell<Acknowledged>) -> Checked {
        if round.destroys(OWNER) {
            return Ok(());
        }
        let content = Content::draw(rng, MOST_BYTES);
        let owner = client(self.testnet, OWNER)?;
        let appended = ask(owner.append_blocks(self.id, None, false, stream::iter([content.stream()]))).await?;
        if let Some(last) = appended.last.filter(|_| appended.added == 1) {
            self.blocks.borrow_mut().push(Block { height: last.height, content, round: round.number });
            counts.borrow_mut().blocks += 1;
        }
        appended.failure.map_or(Ok(()), |failure| Err(failure.message))
    }

    /// What is not yet as it should be after a round.
    pub async fn problems(&self, round: &Round) -> Vec<String> {
        let blocks = self.blocks.borrow().clone();
        let statuses = join_all((0..round.nodes).map(|node| self.status(node))).await;
        let owners_tip = statuses[OWNER].as_ref().ok().map(|status| status.tip);
        let height = blocks.iter().map(|block| block.height).max();
        let is_behind = |status: &LedgerStatus| {
            status.height < height || !status.caught_up || owners_tip.is_some_and(|tip| tip != status.tip)
        };
        let judge = |status: &Checked<LedgerStatus>| match status.as_ref()? {
            LedgerStatus { fork_height: Some(fork), .. } => Err(format!("the owner has forked at height {fork}")),
            status if is_behind(status) => {
                let trouble = status.trouble.as_deref().unwrap_or("it names no trouble");
                Err(format!("it is not caught up, at height {:?} of {height:?} acknowledged: {trouble}", status.height))
            }
            _ => Checked::Ok(()),
        };
        let name = |(node, status)| Some(format!("the ledger at node {node}: {}", judge(status).err()?));
        let problems: Vec<String> = statuses.iter().enumerate().filter_map(name).collect();
        if !problems.is_empty() {
            return problems;
        }
        let (older, fresh) = blocks.split_at(blocks.partition_point(|block| block.round < round.number));
        let stride = older.len() / SAMPLED + 1;
        let sample = older.iter().skip(round.number % stride).step_by(stride);
        self.unreadable(sample.chain(fresh), round.nodes).await
    }

    /// Reads every block, and has a follower check the chain.
    pub async fn final_problems(&self, nodes: usize) -> Vec<String> {
        let blocks = self.blocks.borrow().clone();
        let mut problems = self.unreadable(blocks.iter(), nodes).await;
        let verify = async {
            client(self.testnet, OWNER + 1)?.verify_ledger(self.id, |_| ()).await.map_err(|error| error.to_string())
        };
        problems.extend(verify.await.err().map(|cause| format!("`ledger verify` fails: {cause}")));
        problems
    }

    async fn unreadable(&self, blocks: impl Iterator<Item = &Block>, nodes: usize) -> Vec<String> {
        let mut problems = Vec::new();
        for block in blocks {
            let Block { height, round, .. } = *block;
            // Any node before the liar.
            let node = height as usize % liar(nodes);
            if let Err(cause) = self.read(block, node).await {
                problems
                    .push(format!("block {height} (appended in round {round}) cannot be read at node {node}: {cause}"));
            }
        }
        problems
    }

    async fn read(&self, block: &Block, node: usize) -> Checked {
        let (_, download) = ask(client(self.testnet, node)?.block(self.id, BlockName::Height(block.height))).await?;
        block.content.compare(download).await
    }

    async fn status(&self, node: usize) -> Checked<LedgerStatus> {
        let followed = ask(client(self.testnet, node)?.ledgers()).await?;
        followed.into_iter().find(|status| status.id == self.id).ok_or("it no longer follows it".into())
    }
}
