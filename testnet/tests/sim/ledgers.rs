mod copies;
mod disks;
mod scrub;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{TryStreamExt, stream};
use skep_coding::Overlay;
use skep_proto::ledger::{Answer, answer};
use skep_proto::wire::reply;
use skep_protocol::ledger::{BlockInfo, BlockName, Blocks, Keep, LedgerError, LedgerId, LedgerStatus, Shape};
use skep_protocol::world::{Files, Note, Notebook, Shelf};
use skep_testnet::falsify_fragments;
use skep_testnet::sim::Cluster;

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

/// A ledger that node 0 owns, and what was put in it.
struct Chain {
    cluster: Cluster,
    id: LedgerId,
    shape: Shape,
    blocks: Vec<Appended>,
}

struct Appended {
    info: BlockInfo,
    bytes: Bytes,
}

impl Chain {
    async fn new(nodes: usize, k: usize, group_bytes: u64, sizes: &[usize]) -> Chain {
        let cluster = cluster(nodes, 3).await;
        let shape = Shape::new(k, group_bytes).unwrap();
        let id = cluster.ledgers(0).create(shape).await.unwrap();
        let mut chain = Chain { cluster, id, shape, blocks: Vec::new() };
        chain.append(sizes).await;
        chain
    }

    async fn append(&mut self, sizes: &[usize]) {
        let mut appender = self.cluster.ledgers(0).appender(self.id).await.unwrap();
        for size in sizes {
            let bytes = random_bytes((self.blocks.len() + size) as u64, *size);
            let info = appender.append(stream::iter([Ok(bytes.clone())])).await.unwrap();
            self.blocks.push(Appended { info, bytes });
        }
        appender.commit().await.unwrap();
    }

    async fn follow(&self, nodes: Range<usize>, rows: usize) {
        let follow = async |index| {
            self.cluster.ledgers(index).follow(self.id, Keep::Fragments(rows)).await?;
            self.cluster.ledgers(index).caught_up(self.id).await
        };
        try_join_all(nodes.map(follow)).await.unwrap();
    }

    async fn kill(&mut self, nodes: Range<usize>) {
        for index in nodes {
            self.cluster.kill(index).await;
        }
    }

    /// The bytes, and whether they were decoded.
    async fn get(&self, reader: usize, name: BlockName) -> Result<(Bytes, bool), LedgerError> {
        let block = self.cluster.ledgers(reader).get(self.id, name).await?;
        Ok((block.bytes.try_collect::<Vec<_>>().await?.concat().into(), block.decoded))
    }

    /// Reads every block, by height and by hash in turn, and returns how many were decoded.
    async fn read_all(&self, reader: usize) -> usize {
        let mut decoded = 0;
        for Appended { info, bytes } in &self.blocks {
            let name = if info.height % 2 == 0 { BlockName::Height(info.height) } else { BlockName::Hash(info.hash) };
            let (got, was_decoded) = self.get(reader, name).await.unwrap();
            assert!(got == bytes, "block {} came back changed", info.height);
            decoded += usize::from(was_decoded);
        }
        decoded
    }

    async fn status(&self, index: usize) -> LedgerStatus {
        self.cluster.ledgers(index).status(self.id).await.unwrap()
    }

    /// What a node knows without asking anyone.
    async fn own_status(&self, index: usize) -> LedgerStatus {
        self.cluster.ledgers(index).list().await.unwrap().remove(0)
    }

    fn path(&self, name: &str) -> String {
        format!("ledgers/{}/{name}", self.id)
    }

    async fn file(&self, index: usize, name: &str) -> Bytes {
        self.cluster.files(index).read(&self.path(name), 0, 1 << 30).await.unwrap()
    }

    async fn make_lie(&self, index: usize, rows: Range<u8>) {
        for row in rows {
            let name = format!("fragment-{row}");
            let mut file = self.file(index, &name).await.to_vec();
            falsify_fragments(&mut file, row, self.shape.fragment_bytes());
            self.cluster.files(index).write(&self.path(&name), 0, file.into()).await.unwrap();
        }
    }

    async fn named_by(&self, index: usize) -> Vec<Overlay> {
        self.status(index).await.liars.iter().map(|liar| liar.overlay).collect()
    }

    fn overlays(&self, nodes: &[usize]) -> Vec<Overlay> {
        let mut overlays: Vec<_> = nodes.iter().map(|index| self.cluster.overlay(*index)).collect();
        overlays.sort();
        overlays
    }
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_rebuilds_the_chain_from_low_storage_nodes_alone() {
    // Among them an empty block, one that ends with its group, and one of many groups.
    let mut chain = Chain::new(40, 100, 2000, &[0, 2000 - 2 * 141, 200, 9000, 1, 300, 300, 1900, 250]).await;
    chain.follow(1..26, 5).await;
    assert_eq!(
        chain.status(30).await.reach.map(|reach| (reach.followers, reach.fragments, reach.survives_followers)),
        Some((26, 225, 5))
    );
    chain.kill(0..5).await;
    let newcomer = chain.cluster.add().await.unwrap();
    assert_eq!(chain.read_all(newcomer).await, 8);
    chain.follow(newcomer..newcomer + 1, 5).await;
    assert_eq!(chain.status(newcomer).await.height, Some(8));

    chain.kill(5..8).await;
    let failure = chain.get(31, BlockName::Height(0)).await.unwrap_err();
    assert_eq!(failure, LedgerError::TooFewFragments { group: 0, found: 95, needed: 100 });
    assert_eq!(chain.status(31).await.reach.map(|reach| (reach.fragments, reach.recoverable)), Some((95, false)));
    assert_eq!(chain.get(31, BlockName::Height(8)).await.unwrap(), (chain.blocks[8].bytes.clone(), false));
    for name in [BlockName::Height(9), BlockName::Hash([7; 32].into())] {
        assert_eq!(chain.get(31, name).await.unwrap_err(), LedgerError::NoBlock { name, first_height: 0, blocks: 9 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_never_has_much_more_than_its_share_on_disk() {
    let chain = Chain::new(2, 100, 50_000, &[9_000_000, 900, 40_000, 6_000_000, 70_000]).await;
    chain.follow(1..2, 5).await;
    let peak = chain.cluster.files(1).peak_disk_bytes();
    let chain_bytes = chain.status(1).await.chain_bytes;
    assert_eq!(chain_bytes, 15_110_900);
    assert!(peak > chain_bytes / 20 && peak < chain_bytes * 6 / 100, "{peak}");
}

#[tokio::test(start_paused = true)]
async fn followers_get_new_blocks_as_they_come_even_when_cut_off_from_the_owner() {
    let mut chain = Chain::new(5, 4, 1000, &[]).await;
    chain.follow(1..5, 2).await;
    for size in [10, 10, 700, 3000, 0] {
        chain.append(&[size]).await;
        pass(Duration::from_millis(500)).await;
        for index in 1..5 {
            assert_eq!(chain.own_status(index).await.height, Some(chain.blocks.len() as u64 - 1));
        }
    }
    chain.cluster.kill(4).await;
    chain.append(&[2500]).await;
    pass(Duration::from_secs(1)).await;
    chain.cluster.kill(0).await;
    chain.cluster.start(4).await;
    within(MINUTE, "catching up", async || chain.own_status(4).await.height == Some(5)).await;
    chain.read_all(4).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_resumes_after_crashes_with_the_same_fragments() {
    let mut chain = Chain::new(3, 10, 10_000, &[200_000, 5000, 300_000, 5000, 100_000]).await;
    chain.cluster.wire().set_bandwidth(0, Some(40_000));
    chain.cluster.ledgers(1).follow(chain.id, Keep::Fragments(10)).await.unwrap();
    let mut heights = Vec::new();
    for seed in 0..3 {
        pass(Duration::from_secs(7)).await;
        chain.cluster.kill(1).await;
        chain.cluster.files(1).crash(seed);
        chain.cluster.start(1).await;
        heights.push(chain.own_status(1).await.height);
    }
    assert!(heights.is_sorted() && heights[0] < heights[2] && heights[0] < Some(4), "{heights:?}");
    chain.cluster.wire().clear_faults();
    chain.follow(1..2, 10).await;
    chain.follow(2..3, 3).await;
    chain.cluster.kill(0).await;
    let verified = chain.cluster.ledgers(2).verify(chain.id, |_| ()).await.unwrap();
    assert_eq!((verified.blocks, verified.decoded_blocks, verified.liars.len()), (5, 5, 0));
}

#[tokio::test(start_paused = true)]
async fn liars_are_named_and_their_evidence_convinces_another_node() {
    let mut chain = Chain::new(29, 100, 5000, &[4000, 4000, 4000]).await;
    chain.follow(1..26, 5).await;
    chain.cluster.kill(0).await;
    chain.make_lie(3, 0..5).await;
    chain.make_lie(9, 4..5).await;
    chain.make_lie(17, 0..2).await;
    assert_eq!(chain.read_all(26).await, 3);
    assert_eq!(chain.named_by(26).await, chain.overlays(&[3, 9, 17]));
    assert_eq!(chain.status(26).await.reach.unwrap().fragments, 110);

    let liars = chain.cluster.ledgers(27).verify(chain.id, |_| ()).await.unwrap().liars;
    assert_eq!(liars, chain.status(26).await.liars);
    chain.cluster.start(27).await;
    assert_eq!(chain.named_by(27).await, chain.overlays(&[3, 9, 17]));

    chain.kill(3..4).await;
    let evidence =
        liars.iter().find(|liar| liar.overlay == chain.cluster.overlay(3)).unwrap().evidence.clone().unwrap();
    let judge = chain.cluster.ledgers(28);
    assert_eq!(judge.check_evidence(&evidence).await.unwrap().1.overlay, chain.cluster.overlay(3));
    for place in (0..evidence.len()).step_by(7) {
        let mut altered = evidence.clone();
        altered.replace_range(place..=place, if &evidence[place..=place] == "1" { "2" } else { "1" });
        assert!(matches!(judge.check_evidence(&altered).await, Err(LedgerError::BadEvidence(_))), "{place}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_an_honest_node_signed_is_no_evidence() {
    use prost::Message;
    use sha2::{Digest, Sha256};

    #[derive(Clone, Default)]
    struct Heard {
        fragments: Option<skep_proto::ledger::Fragments>,
        announcement: Option<skep_proto::ledger::Follower>,
    }

    let mut chain = Chain::new(4, 4, 1000, &[1500]).await;
    chain.follow(1..3, 4).await;
    chain.cluster.kill(0).await;
    chain.make_lie(1, 0..1).await;
    let heard = std::sync::Arc::new(std::sync::Mutex::new(Heard::default()));
    let listener = heard.clone();
    let judge = chain.cluster.ledgers(3);
    let listen = move |reply: &mut skep_proto::wire::Reply| match &reply.body {
        Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Fragments(sent)) })) => {
            listener.lock().unwrap().fragments = Some(sent.clone())
        }
        Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Greeting(sent)) })) => {
            listener.lock().unwrap().announcement = sent.follower.clone()
        }
        _ => {}
    };
    chain.cluster.wire().set_tamper(2, Some(std::sync::Arc::new(listen)));
    let liars = judge.verify(chain.id, |_| ()).await.unwrap().liars;
    let lie =
        skep_proto::ledger::Statement::decode(&hex::decode(liars[0].evidence.as_ref().unwrap()).unwrap()[..]).unwrap();
    let Heard { fragments: Some(sent), announcement: Some(follower) } = heard.lock().unwrap().clone() else {
        panic!("node 2 was not asked")
    };
    let truth = skep_proto::ledger::Statement {
        data_digest: Sha256::digest(&sent.data).to_vec().into(),
        key: chain.cluster.key(2).public().compressed().to_vec().into(),
        nonce: follower.nonce,
        signature: sent.signature,
        ..lie
    };
    let verdict = judge.check_evidence(&hex::encode(truth.encode_to_vec())).await;
    assert_eq!(verdict.unwrap_err(), LedgerError::BadEvidence("the fragments that it describes are right"));
    assert_eq!(chain.named_by(3).await, chain.overlays(&[1]));
}

#[tokio::test(start_paused = true)]
async fn false_places_and_tails_are_passed_over() {
    let mut chain = Chain::new(6, 4, 1000, &[600, 600, 600, 10]).await;
    chain.follow(1..5, 3).await;
    chain.cluster.kill(0).await;
    let spoil = |reply: &mut skep_proto::wire::Reply| match &mut reply.body {
        Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Place(place)) })) => place.offset ^= 741,
        Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Tail(tail)) })) => {
            *tail = vec![0; tail.len()].into()
        }
        _ => {}
    };
    (1..4).for_each(|index| chain.cluster.wire().set_tamper(index, Some(std::sync::Arc::new(spoil))));
    assert_eq!(chain.read_all(5).await, 3);
}

#[tokio::test(start_paused = true)]
async fn a_slow_follower_is_replaced() {
    let mut chain = Chain::new(8, 10, 1000, &[900, 900, 900, 900, 900, 10]).await;
    chain.follow(1..7, 5).await;
    chain.cluster.kill(0).await;
    chain.status(7).await;
    (1..4).for_each(|index| chain.cluster.wire().set_silent(index, true));
    for height in 0..6 {
        let (got, took) = timed(chain.get(7, BlockName::Height(height))).await;
        assert!(got.unwrap().0 == chain.blocks[height as usize].bytes && took < Duration::from_secs(2), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_ends_when_the_followers_that_it_knew_have_just_died() {
    let mut chain = Chain::new(7, 8, 1000, &[900; 3]).await;
    chain.follow(1..6, 2).await;
    chain.status(6).await;
    chain.kill(0..3).await;
    for _ in 0..4 {
        let outcome = tokio::time::timeout(MINUTE, chain.get(6, BlockName::Height(0))).await;
        assert_eq!(outcome, Ok(Err(LedgerError::TooFewFragments { group: 0, found: 6, needed: 8 })));
    }
}

#[tokio::test(start_paused = true)]
async fn damage_is_not_served_and_is_mended() {
    let mut chain = Chain::new(5, 4, 1000, &[700; 5]).await;
    chain.follow(1..4, 4).await;
    chain.cluster.kill(0).await;
    let names = ["fragment-0", "fragment-3", "seals", "index", "tail-4"];
    let sound = futures::future::join_all(names.map(|name| chain.file(1, name))).await;
    let is_mended =
        async |chain: &Chain| futures::future::join_all(names.map(|name| chain.file(1, name))).await == sound;
    names.iter().for_each(|name| chain.cluster.files(1).flip(&chain.path(name), 100));
    assert_eq!(chain.cluster.ledgers(4).verify(chain.id, |_| ()).await.unwrap().liars, []);
    within(5 * MINUTE, "mending", async || is_mended(&chain).await).await;

    chain.cluster.kill(1).await;
    for name in names {
        chain.cluster.files(1).remove(&chain.path(name)).await.unwrap();
    }
    chain.cluster.start(1).await;
    within(MINUTE / 2, "mending", async || is_mended(&chain).await).await;
    assert_eq!(chain.named_by(4).await, []);
}

#[tokio::test(start_paused = true)]
async fn shrinking_only_deletes_and_never_loses_a_block_unless_forced() {
    let mut chain = Chain::new(4, 8, 40_000, &[39_000; 10]).await;
    chain.follow(1..3, 8).await;
    let shrink = async |chain: &Chain, index, rows, blocks, force| {
        chain.cluster.ledgers(index).shrink(chain.id, rows, blocks, force).await
    };
    shrink(&chain, 0, 4, Blocks::All, false).await.unwrap();
    assert!(matches!(chain.cluster.ledgers(0).appender(chain.id).await, Err(LedgerError::Refused(_))));

    let written = chain.cluster.files(1).bytes_written();
    assert_eq!(shrink(&chain, 1, 6, Blocks::All, false).await, Ok(2 * (9 * 5004u64).next_multiple_of(4096)));
    assert_eq!(shrink(&chain, 1, 1, Blocks::Below(5), false).await, Ok(5 * (4 * 5004 / 4096 * 4096)));
    assert_eq!(chain.cluster.files(1).bytes_written(), written);
    assert_eq!(chain.status(3).await.reach.unwrap().fragments, 13);
    assert_eq!(
        shrink(&chain, 2, 2, Blocks::All, false).await,
        Err(LedgerError::WouldLose { group: 0, found: 7, needed: 8 })
    );
    assert_eq!(chain.cluster.ledgers(2).depending_on_this_node().await, [chain.id]);
    assert_eq!(chain.cluster.ledgers(1).depending_on_this_node().await, []);

    // Either could go alone, but not both.
    let (first, second) =
        tokio::join!(shrink(&chain, 0, 0, Blocks::All, false), shrink(&chain, 2, 4, Blocks::All, false));
    assert!(first.is_err() || second.is_err());
    chain.cluster.start(1).await;
    chain.read_all(3).await;

    chain.cluster.ledgers(1).follow(chain.id, Keep::Full).await.unwrap();
    shrink(&chain, 2, 0, Blocks::All, false).await.unwrap();
    assert_eq!(chain.cluster.files(2).disk_bytes("ledgers"), 0);
    assert_eq!(chain.read_all(3).await, 0);
    shrink(&chain, 1, 1, Blocks::All, true).await.unwrap();
    assert!(!chain.status(3).await.reach.unwrap().recoverable);
}

#[tokio::test(start_paused = true)]
async fn age_decides_which_groups_shrink() {
    let mut chain = Chain::new(2, 4, 20_000, &[60_000]).await;
    pass(10 * MINUTE).await;
    chain.append(&[60_000]).await;
    chain.follow(1..2, 4).await;
    assert_eq!(
        chain.cluster.ledgers(1).shrink(chain.id, 0, Blocks::OlderThan(5 * MINUTE), false).await,
        Ok(4 * (3 * 5004 / 4096 * 4096))
    );
    let status = chain.own_status(1).await;
    assert_eq!((status.keep_oldest, status.keep), (Some(Keep::Fragments(0)), Some(Keep::Fragments(4))));
}

#[tokio::test(start_paused = true)]
async fn a_fork_by_the_owner_is_reported_whatever_its_length() {
    for (ours, theirs) in
        [(&[10][..], &[11][..]), (&[10], &[11, 11]), (&[10, 10], &[11]), (&[2500], &[3000, 3000]), (&[718], &[719, 5])]
    {
        let mut chain = Chain::new(4, 4, 1000, &[0]).await;
        let (key, backup) = chain.cluster.notebook(0).scan(Shelf("ledgers"), Vec::new(), 1).await.unwrap().remove(0);
        chain.follow(1..3, 4).await;
        chain.cluster.kill(2).await;
        chain.append(ours).await;
        chain.follow(1..2, 4).await;
        chain.kill(0..2).await;
        let first_history = chain.blocks.split_off(1);

        let note = Note { shelf: Shelf("ledgers"), key, value: Some(backup) };
        chain.cluster.notebook(0).write(vec![note]).await.unwrap();
        chain.cluster.start(0).await;
        chain.cluster.start(2).await;
        chain.cluster.ledgers(0).unlock(chain.id).await.unwrap();
        chain.append(theirs).await;
        chain.follow(2..3, 4).await;
        chain.cluster.start(1).await;
        for index in 0..3 {
            within(5 * MINUTE, "finding the fork", async || chain.own_status(index).await.fork_height.is_some()).await;
        }
        chain.cluster.start(1).await;
        assert!(matches!(chain.cluster.ledgers(1).caught_up(chain.id).await, Err(LedgerError::Forked { .. })));
        assert!(matches!(chain.cluster.ledgers(0).appender(chain.id).await, Err(LedgerError::Forked { .. })));
        assert_eq!(chain.get(1, BlockName::Height(1)).await.unwrap().0, first_history[0].bytes);
        assert_eq!(chain.named_by(1).await, []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_append_leaves_no_trace() {
    let mut chain = Chain::new(2, 4, 1000, &[100]).await;
    assert!(matches!(chain.cluster.ledgers(1).appender(chain.id).await, Err(LedgerError::Refused(_))));
    let mut appender = chain.cluster.ledgers(0).appender(chain.id).await.unwrap();
    let cut = stream::iter([Ok(random_bytes(1, 2 << 20)), Err(std::io::Error::other("cut"))]);
    assert_eq!(appender.append(cut).await, Err(LedgerError::Input("cut".into())));
    drop(appender);
    within(MINUTE, "sweeping", async || chain.file(0, "stream").await.len() == 241).await;
    chain.append(&[1200]).await;
    chain.follow(1..2, 1).await;
    chain.read_all(1).await;
    assert_eq!(
        chain.cluster.ledgers(1).status([9; 32].into()).await.unwrap_err(),
        LedgerError::Unknown([9; 32].into())
    );
}

#[tokio::test(start_paused = true)]
async fn a_shrink_does_not_count_on_liars() {
    let chain = Chain::new(3, 4, 1000, &[5000]).await;
    chain.follow(1..3, 4).await;
    chain.cluster.ledgers(0).shrink(chain.id, 0, Blocks::All, false).await.unwrap();
    chain.make_lie(2, 0..4).await;
    let refusal = chain.cluster.ledgers(1).shrink(chain.id, 2, Blocks::All, false).await;
    assert_eq!(refusal, Err(LedgerError::WouldLose { group: 0, found: 2, needed: 4 }));
}

#[tokio::test(start_paused = true)]
async fn damage_that_cannot_be_mended_is_retried_ever_less_often() {
    let chain = Chain::new(2, 4, 1000, &[5000]).await;
    chain.cluster.files(0).flip(&chain.path("stream"), 1500);
    assert!(chain.cluster.ledgers(1).verify(chain.id, |_| ()).await.is_err());
    chain.cluster.wire().reset_traffic();
    pass(5 * MINUTE).await;
    assert!(chain.cluster.wire().traffic().requests < 300, "{:?}", chain.cluster.wire().traffic());
    assert!(!chain.status(1).await.reach.unwrap().recoverable);
}

#[tokio::test(start_paused = true)]
async fn a_head_that_died_with_its_owner_does_not_hide_the_blocks_before_it() {
    let mut chain = Chain::new(3, 4, 1000, &[100]).await;
    chain.follow(1..2, 2).await;
    let withhold = |reply: &mut skep_proto::wire::Reply| {
        if let Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Tail(tail)) })) = &mut reply.body {
            tail.clear();
        }
    };
    chain.cluster.wire().set_tamper(0, Some(std::sync::Arc::new(withhold)));
    chain.append(&[100]).await;
    pass(Duration::from_secs(1)).await;
    chain.cluster.kill(0).await;
    chain.cluster.ledgers(2).follow(chain.id, Keep::Fragments(2)).await.unwrap();
    assert!(matches!(chain.cluster.ledgers(2).caught_up(chain.id).await, Err(LedgerError::Unreachable(_))));
    chain.cluster.kill(1).await;
    assert_eq!(chain.get(2, BlockName::Height(0)).await.unwrap().0, chain.blocks[0].bytes);
}
