//! Followers greet one another with what they have and the heads that they know. New blocks and forks spread so.
//!
//! A *poll* looks all the followers up and greets each. One runs at a time, and serves all who wait for it.

use std::sync::Arc;

use futures::{StreamExt, stream};
use skep_coding::Overlay;
use skep_proto::ledger::Greeting;
use tokio::sync::watch;

use crate::chain::{Head, StoredPart};
use crate::followers::{Announcement, Follower, FollowerTable};
use crate::{Ledger, LedgerError};

/// The owner tells everyone of a new head. This many more greetings from each follower reach those whom it could not.
const FAN_OUT: usize = 3;

/// Waits for word of more followers, for as long as there can be any.
pub(crate) struct FollowerWatch<'a> {
    ledger: &'a Arc<Ledger>,
    table: watch::Receiver<FollowerTable>,
    polls_before: u64,
    is_over: bool,
}

impl FollowerWatch<'_> {
    pub fn new(ledger: &Arc<Ledger>) -> FollowerWatch<'_> {
        let table = ledger.followers.subscribe();
        let polls_before = table.borrow().polls_begun();
        FollowerWatch { ledger, table, polls_before, is_over: false }
    }

    /// Returns when something may have changed, or false if a poll that is newer than this watch has been seen to end.
    pub async fn news(&mut self) -> bool {
        if self.table.borrow().polls_ended() > self.polls_before {
            // True once more, so that the caller looks at what the poll has found.
            return !std::mem::replace(&mut self.is_over, true);
        }
        let has_polled = self.table.borrow().polls_begun() > self.polls_before;
        if !has_polled && !self.table.has_changed().unwrap_or(false) {
            start_poll(self.ledger);
        }
        tokio::select! {
            biased;
            () = self.ledger.host.stopped() => false,
            changed = self.table.changed() => changed.is_ok(),
        }
    }
}

/// Returns when all have answered, or failed to, in a poll that began after this call.
pub(crate) async fn poll(ledger: &Arc<Ledger>) {
    let mut watch = FollowerWatch::new(ledger);
    while watch.news().await {}
}

/// Returns once there has been a poll since the node started.
pub(crate) async fn first_poll(ledger: &Arc<Ledger>) {
    let mut watch = FollowerWatch::new(ledger);
    while watch.table.borrow().polls_ended() == 0 && watch.news().await {}
}

/// Starts a poll now, or after the one under way.
pub(crate) fn start_poll(ledger: &Arc<Ledger>) {
    if ledger.followers.begin_poll() {
        ledger.host.spawn(run_poll(ledger.clone()));
    }
}

async fn run_poll(ledger: Arc<Ledger>) {
    // Those that are known need not wait for the search.
    let known: Vec<_> = ledger.followers.all().into_iter().map(|(follower, _)| follower).collect();
    let is_known = |new: &Announcement| {
        known.iter().any(|old| old.announcement.overlay == new.overlay && old.announcement.record == new.record)
    };
    let greet_new = async {
        search(&ledger).await;
        let mut new = ledger.followers.all();
        new.retain(|(follower, stored)| stored.is_none() && !is_known(&follower.announcement));
        greet_all(&ledger, new.into_iter().map(|(follower, _)| follower).collect()).await;
    };
    tokio::join!(biased; greet_all(&ledger, known.clone()), greet_new);
    // Before the end is told, since an appender waits for that.
    if ledger.is_owned() && !ledger.certainty.lock().is_sure() {
        let silent = ledger.silent_followers();
        let is_cut_off = ledger.members.is_cut_off();
        ledger.certainty.lock().review(&silent, is_cut_off);
    }
    if ledger.followers.end_poll() {
        start_poll(&ledger);
    }
}

/// Looks the followers up, and announces this node if it is one.
pub(crate) async fn search(ledger: &Ledger) {
    let announced = ledger.state.stored().map(|_| ledger.followers.own_announcement().record);
    ledger.followers.learn(ledger.providers.search(ledger.charter.id, announced).await);
}

pub(crate) async fn greet_a_few(ledger: Arc<Ledger>) {
    let mut live = ledger.followers.all();
    // Half of the turns go to those that were alive, however many of the dead are remembered.
    let any = live.split_off(live.len().saturating_sub(FAN_OUT / 2));
    live.retain(|(_, stored)| stored.is_some());
    live.truncate(FAN_OUT - any.len());
    greet_all(&ledger, live.into_iter().chain(any).map(|(follower, _)| follower).collect()).await;
}

pub(crate) async fn greet_all(ledger: &Arc<Ledger>, followers: Vec<Follower>) {
    let greetings = stream::iter(followers).for_each_concurrent(Follower::GREETED_AT_ONCE, |follower| async move {
        let overlay = follower.announcement.overlay;
        let theirs = follower.greet(own_greeting(ledger)).await;
        let has_stopped_following = theirs.as_ref().is_some_and(|theirs| theirs.holdings.is_none());
        if has_stopped_following && ledger.is_owned() && ledger.certainty.lock().dismiss(overlay) {
            save_in_background(ledger.clone());
        }
        take_greeting(ledger, overlay, &theirs.unwrap_or_default()).await;
    });
    greetings.await;
}

/// It is empty unless this node follows the ledger.
pub(crate) fn own_greeting(ledger: &Ledger) -> Greeting {
    ledger.state.offered().map_or_else(Greeting::default, |holdings| Greeting {
        follower: Some(ledger.followers.own_announcement().record),
        charter: ledger.charter.encode().into(),
        holdings: Some(holdings),
    })
}

pub(crate) async fn take_greeting(ledger: &Arc<Ledger>, from: Overlay, greeting: &Greeting) {
    let Ledger { host, charter, followers, .. } = &**ledger;
    let announcement = greeting.follower.as_ref().and_then(|record| Announcement::verify(host, &charter.id, record));
    let told = greeting.holdings.as_ref().and_then(|told| StoredPart::decode(charter, &*host.compute, told));
    let Some((announcement, (stored, heads))) = announcement.filter(|it| it.overlay == from).zip(told) else {
        return followers.mark_silent(&from);
    };
    let their_heads = [stored.reached, Some(heads.latest), heads.rival];
    followers.note_greeting(announcement.clone(), stored);
    for head in their_heads.into_iter().flatten() {
        take_head(ledger, head).await;
    }
    // Only now, or the owner could be sure of a head that is not yet the latest.
    if ledger.is_owned() && ledger.certainty.lock().note_heard(announcement) {
        save_in_background(ledger.clone());
    }
}

/// If this fails, the follower's task makes up for it.
fn save_in_background(ledger: Arc<Ledger>) {
    ledger.host.clone().spawn(async move {
        if ledger.state.save().await.is_err() {
            ledger.state.wake();
        }
    });
}

/// Compares a head with the history that is known here, and takes it as the latest if it is.
async fn take_head(ledger: &Arc<Ledger>, head: Head) {
    let (stored, heads) = ledger.state.snapshot();
    let blocks = head.end.blocks;
    let is_indexed = stored.as_ref().is_some_and(|stored| (1..stored.checked.blocks).contains(&blocks));
    let indexed = if is_indexed { ledger.files.entry(blocks - 1).await } else { None };
    if heads.is_contradicted_by(&head, stored.as_ref(), indexed.map(|entry| entry.hash)) {
        report_fork(ledger, blocks, Some(head)).await;
    } else {
        ledger.state.advance(head);
    }
}

/// Records that the owner has signed two histories, which differ within the first `blocks`, and tells the others.
pub(crate) async fn report_fork(ledger: &Arc<Ledger>, blocks: u64, rival: Option<Head>) -> LedgerError {
    if let Err(known) = ledger.state.check_unforked() {
        return known;
    }
    let height = ledger.charter.first_height + blocks.saturating_sub(1);
    tracing::warn!(ledger = %ledger.charter.id, height, "the ledger's owner has signed two histories");
    if let Err(error) = ledger.state.commit_fork(height, rival).await {
        tracing::warn!(%error, "cannot record the fork");
    }
    start_poll(ledger);
    LedgerError::Forked { height }
}
