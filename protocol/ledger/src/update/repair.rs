//! Finds damage in this node's own part of a ledger, and replaces it from the others.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use skep_proto::ledger::{Draw, answer, ask};
use tokio::time::sleep;

use crate::LedgerError;
use crate::archive::{Entry, INDEX_PAGE};
use crate::draw::{Breadth, Group};
use crate::error::Result;
use crate::holdings::{Holdings, Keep};
use crate::names::sha256;
use crate::signed::{Position, Seal};
use crate::state::{Ledger, hull};

/// Followers that are asked in turn for a lost seal.
const SEAL_SOURCES: usize = 4;

impl Ledger {
    /// Whether this node's part of a group is as it was written. The tail is group number `holdings.groups`.
    async fn is_intact(&self, holdings: &Holdings, group: u64) -> bool {
        if group >= holdings.groups {
            return holdings.tail(&self.charter).is_none() || self.own_tail().await.is_some();
        }
        let Some(seal) = self.own_seal(group).await else { return false };
        match holdings.keeping.at(group) {
            Keep::Full => self.own_group(group, seal.digest).await.is_some(),
            Keep::Fragments(rows) => self.archive.fragments(group, 0..rows).await.len() == rows,
        }
    }

    /// A full node's copy of a group, if it has this digest.
    pub async fn own_group(&self, group: u64, digest: [u8; 32]) -> Option<bytes::Bytes> {
        let length = self.charter.shape.group_bytes() as usize;
        let bytes = self.archive.whole(Keep::Full, self.charter.start_of(group), length).await.ok()?;
        self.host.offload(move || Some(bytes).filter(|bytes| sha256(bytes) == digest)).await
    }

    pub async fn scrub_forever(self: &Arc<Self>) {
        let settings = &self.host.settings;
        if settings.scrub_rate == 0 {
            return std::future::pending().await;
        }
        sleep(settings.warm_up()).await;
        loop {
            let mut group = 0;
            while let Some(holdings) = self.holdings().filter(|holdings| group <= holdings.groups) {
                if !self.is_intact(&holdings, group).await {
                    self.note_damage(group..group + 1);
                }
                let bytes = match holdings.keeping.at(group) {
                    Keep::Full => self.charter.shape.group_bytes(),
                    Keep::Fragments(rows) => (rows * self.charter.shape.fragment_bytes()) as u64,
                };
                // A signature costs as much to check as some tens of kilobytes.
                sleep(Duration::from_secs_f64(bytes.max(32 << 10) as f64 / settings.scrub_rate as f64)).await;
                group += 1;
            }
            let writing = self.writing.lock().await;
            let mended = self.mend_index().await;
            drop(writing);
            if let Err(error) = mended {
                tracing::debug!(ledger = %self.charter.id, %error, "cannot mend the index");
            }
            sleep(settings.scrub_rest()).await;
        }
    }

    /// Replaces what is damaged among the groups that were noted. One that cannot be had does not hold up the rest.
    pub async fn mend(self: &Arc<Self>) -> Result<()> {
        self.state.send_modify(|state| state.lately_damaged = 0..0);
        let unsound = self.followed()?.unsound;
        if unsound.is_empty() {
            return Ok(());
        }
        let _writing = self.writing.lock().await;
        let holdings = self.followed()?;
        // The next run must know what is being written here, whatever becomes of the sync.
        self.commit(|_| ()).await?;
        let has_doubts = self.has_doubts.load(Ordering::Relaxed);
        let mut left = 0..0;
        let mut trouble = Ok(());
        for group in unsound.start..unsound.end.min(holdings.groups + 1) {
            let outcome = match self.is_intact(&holdings, group).await {
                true if has_doubts => self.write_again(&holdings, group).await,
                true => Ok(()),
                false => self.make_good(&holdings, group).await,
            };
            if let Err(error) = outcome {
                left = hull(&left, &(group..group + 1));
                // The other groups would be fetched for nothing.
                if matches!(error, LedgerError::Store(_)) {
                    return Err(error);
                }
                trouble = Err(error);
            }
        }
        self.sync(&holdings).await?;
        self.has_doubts.store(false, Ordering::Relaxed);
        self.commit(move |state| {
            if let Some(holdings) = &mut state.holdings {
                holdings.unsound = hull(&left, &state.lately_damaged);
            }
        })
        .await?;
        trouble.and(self.mend_index().await)
    }

    /// Writes this node's part of a group as it reads now.
    async fn write_again(self: &Arc<Self>, holdings: &Holdings, group: u64) -> Result<()> {
        if group >= holdings.groups {
            return if holdings.tail(&self.charter).is_some() { self.replace(holdings, group).await } else { Ok(()) };
        }
        let seal = self.own_seal(group).await;
        let (Some(seal), Keep::Fragments(rows)) = (seal, holdings.keeping.at(group)) else {
            return self.replace(holdings, group).await;
        };
        let fragments: Vec<_> =
            self.archive.fragments(group, 0..rows).await.into_iter().map(|(_, bytes)| bytes).collect();
        if fragments.len() < rows {
            return self.replace(holdings, group).await;
        }
        self.archive.put_fragments(group, &fragments.concat()).await?;
        Ok(self.archive.put_seal(group, &seal).await?)
    }

    async fn own_seal(&self, group: u64) -> Option<Seal> {
        Seal::verify(&self.charter, self.compute(), group, &self.archive.seal(group).await)
    }

    /// The seal comes first. Without it this node's own fragments cannot be used, and the others' may be too few.
    async fn make_good(self: &Arc<Self>, holdings: &Holdings, group: u64) -> Result<()> {
        if group < holdings.groups
            && self.own_seal(group).await.is_none()
            && let Some(seal) = self.fetch_seal(group).await
        {
            self.archive.put_seal(group, &seal).await?;
            if self.is_intact(holdings, group).await {
                return Ok(());
            }
        }
        self.replace(holdings, group).await
    }

    async fn fetch_seal(self: &Arc<Self>, group: u64) -> Option<Seal> {
        self.first_census().await;
        let has_it = |holdings: &Holdings| group < holdings.groups;
        for (contact, _) in self.sources().into_iter().filter(|(_, holdings)| has_it(holdings)).take(SEAL_SOURCES) {
            let no_rows = ask::Body::Draw(Draw { group, first: 0, count: 0 });
            if let Ok(answer::Body::Fragments(reply)) = contact.ask(&self.members, self.charter.id, no_rows).await
                && let Some(seal) = Seal::verify(&self.charter, self.compute(), group, &reply.seal)
            {
                return Some(seal);
            }
        }
        None
    }

    pub async fn replace(self: &Arc<Self>, holdings: &Holdings, group: u64) -> Result<()> {
        match holdings.tail(&self.charter).filter(|_| group == holdings.groups) {
            Some(head) => {
                let tail = self.tail(&head).await?;
                Ok(self.archive.put_whole(holdings.keeping.newest, self.charter.start_of(group), tail).await?)
            }
            None => self.store(group, &self.draw(group, Breadth::Enough).await?, &holdings.keeping).await,
        }
    }

    /// Rewrites own fragments that were wrong in spite of their checksums.
    pub async fn restore(&self, number: u64, group: &Group) {
        let Some(holdings) = self.holdings() else { return };
        if let Err(error) = self.store(number, group, &holdings.keeping).await {
            tracing::warn!(ledger = %self.charter.id, %error, "cannot replace this node's wrong fragments");
        }
        // Mending syncs them.
        self.note_damage(number..number + 1);
    }

    /// The caller holds `writing`: a failed sync here would hide the loss of another's unsynced entries.
    async fn mend_index(self: &Arc<Self>) -> Result<()> {
        let holdings = self.followed()?;
        let mut has_written = false;
        let outcome = self.mend_entries(holdings.checked.blocks, &mut has_written).await;
        if has_written {
            self.sync(&holdings).await?;
        }
        outcome
    }

    /// Reads each damaged entry again from the block's header, whose place follows from the entry before.
    async fn mend_entries(self: &Arc<Self>, blocks: u64, has_written: &mut bool) -> Result<()> {
        let mut reader = self.reader();
        let mut previous: Option<Entry> = None;
        for first in (0..blocks).step_by(INDEX_PAGE as usize) {
            for (index, entry) in (first..).zip(self.archive.entries(first, INDEX_PAGE.min(blocks - first)).await) {
                if entry.is_some() {
                    previous = entry;
                    continue;
                }
                let mut offset = 0;
                if let Some(before) = previous {
                    let Some(header) = reader.header(index - 1, before.offset).await? else { return Ok(()) };
                    offset = Position { blocks: index - 1, offset: before.offset, tip: header.previous }
                        .after(&header)
                        .offset;
                }
                let Some(header) = reader.header(index, offset).await? else { return Ok(()) };
                previous = Some(Entry::of(&header, offset));
                self.archive.put_entries(index, previous.as_slice()).await?;
                *has_written = true;
            }
        }
        Ok(())
    }
}
