//! The followers that an owner must hear from before it signs another block.
//!
//! A node cannot tell a restart from a start on an old copy of its disk. In the second case it has signed blocks that it
//! no longer knows, and only its followers can say so.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;
use skep_coding::Overlay;
use skep_host::world::{Note, Shelf, StoreError};
use skep_proto::ledger as wire;
use skep_proto::limits::LISTED_PEERS;

use crate::error::Result;
use crate::providers::Follower;
use crate::state::Ledger;
use crate::{LedgerError, Library};

/// The ledgers whose owner knew their end when it stopped. A start takes the note away, so a copy of a running node has
/// none, and nor has a backup.
const CLEAN_STOPS: Shelf = Shelf("ledger-stops");
/// Silent followers that a refusal names.
const NAMED: usize = 3;

/// Stored after the ledger's [`wire::Followed`], under a tag that earlier releases pass over.
#[derive(Clone, PartialEq, Message)]
struct Stored {
    #[prost(message, repeated, tag = "16")]
    followers: Vec<wire::Follower>,
}

/// Whose word the owner needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Need {
    /// The disk may be a copy that was taken while the node ran, or a restored backup.
    #[default]
    Everyone,
    /// The node was stopped cleanly. To ask for more would let one follower that is away stop every restarted owner.
    Anyone,
    Nobody,
}

#[derive(Default)]
pub(crate) struct Witnesses {
    /// Every follower that has greeted the owner and not left, with its last addresses.
    known: BTreeMap<Overlay, Follower>,
    /// Those of which the head has been heard since the start.
    heard: BTreeSet<Overlay>,
    /// Those that have said since the start that they do not follow.
    dismissed: BTreeSet<Overlay>,
    need: Need,
}

impl Witnesses {
    pub fn encode(&self) -> Vec<u8> {
        Stored { followers: self.known.values().map(|follower| follower.record.clone()).collect() }.encode_to_vec()
    }

    pub fn make_sure(&mut self) {
        self.need = Need::Nobody;
        self.heard.clear();
        self.dismissed.clear();
    }
}

impl Ledger {
    fn is_owned(&self) -> bool {
        self.charter.owner == self.host.key.public()
    }

    /// `stored` is the ledger's entry in the notebook.
    pub async fn load_witnesses(&self, stored: &[u8]) {
        if !self.is_owned() {
            return;
        }
        let records = Stored::decode(stored).unwrap_or_default().followers;
        let followers = records.iter().filter_map(|record| Follower::verify(&self.host, &self.charter.id, record));
        self.witnesses.lock().known = followers.map(|follower| (follower.overlay, follower)).collect();
        let key = self.charter.id.as_bytes().to_vec();
        let notebook = &self.host.notebook;
        let first = notebook.scan(CLEAN_STOPS, key.clone(), 1).await.unwrap_or_default().pop();
        if first.is_some_and(|(found, _)| found == key)
            && notebook.write(vec![Note { shelf: CLEAN_STOPS, key, value: None }]).await.is_ok()
        {
            self.witnesses.lock().need = Need::Anyone;
        }
    }

    /// Call this once the follower's heads have been heard.
    pub fn note_witness(self: &Arc<Self>, follower: Follower) {
        let witnesses = &mut *self.witnesses.lock();
        let overlay = follower.overlay;
        let is_new = !witnesses.known.contains_key(&overlay);
        if !self.is_owned() || is_new && witnesses.known.len() >= LISTED_PEERS {
            return;
        }
        witnesses.known.insert(overlay, follower);
        if witnesses.need != Need::Nobody {
            witnesses.heard.insert(overlay);
        }
        if is_new {
            self.save_witnesses();
        }
    }

    /// For a node that says that it does not follow the ledger.
    pub fn dismiss_witness(self: &Arc<Self>, overlay: Overlay) {
        let witnesses = &mut *self.witnesses.lock();
        if self.is_owned() && witnesses.need != Need::Nobody && witnesses.dismissed.len() < 4 * LISTED_PEERS {
            witnesses.dismissed.insert(overlay);
        }
        if witnesses.known.remove(&overlay).is_some() {
            self.save_witnesses();
        }
    }

    /// If this fails, the next commit makes up for it.
    fn save_witnesses(self: &Arc<Self>) {
        let ledger = self.clone();
        self.host.spawn(async move {
            if ledger.commit(|_| ()).await.is_err() {
                ledger.wake.notify_one();
            }
        });
    }

    /// The followers, on record or announced, that may have a head of which this node has not heard.
    fn silent(&self) -> Vec<Follower> {
        let announced = self.contacts().into_iter().map(|contact| (contact.follower.overlay, contact.follower));
        let mut all: BTreeMap<Overlay, Follower> = announced.collect();
        {
            let witnesses = self.witnesses.lock();
            for (overlay, follower) in &witnesses.known {
                all.entry(*overlay).or_insert_with(|| follower.clone());
            }
            all.retain(|overlay, _| !witnesses.heard.contains(overlay) && !witnesses.dismissed.contains(overlay));
        }
        all.retain(|_, follower| !self.liars.lock().shuns(&follower.key));
        all.retain(|overlay, _| !self.members.has_left(overlay));
        all.into_values().collect()
    }

    fn is_sure(&self) -> bool {
        self.witnesses.lock().need == Need::Nobody
    }

    /// At the end of a census.
    pub fn review_witnesses(&self) {
        if !self.is_owned() || self.is_sure() {
            return;
        }
        let is_anyone_silent = !self.silent().is_empty();
        let is_cut_off = self.members.is_cut_off();
        let witnesses = &mut *self.witnesses.lock();
        let has_heard_enough = match witnesses.need {
            // It may have gained its first follower after the copy was taken.
            Need::Everyone => !is_anyone_silent && !is_cut_off,
            Need::Anyone | Need::Nobody => !is_anyone_silent || !witnesses.heard.is_empty(),
        };
        if has_heard_enough {
            witnesses.make_sure();
        }
    }

    fn check_owned(&self) -> Result<()> {
        let refusal = || LedgerError::Refused("only the node that made a ledger can add to it; run this there".into());
        self.is_owned().then_some(()).ok_or_else(refusal)
    }

    async fn ask_witnesses(self: &Arc<Self>) {
        self.first_census().await;
        if !self.is_sure() {
            self.learn(self.silent());
            self.census().await;
        }
    }

    /// Fails unless this node owns the ledger, and has heard of every block that it may have signed.
    pub async fn learn_own_head(self: &Arc<Self>) -> Result<()> {
        self.check_owned()?;
        self.ask_witnesses().await;
        if self.is_sure() {
            // A clone may have appended meanwhile, or this machine may be a snapshot with its memory.
            self.greet_all(self.contacts().into_iter().filter(|contact| contact.holdings.is_some()).collect()).await;
            return Ok(());
        }
        self.check_unforked()?;
        let silent = self.silent();
        let names: Vec<_> = silent.iter().take(NAMED).map(|follower| follower.overlay.to_string()).collect();
        let cause = match silent.len() {
            0 => "it has reached no other member of the network since it started".into(),
            count => format!("{count} of its followers have not answered since it started ({})", names.join(", ")),
        };
        Err(LedgerError::Refused(format!(
            "this node cannot be sure that it has the ledger's last block: {cause}; start or reconnect them, or, if this \
             node was not restored from a backup or a snapshot, run `skep ledger unlock {}`",
            self.charter.id
        )))
    }

    pub async fn unlock(self: &Arc<Self>) -> Result<()> {
        self.check_owned()?;
        self.ask_witnesses().await;
        if self.is_sure() {
            return Ok(());
        }
        let silent = self.silent();
        {
            let witnesses = &mut *self.witnesses.lock();
            silent.iter().for_each(|follower| _ = witnesses.known.remove(&follower.overlay));
            witnesses.make_sure();
        }
        self.commit(|_| ()).await
    }
}

impl Library {
    pub(crate) async fn note_clean_stop(&self) -> Result<(), StoreError> {
        let is_trusted = |ledger: &Arc<Ledger>| {
            ledger.state.borrow().is_caught_up() && ledger.witnesses.lock().need != Need::Everyone
        };
        let note = |ledger: Arc<Ledger>| Note {
            shelf: CLEAN_STOPS,
            key: ledger.charter.id.as_bytes().into(),
            value: Some(Vec::new()),
        };
        let notes: Vec<_> = self.followed().into_iter().filter(is_trusted).map(note).collect();
        if notes.is_empty() { Ok(()) } else { self.host.notebook.write(notes).await }
    }
}
