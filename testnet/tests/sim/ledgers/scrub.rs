//! A ledger's scrub takes up after a restart where it stopped.

use super::*;

const GROUPS: u64 = 400;
/// A quarter of a group, and its checksum.
const RECORD_BYTES: u64 = 1000 / 4 + 4;

/// Node 1 follows, and scrubs one group a second.
async fn slowly_scrubbed() -> Chain {
    let mut settings = settings();
    settings.scrub_rate = 32 << 10;
    let cluster = grow(Cluster::new(1, 3, settings), 2).await;
    let shape = Shape::new(4, 1000).unwrap();
    let id = cluster.ledgers(0).create(shape).await.unwrap();
    let mut chain = Chain { cluster, id, shape, blocks: Vec::new() };
    chain.append(&[GROUPS as usize * 1000]).await;
    chain.follow(1..2, 1).await;
    chain
}

async fn saved_notes(chain: &Chain) -> usize {
    chain.cluster.notebook(1).scan(Shelf("ledger-scrubs"), Vec::new(), 2).await.unwrap().len()
}

#[tokio::test(start_paused = true)]
async fn the_scrub_reads_only_the_rest_after_a_restart_and_then_rests_through_another() {
    let mut chain = slowly_scrubbed().await;
    let intact = chain.file(1, "fragment-0").await;
    let damaged = async |chain: &Chain| {
        let file = chain.file(1, "fragment-0").await;
        let differing = (0..).zip(file.iter().zip(&intact)).filter(|(_, (now, before))| now != before);
        Vec::from_iter(differing.map(|(offset, _): (u64, _)| offset / RECORD_BYTES))
    };

    pass(GRACE + Duration::from_secs(GROUPS * 3 / 4)).await;
    chain.cluster.kill(1).await;
    for group in [10, GROUPS - 10] {
        chain.cluster.files(1).flip(&chain.path("fragment-0"), group * RECORD_BYTES);
    }
    chain.cluster.start(1).await;
    // From the top it would find the first, and would not yet have come to the second.
    pass(GRACE + Duration::from_secs(GROUPS / 2)).await;
    assert_eq!(damaged(&chain).await, [10]);

    chain.cluster.kill(1).await;
    chain.cluster.start(1).await;
    pass(60 * MINUTE).await;
    assert_eq!(damaged(&chain).await, [10]);
    pass(settings().scrub_rest()).await;
    assert_eq!(chain.file(1, "fragment-0").await, intact);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_stops_following_forgets_where_its_scrub_was() {
    let chain = slowly_scrubbed().await;
    within(5 * MINUTE, "saving the place", async || saved_notes(&chain).await == 1).await;
    chain.cluster.ledgers(1).shrink(chain.id, 0, Blocks::All, false).await.unwrap();
    assert_eq!(saved_notes(&chain).await, 0);
    pass(10 * MINUTE).await;
    assert_eq!(saved_notes(&chain).await, 0);
}
