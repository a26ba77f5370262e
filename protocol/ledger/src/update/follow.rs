//! The task that follows one ledger: it goes through the chain in order, checks each block, codes it and drops it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use skep_coding::linear;
use skep_host::pace::{back_off, until};
use tokio::time::{Instant, sleep};

use crate::LedgerError;
use crate::draw::{Breadth, Group};
use crate::error::Result;
use crate::holdings::{Holdings, Keep, Keeping};
use crate::intake::Intake;
use crate::signed::Head;
use crate::state::Ledger;

/// Progress is made durable this often, which is also the most that a crash makes it do again.
const COMMIT_BYTES: u64 = 16 << 20;
const COMMIT_TIME: Duration = Duration::from_secs(2);
/// It announces itself and compares heads with a few others after the first pause, and then ever less often.
const FIRST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(120);
/// Between looks at a disk that was full or failing.
const DISK_PAUSE: Duration = Duration::from_secs(2);
/// The owner tells everyone of a new head. This many more words from each reach those whom it could not.
const GOSSIP: usize = 3;

/// Runs for as long as the node follows the ledger.
pub(crate) async fn run(ledger: Arc<Ledger>) {
    ledger.members.ready().await;
    let mut state = ledger.state.subscribe();
    tokio::select! {
        biased;
        _ = state.wait_for(|state| state.holdings.is_none()) => {}
        () = keep_up(&ledger) => {}
        () = stay_known(&ledger) => {}
        () = ledger.scrub_forever() => {}
    }
}

async fn keep_up(ledger: &Arc<Ledger>) {
    let mut failures = 0;
    loop {
        ledger.state.send_modify(|state| state.attempts.0 += 1);
        let was_behind = !ledger.state.borrow().is_caught_up();
        let mut trouble = ledger.catch_up().await.err();
        if was_behind && trouble.is_none() {
            let teller = ledger.clone();
            ledger.host.spawn(async move { teller.gossip().await });
        }
        ledger.state.send_modify(|state| (state.trouble, state.attempts.1) = (trouble.clone(), state.attempts.0));
        trouble = ledger.mend().await.err().or(trouble);
        trouble = ledger.resolve_failed_commit().await.err().or(trouble);
        failures = trouble.as_ref().map_or(0, |_| failures + 1);
        match trouble {
            Some(error) => {
                tracing::debug!(ledger = %ledger.charter.id, %error, "cannot keep up");
                tokio::select! {
                    biased;
                    _ = until(Instant::now() + back_off(failures, LONGEST_REST), &ledger.wake) => {}
                    () = ledger.disk_recovery(), if matches!(error, LedgerError::Store(_)) => {}
                }
            }
            None if ledger.holdings().is_some_and(|holdings| !holdings.unsound.is_empty()) => sleep(FIRST_REST).await,
            None => ledger.wake.notified().await,
        }
    }
}

async fn stay_known(ledger: &Arc<Ledger>) {
    ledger.census().await;
    let (mut rest, mut changes) = (FIRST_REST, ledger.members.changes(FIRST_REST / 2));
    loop {
        // A change of peers may be a change of the nodes that keep the announcements.
        rest = match tokio::time::timeout(rest, changes.next()).await {
            Ok(_) => FIRST_REST,
            Err(_) => LONGEST_REST.min(rest * 2),
        };
        ledger.search().await;
        ledger.gossip().await;
    }
}

impl Ledger {
    /// Returns when the disk has room for another group or has stopped failing, either of which makes a retry worthwhile.
    async fn disk_recovery(&self) {
        let is_fit = || self.archive.room() > self.charter.shape.group_bytes() && self.host.disk.trouble().is_none();
        while is_fit() {
            sleep(DISK_PAUSE).await;
        }
        while !is_fit() {
            sleep(DISK_PAUSE).await;
        }
    }

    async fn gossip(self: &Arc<Self>) {
        let mut contacts = self.contacts();
        // Half of the turns go to those that were alive, however many of the dead are remembered.
        let any = contacts.split_off(contacts.len().saturating_sub(GOSSIP / 2));
        contacts.retain(|contact| contact.holdings.is_some());
        self.greet_all(contacts.into_iter().take(GOSSIP - any.len()).chain(any).collect()).await;
    }

    async fn catch_up(self: &Arc<Self>) -> Result<()> {
        loop {
            self.check_unforked()?;
            if self.state.borrow().is_caught_up() {
                return Ok(());
            }
            let _writing = self.writing.lock().await;
            let (latest, checked) = (self.latest(), self.followed()?.checked);
            if let Err(error) = self.go_to(latest).await {
                if matches!(error, LedgerError::Store(_)) {
                    return Err(error);
                }
                // The latest head may have gone with its owner. The blocks before it should still gain a holder.
                let held = self.sources().into_iter().filter_map(|(_, holdings)| holdings.tail(&self.charter));
                let best = held
                    .filter(|head| (checked.offset + 1..latest.end.offset).contains(&head.end.offset))
                    .max_by_key(|head| head.end.offset);
                let groups = self.followed()?.groups;
                if let Some(head) = best.filter(|head| self.charter.split(head.end.offset).0 >= groups) {
                    self.check_unforked()?;
                    self.go_to(head).await?;
                }
                return Err(error);
            }
        }
    }

    async fn go_to(self: &Arc<Self>, target: Head) -> Result<()> {
        let mut holdings = self.followed()?;
        let before = (holdings.groups, holdings.checked);
        let outcome = self.advance(&mut holdings, target).await;
        if outcome.is_ok() || before != (holdings.groups, holdings.checked) {
            self.settle(&mut holdings).await?;
        }
        outcome
    }

    /// If this fails, `holdings` are as last committed: a second sync would succeed without writing anything.
    async fn settle(self: &Arc<Self>, holdings: &mut Holdings) -> Result<()> {
        let committed = self.followed()?;
        if let Err(error) = self.commit_holdings(holdings.clone()).await {
            *holdings = committed;
            let _ = self.tidy().await;
            return Err(error);
        }
        if committed.groups != holdings.groups {
            self.archive.sweep(Some(holdings)).await?;
        }
        Ok(())
    }

    /// Brings `holdings` to `target`. If it fails, they still describe what is in the files.
    async fn advance(self: &Arc<Self>, holdings: &mut Holdings, target: Head) -> Result<()> {
        let charter = &self.charter;
        let (first, last) = (charter.split(holdings.checked.offset).0, charter.split(target.end.offset).0);
        let mut intake = Intake::new(*charter, holdings.checked);
        let (mut settled_groups, mut settled_at) = (holdings.groups, Instant::now());
        let mut groups =
            stream::iter(first..last).map(|number| self.draw_ahead(number, Breadth::Enough)).buffered(self.window());
        for number in first..last {
            let Some(group) = groups.next().await.transpose()? else { break };
            self.check_unforked()?;
            self.take(holdings, &mut intake, number, group.bytes.clone(), target).await?;
            if number >= holdings.groups {
                self.store(number, &group, &holdings.keeping).await?;
            }
            (holdings.groups, holdings.checked) = (holdings.groups.max(number + 1), intake.checked);
            if charter.start_of(holdings.groups - settled_groups) >= COMMIT_BYTES || settled_at.elapsed() >= COMMIT_TIME
            {
                self.settle(holdings).await?;
                (settled_groups, settled_at) = (holdings.groups, Instant::now());
            }
        }
        let tail = self.tail(&target).await?;
        self.take(holdings, &mut intake, last, tail.clone(), target).await?;
        if intake.checked != target.end || holdings.groups != last {
            return Err(self.note_fork(target.end.blocks.saturating_sub(1), Some(target)).await);
        }
        let kept = holdings.tail(charter).map_or(0, |head| charter.split(head.end.offset).1);
        self.archive
            .put_whole(holdings.keeping.newest, charter.start_of(last) + kept as u64, tail.slice(kept..))
            .await?;
        (holdings.checked, holdings.reached) = (target.end, Some(target));
        Ok(())
    }

    /// Checks that the bytes continue what was here, and indexes the blocks that they end.
    async fn take(
        self: &Arc<Self>,
        holdings: &Holdings,
        intake: &mut Intake,
        group: u64,
        bytes: Bytes,
        target: Head,
    ) -> Result<()> {
        if let Some(old) = holdings.tail(&self.charter).filter(|_| group == holdings.groups)
            && self.if_tail_of(&old, bytes.clone()).await.is_none()
        {
            return Err(self.note_fork(old.end.blocks.saturating_sub(1), Some(target)).await);
        }
        let first = intake.checked.blocks;
        let entries = intake.feed(self, group, bytes).await?;
        Ok(self.archive.put_entries(first, &entries).await?)
    }

    /// Like [`Ledger::draw`], but it goes on while the caller is busy with an earlier group.
    pub fn draw_ahead(self: &Arc<Self>, group: u64, breadth: Breadth) -> impl Future<Output = Result<Group>> + use<> {
        let ledger = self.clone();
        self.ahead(async move { ledger.draw(group, breadth).await })
    }

    /// Writes this node's part of a group.
    pub async fn store(&self, number: u64, group: &Group, keeping: &Keeping) -> Result<()> {
        match keeping.at(number) {
            Keep::Full => {
                self.archive.put_whole(Keep::Full, self.charter.start_of(number), group.bytes.clone()).await?
            }
            Keep::Fragments(rows) => {
                let coefficients = self.charter.coefficients(&self.host.key.public(), number, 0..rows);
                let (bytes, k) = (group.bytes.clone(), self.charter.shape.k());
                let fragments = self.host.offload(move || linear::encode(&bytes, k, &coefficients)).await;
                self.archive.put_fragments(number, &fragments).await?;
            }
        }
        Ok(self.archive.put_seal(number, &group.seal).await?)
    }
}
