//! Owners and followers that come back as old copies of themselves, and clocks that are wrong.

use super::*;
use crate::old_copies::keep_only_the_backup;

impl Chain {
    async fn refusal(&self) -> String {
        match self.cluster.ledgers(0).appender(self.id).await {
            Err(LedgerError::Refused(why)) => why,
            other => panic!("{:?}", other.map(|appender| appender.next())),
        }
    }

    async fn assert_one_history(&self, followers: Range<usize>) {
        self.follow(followers.clone(), 4).await;
        for index in followers {
            assert_eq!(self.own_status(index).await.fork_height, None);
            self.read_all(index).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_rolled_back_or_restored_owner_signs_nothing_until_every_follower_has_answered() {
    for is_backup in [false, true] {
        let mut chain = Chain::new(4, 4, 1000, &[2500]).await;
        chain.follow(1..3, 4).await;
        pass(Duration::from_secs(1)).await;
        let copy = chain.cluster.disk(0).snapshot();
        chain.cluster.kill(2).await;
        chain.append(&[1500]).await;
        chain.follow(1..2, 4).await;
        chain.kill(0..2).await;
        // So long that nobody has its announcement any more.
        pass(40 * MINUTE).await;

        chain.cluster.roll_back(0, &copy).await;
        if is_backup {
            keep_only_the_backup(&chain.cluster, 0).await;
        }
        chain.cluster.start(2).await;
        chain.cluster.start(0).await;
        let why = chain.refusal().await;
        assert!(why.contains(&chain.cluster.overlay(1).to_string()) && why.contains("skep ledger unlock"), "{why}");
        chain.cluster.stop(0).await;
        chain.cluster.start(0).await;
        chain.refusal().await;

        chain.cluster.start(1).await;
        chain.append(&[300]).await;
        assert_eq!(chain.blocks[2].info.height, 2);
        chain.assert_one_history(1..3).await;
        within(MINUTE, "mending", async || chain.own_status(0).await.damaged_groups == 0).await;
        chain.kill(1..3).await;
        chain.read_all(0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_from_before_the_first_follower_does_not_append_while_cut_off() {
    let mut chain = Chain::new(2, 4, 1000, &[100]).await;
    let copy = chain.cluster.disk(0).snapshot();
    chain.append(&[200]).await;
    chain.follow(1..2, 4).await;
    chain.cluster.roll_back(0, &copy).await;
    chain.cluster.wire().partition(&[0]);
    chain.cluster.start(0).await;
    assert!(chain.refusal().await.contains("no other member"));
    chain.cluster.wire().heal();
    pass(3 * MINUTE).await;
    chain.append(&[300]).await;
    chain.assert_one_history(1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_is_gone_holds_up_a_crashed_owner_once_and_a_stopped_one_never() {
    let mut chain = Chain::new(3, 4, 1000, &[100]).await;
    chain.follow(1..3, 4).await;
    chain.cluster.kill(2).await;
    chain.cluster.stop(0).await;
    chain.cluster.start(0).await;
    chain.append(&[200]).await;

    chain.cluster.start(0).await;
    chain.refusal().await;
    chain.cluster.ledgers(0).unlock(chain.id).await.unwrap();
    chain.append(&[300]).await;
    pass(40 * MINUTE).await;
    chain.cluster.start(0).await;
    chain.append(&[400]).await;
    chain.assert_one_history(1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_ledger_made_after_the_backup_comes_back_by_its_id() {
    let mut chain = Chain::new(2, 4, 1000, &[2500]).await;
    chain.follow(1..2, 4).await;
    chain.cluster.kill(0).await;
    keep_only_the_backup(&chain.cluster, 0).await;
    let note = Note { shelf: Shelf("ledgers"), key: chain.id.as_bytes().into(), value: None };
    chain.cluster.notebook(0).write(vec![note]).await.unwrap();
    chain.cluster.start(0).await;
    chain.cluster.ledgers(0).follow(chain.id, Keep::Full).await.unwrap();
    chain.append(&[300]).await;
    chain.assert_one_history(1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_restored_follower_is_not_counted_until_it_has_its_fragments_again() {
    let mut chain = Chain::new(3, 4, 1000, &[2500]).await;
    chain.follow(1..2, 4).await;
    chain.kill(0..2).await;
    keep_only_the_backup(&chain.cluster, 1).await;
    chain.cluster.start(1).await;
    pass(MINUTE).await;
    assert_eq!(chain.status(2).await.reach.map(|reach| (reach.fragments, reach.recoverable)), Some((0, false)));
    chain.cluster.start(0).await;
    within(5 * MINUTE, "mending", async || chain.own_status(1).await.damaged_groups == 0).await;
    chain.cluster.kill(0).await;
    chain.read_all(2).await;
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_corrected_freezes_neither_appends_nor_announcements() {
    const YEAR_SECS: i64 = 365 * 86_400;
    let mut chain = Chain::new(3, 4, 1000, &[100]).await;
    chain.follow(1..3, 4).await;
    let times = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let heard = times.clone();
    let listen = move |reply: &mut skep_proto::wire::Reply| {
        if let Some(reply::Body::Ledger(Answer { body: Some(answer::Body::Greeting(sent)) })) = &reply.body {
            heard.lock().unwrap().extend(sent.follower.as_ref().map(|record| record.unix_secs));
        }
    };
    chain.cluster.wire().set_tamper(1, Some(std::sync::Arc::new(listen)));
    for years in [10, -10, -57, 57] {
        (0..2).for_each(|index| chain.cluster.clock(index).jump(years * YEAR_SECS));
        pass(2 * MINUTE).await;
        chain.append(&[700]).await;
        chain.assert_one_history(1..3).await;
    }
    let mut times = times.lock().unwrap().clone();
    times.dedup();
    assert!(times.len() >= 4 && times.is_sorted(), "{times:?}");
}
