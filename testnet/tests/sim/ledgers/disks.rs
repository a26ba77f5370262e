//! Ledgers on disks that fail.

use skep_testnet::sim::Part;

use super::*;

impl Chain {
    /// A kill, after which nothing is left of the system's cache.
    async fn reboot(&mut self, index: usize) {
        self.cluster.kill(index).await;
        self.cluster.files(index).evict();
        self.cluster.cut_power(&[index]).await;
        self.cluster.start(index).await;
    }

    /// Checks the chain from what one follower has.
    async fn assert_whole_on(&mut self, index: usize) {
        for other in (0..self.cluster.node_count()).filter(|other| *other != index) {
            self.cluster.kill(other).await;
        }
        self.reboot(index).await;
        let verified = self.cluster.ledgers(index).verify(self.id, |_| ()).await.unwrap();
        assert_eq!(verified.blocks, self.blocks.len() as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn an_owner_whose_sync_failed_says_so_and_does_not_try_the_same_sync_again() {
    let mut chain = Chain::new(1, 4, 1000, &[700]).await;
    let mut appender = chain.cluster.ledgers(0).appender(chain.id).await.unwrap();
    appender.append(stream::iter([Ok(random_bytes(9, 3000))])).await.unwrap();
    chain.cluster.disk(0).fail_next_sync(&[Part::Files]);
    for _ in 0..2 {
        assert!(matches!(appender.commit().await, Err(LedgerError::Store(_))));
    }
    drop(appender);
    assert!(chain.own_status(0).await.trouble.is_some());
    chain.append(&[2000]).await;
    assert_eq!(chain.own_status(0).await.trouble, None);
    chain.assert_whole_on(0).await;
}

#[tokio::test(start_paused = true)]
async fn a_head_that_may_be_in_the_notebook_keeps_its_blocks() {
    let mut chain = Chain::new(1, 4, 1000, &[700]).await;
    // Of so many failed writes, some land.
    for round in 0..8 {
        let mut appender = chain.cluster.ledgers(0).appender(chain.id).await.unwrap();
        appender.append(stream::iter([Ok(random_bytes(round, 1500))])).await.unwrap();
        chain.cluster.disk(0).fail_next_sync(&[Part::Notebook]);
        assert!(appender.commit().await.is_err());
        drop(appender);
        pass(Duration::from_secs(1)).await;
        chain.assert_whole_on(0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_whose_sync_failed_fetches_the_groups_again() {
    for keep in [Keep::Full, Keep::Fragments(4)] {
        let mut chain = Chain::new(2, 4, 10_000, &[]).await;
        chain.cluster.ledgers(1).follow(chain.id, keep).await.unwrap();
        chain.cluster.ledgers(1).caught_up(chain.id).await.unwrap();
        // So slowly that it syncs on the way.
        chain.cluster.wire().set_bandwidth(0, Some(40_000));
        chain.cluster.disk(1).fail_next_sync(&[Part::Files]);
        chain.append(&[100_000, 100_000]).await;
        within(2 * MINUTE, "catching up", async || chain.own_status(1).await.height == Some(1)).await;
        assert_eq!(chain.cluster.disk(1).failed_syncs(), 1);
        chain.assert_whole_on(1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_repair_whose_sync_failed_is_written_again_even_after_a_kill() {
    for is_killed in [false, true] {
        let mut chain = Chain::new(2, 4, 1000, &[700; 5]).await;
        chain.follow(1..2, 4).await;
        chain.cluster.kill(1).await;
        let files = chain.cluster.files(1);
        files.remove(&chain.path("fragment-2")).await.unwrap();
        files.sync(vec![chain.path("fragment-2")]).await.unwrap();
        chain.cluster.disk(1).fail_next_sync(&[Part::Files]);
        chain.cluster.start(1).await;
        within(MINUTE, "the sync", async || chain.cluster.disk(1).failed_syncs() == 1).await;
        if is_killed {
            chain.cluster.start(1).await;
        }
        within(MINUTE, "mending", async || chain.own_status(1).await.damaged_groups == 0).await;
        chain.assert_whole_on(1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn bad_sectors_cost_only_what_lies_in_them_and_are_healed() {
    let mut chain = Chain::new(4, 4, 4000, &[700; 40]).await;
    chain.follow(1..3, 4).await;
    chain.cluster.kill(0).await;
    chain.cluster.files(1).spoil_sector(&chain.path("fragment-0"), 100);
    chain.cluster.files(2).spoil_sector(&chain.path("fragment-1"), 100);
    chain.cluster.files(1).spoil_sector(&chain.path("index"), 0);
    chain.cluster.files(2).spoil_sector(&chain.path("index"), 1100);
    chain.cluster.files(1).spoil_sector(&chain.path("seals"), 600);
    chain.cluster.files(2).spoil_sector(&chain.path("tail-8"), 0);
    chain.read_all(3).await;
    let is_healed = async || (1..3).all(|index| chain.cluster.files(index).bad_sectors() == 0);
    within(10 * MINUTE, "healing", is_healed).await;
    // One write makes a sector readable. What else lay in it is mended as the scrub gets there.
    pass(MINUTE).await;
    assert_eq!(chain.named_by(3).await, []);
    chain.assert_whole_on(1).await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_seal_is_fetched_when_every_fragment_is_needed() {
    let mut chain = Chain::new(3, 4, 1000, &[2500]).await;
    chain.follow(1..3, 2).await;
    chain.cluster.kill(0).await;
    chain.cluster.files(1).spoil_sector(&chain.path("seals"), 0);
    within(5 * MINUTE, "healing", async || chain.cluster.files(1).bad_sectors() == 0).await;
    pass(MINUTE).await;
    chain.read_all(2).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_starts_and_serves_on_a_read_only_or_full_disk() {
    for is_full in [false, true] {
        let mut chain = Chain::new(3, 4, 10_000, &[25_000]).await;
        chain.follow(1..2, 4).await;
        chain.cluster.kill(1).await;
        chain.cluster.files(1).write(&chain.path("tail-9"), 0, "left by a crash".into()).await.unwrap();
        chain.cluster.disk(1).set_full(is_full);
        chain.cluster.disk(1).set_read_only(!is_full);
        chain.cluster.start(1).await;
        chain.append(&[25_000]).await;
        within(MINUTE, "the failure", async || chain.own_status(1).await.trouble.is_some()).await;
        assert_eq!(chain.own_status(1).await.damaged_groups, 0);
        assert_eq!(chain.status(2).await.reach.unwrap().survives_followers, 0);

        chain.cluster.kill(0).await;
        let ledgers = chain.cluster.ledgers(1);
        assert!(ledgers.get(chain.id, BlockName::Height(0)).await.is_ok());
        assert_eq!(ledgers.shrink(chain.id, 0, Blocks::All, true).await.is_ok(), is_full);
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_goes_on_as_soon_as_its_disk_does() {
    for is_full in [false, true] {
        let mut chain = Chain::new(2, 4, 10_000, &[]).await;
        chain.follow(1..2, 4).await;
        chain.cluster.disk(1).set_full(is_full);
        chain.cluster.disk(1).set_read_only(!is_full);
        chain.append(&[25_000]).await;
        pass(5 * MINUTE).await;
        chain.cluster.disk(1).mend();
        within(MINUTE / 3, "catching up", async || chain.own_status(1).await.caught_up).await;
    }
}
