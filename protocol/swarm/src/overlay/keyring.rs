//! The secret that a node proves, those before and after it, and which links stand on which.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::PublicKey;
use skep_host::refusal::field;
use skep_host::world::{Link, Notebook, Shelf, StoreError};
use skep_host::{Network, Secret};
use skep_proto::rekey as proto;

use super::Membership;
use super::change::{Change, LONGEST_LEAP};
use crate::JoinError;

/// It has one note, with an empty key: a `skep_proto::rekey::Saved`. Without it, the secret is the [`Network`]'s.
#[doc(hidden)]
pub const SECRET_SHELF: Shelf = Shelf("secret");
/// Each costs a hash when a proof is wrong.
const MOST_FORMER: usize = 16;

/// What the other members make of a node's secret.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SecretState {
    /// None is known to have a later one.
    #[default]
    Current,
    /// It is from the ticket of this start, and is not saved until a member proves it too.
    Unconfirmed,
    /// A member has said that it was changed.
    Superseded,
}

impl SecretState {
    /// What is wrong and what to do, if anything.
    pub fn advice(self) -> Option<&'static str> {
        match self {
            SecretState::Current => None,
            SecretState::Unconfirmed => Some(
                "no member has accepted the ticket's secret yet; if they are running, start this node with a fresh \
                 ticket from `skep invite`, or with none to go back to its saved secret",
            ),
            SecretState::Superseded => Some(
                "the network's secret was changed by `skep rekey` without this node; run `skep invite` on a member, \
                 and start this node again with `--join TICKET`, which keeps its data",
            ),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Member,
    /// It proved a secret that this node has given up.
    Superseded,
    Stranger,
}

struct Judgement {
    pub verdict: Verdict,
    pub is_new_link: bool,
    /// The proof was the first of the ticket's secret, which is now to be saved.
    pub confirmed_ticket: bool,
    /// The proof was of the prepared secret, which is now in use.
    pub switched: Option<Change>,
}

/// The node has prepared or taken another change, which this one does not follow.
pub(crate) struct Rival;

pub(crate) struct Keyring {
    keys: Mutex<Keys>,
    /// Keeps saves in order.
    saving: tokio::sync::Mutex<()>,
}

struct Keys {
    current: Secret,
    /// Oldest first.
    former: VecDeque<[u8; 32]>,
    prepared: Option<Change>,
    /// `current` is from a ticket, and is not on disk.
    is_on_trial: bool,
    is_superseded: bool,
    has_warned_of_trial: bool,
    /// Every link that has passed a proof. The table will not do: a link can be on its way in, or outlive its entry.
    links: BTreeMap<u64, Proved>,
}

struct Proved {
    link: Link,
    epoch: u64,
}

impl Keys {
    fn replace(&mut self, secret: Secret) {
        self.former.push_back(self.current.bytes);
        if self.former.len() > MOST_FORMER {
            self.former.pop_front();
        }
        self.current = secret;
        self.prepared = None;
        self.is_on_trial = false;
        self.is_superseded = false;
    }

    fn admit(&self, change: &Change) -> Result<(), Rival> {
        let leap = change.secret.epoch.saturating_sub(self.current.epoch);
        let outranks = |other: &Change| other.id != change.id && other.secret.epoch >= change.secret.epoch;
        let is_outranked = !change.force && self.prepared.as_ref().is_some_and(outranks);
        if (1..=LONGEST_LEAP).contains(&leap) && !is_outranked { Ok(()) } else { Err(Rival) }
    }

    /// Two halves of a network can each reach the same epoch, so only a secret that was given up here is ruled out.
    fn consider(&mut self, ticket: Secret) {
        if ticket.bytes == self.current.bytes {
            return;
        }
        if ticket.epoch < self.current.epoch || self.former.contains(&ticket.bytes) {
            tracing::info!("the ticket is from before a `skep rekey`, so only its addresses are used");
        } else {
            self.replace(ticket);
            self.is_on_trial = true;
        }
    }

    fn encode(&self) -> Vec<u8> {
        let prepared = self.prepared.as_ref().map(|change| change.encode().encode_to_vec());
        let saved = proto::Saved {
            epoch: self.current.epoch,
            secret: field(&self.current.bytes),
            former: self.former.iter().flatten().copied().collect(),
            prepared: prepared.unwrap_or_default().into(),
        };
        saved.encode_to_vec()
    }

    fn restore(&mut self, note: &[u8]) -> Option<()> {
        let saved = proto::Saved::decode(note).ok()?;
        self.current = Secret::new(saved.epoch, saved.secret[..].try_into().ok()?);
        self.former = saved.former.as_chunks().0.iter().take(MOST_FORMER).copied().collect();
        self.prepared = proto::Change::decode(saved.prepared).ok().as_ref().and_then(Change::decode);
        Some(())
    }
}

/// Judges a peer's proof, by whether `is_proved` holds of a secret. A link that passes is closed at the next switch,
/// unless its peer switches too.
pub(super) fn judge(membership: &Arc<Membership>, link: &Link, is_proved: impl Fn(&[u8; 32]) -> bool) -> Verdict {
    let judgement = membership.keyring.judge(link, is_proved);
    if let Some(change) = judgement.switched {
        membership.secret_switched.emit(&change);
    }
    if judgement.verdict == Verdict::Member {
        let host = &membership.host;
        let membership = membership.clone();
        let link = link.clone();
        host.spawn(async move {
            let keyring = &membership.keyring;
            if judgement.confirmed_ticket
                && let Err(error) = keyring.save(&membership.host.notebook).await
            {
                tracing::warn!(%error, "cannot save the ticket's secret; give the ticket again at the next start");
            }
            if judgement.is_new_link {
                link.closed().await;
                keyring.forget_link(link.id());
            }
        });
    }
    judgement.verdict
}

/// Reads the saved secret, and weighs the ticket's against it. No link may be made before this.
pub(crate) async fn load(membership: &Membership) -> Result<(), StoreError> {
    let notes = membership.host.notebook.scan(SECRET_SHELF, Vec::new(), 1).await?;
    let mut keys = membership.keyring.keys.lock();
    if let Some((_, note)) = notes.first() {
        keys.restore(note).ok_or_else(|| StoreError::Failed("the saved secret is damaged".into()))?;
    }
    if let Some(ticket) = membership.host.settings.ticket_secret {
        keys.consider(ticket);
    }
    Ok(())
}

impl Keyring {
    pub fn new(network: &Network) -> Keyring {
        let keys = Keys {
            current: Secret::new(0, network.secret),
            former: VecDeque::new(),
            prepared: None,
            is_on_trial: false,
            is_superseded: false,
            has_warned_of_trial: false,
            links: BTreeMap::new(),
        };
        Keyring { keys: Mutex::new(keys), saving: tokio::sync::Mutex::default() }
    }

    pub fn secret(&self) -> Secret {
        self.keys.lock().current
    }

    pub fn highest_epoch(&self) -> u64 {
        let keys = self.keys.lock();
        keys.prepared.as_ref().map_or(keys.current.epoch, |change| change.secret.epoch)
    }

    pub fn state(&self) -> SecretState {
        match *self.keys.lock() {
            Keys { is_superseded: true, .. } => SecretState::Superseded,
            Keys { is_on_trial: true, .. } => SecretState::Unconfirmed,
            _ => SecretState::Current,
        }
    }

    /// The secrets to prove on `link`. A peer that has not proved its own yet may have switched to the prepared one.
    pub fn to_prove(&self, link: &Link) -> Vec<[u8; 32]> {
        let keys = self.keys.lock();
        let prepared = keys.prepared.as_ref().filter(|_| !keys.links.contains_key(&link.id()));
        [keys.current.bytes].into_iter().chain(prepared.map(|change| change.secret.bytes)).collect()
    }

    fn judge(&self, link: &Link, is_proved: impl Fn(&[u8; 32]) -> bool) -> Judgement {
        let mut keys = self.keys.lock();
        let mut switched = None;
        if !is_proved(&keys.current.bytes) {
            switched = keys.prepared.take_if(|change| is_proved(&change.secret.bytes));
            let Some(change) = &switched else {
                // A ticket that may be false is no ground for telling others that they are behind.
                let is_behind = !keys.is_on_trial && keys.former.iter().any(is_proved);
                let verdict = if is_behind { Verdict::Superseded } else { Verdict::Stranger };
                return Judgement { verdict, is_new_link: false, confirmed_ticket: false, switched: None };
            };
            keys.replace(change.secret);
        }
        let proved = Proved { link: link.clone(), epoch: keys.current.epoch };
        Judgement {
            verdict: Verdict::Member,
            is_new_link: keys.links.insert(link.id(), proved).is_none(),
            confirmed_ticket: std::mem::take(&mut keys.is_on_trial),
            switched,
        }
    }

    fn forget_link(&self, id: u64) {
        self.keys.lock().links.remove(&id);
    }

    /// Keeps the links to `key`, which has the secret of `epoch`.
    pub fn vouch_for(&self, key: PublicKey, epoch: u64) {
        for proved in self.keys.lock().links.values_mut().filter(|proved| proved.link.remote_key() == key) {
            proved.epoch = proved.epoch.max(epoch);
        }
    }

    /// Closes the links that stand on a secret from before `epoch`, but for those to `spared`.
    pub fn close_links_before(&self, epoch: u64, spared: &[PublicKey]) {
        let is_stale = |proved: &&Proved| proved.epoch < epoch && !spared.contains(&proved.link.remote_key());
        let stale: Vec<Link> = self.keys.lock().links.values().filter(is_stale).map(|old| old.link.clone()).collect();
        stale.iter().for_each(|link| link.close());
    }

    pub fn prepare(&self, change: &Change) -> Result<(), Rival> {
        let mut keys = self.keys.lock();
        keys.admit(change)?;
        keys.prepared = Some(change.clone());
        Ok(())
    }

    pub fn switch(&self, change: &Change) -> Result<(), Rival> {
        let mut keys = self.keys.lock();
        if keys.current != change.secret {
            keys.admit(change)?;
            keys.replace(change.secret);
        }
        Ok(())
    }

    pub async fn save(&self, notebook: &Arc<dyn Notebook>) -> Result<(), StoreError> {
        let _turn = self.saving.lock().await;
        let value = Some(self.keys.lock().encode());
        notebook.set(SECRET_SHELF, &[], value).await
    }

    /// Takes note of why a member refused this node's hello.
    pub fn note_refusal(&self, error: &JoinError) {
        let keys = &mut *self.keys.lock();
        let (has_warned, state) = match error {
            JoinError::Superseded => (&mut keys.is_superseded, SecretState::Superseded),
            JoinError::WrongSecret if keys.is_on_trial => (&mut keys.has_warned_of_trial, SecretState::Unconfirmed),
            _ => return,
        };
        if !std::mem::replace(has_warned, true) {
            tracing::warn!("{}", state.advice().unwrap_or_default());
        }
    }
}
