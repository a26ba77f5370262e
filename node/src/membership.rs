//! Which network a data directory belongs to, and who it is there.
//!
//! The identity is saved before the first join, so that a second try does not leave a member behind that never
//! returns. The network is saved after it, and until then the directory is free to join or found another. No other
//! identity or notebook is ever replaced.

use serde::{Deserialize, Serialize};
use skep_coding::{Overlay, SecretKey};
use skep_proto::limits;
use skep_protocol::world::{Transport, Underlay, Usage};
use skep_protocol::{Identity, Network, Prefix, Secret};

use crate::blocking::blocking;
use crate::directory::{DataDir, NOTEBOOK_FILE, Record, exists_in};
use crate::network_file::{NetworkFile, SavedNetwork};
use crate::{Config, StartError, Ticket, hex_bytes, random};

const DEFAULT_COPIES: usize = 3;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SavedIdentity {
    #[serde(with = "hex_bytes")]
    key: [u8; 32],
    #[serde(with = "hex_bytes")]
    nonce: [u8; 32],
    /// The network that the nonce was mined for.
    network_id: u64,
}

impl Record for SavedIdentity {
    const FILE: &str = "identity.json";
}

impl SavedIdentity {
    pub(crate) fn new(identity: &Identity, network_id: u64) -> SavedIdentity {
        SavedIdentity { key: identity.key.to_bytes(), nonce: identity.nonce, network_id }
    }

    fn key(&self) -> Option<SecretKey> {
        SecretKey::from_bytes(&self.key).ok()
    }

    /// `None` if it holds no key.
    pub(crate) fn overlay(&self) -> Option<Overlay> {
        Some(Identity { key: self.key()?, nonce: self.nonce }.overlay(self.network_id))
    }
}

/// Says that the identity and the notebook are those of a first start that never became a member.
#[derive(Serialize, Deserialize)]
pub(crate) struct FirstStart {}

impl Record for FirstStart {
    const FILE: &str = "first-start.json";
}

/// How this start comes by its network.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StartKind {
    /// It founds a new one.
    Found,
    /// It joins a ticket's.
    Join,
    /// It is a member already.
    Resume,
}

/// What the directory and the settings together decide.
pub(crate) struct Membership {
    pub(crate) start: StartKind,
    pub(crate) network: Network,
    pub(crate) key: SecretKey,
    /// The ticket's addresses.
    pub(crate) contacts: Vec<Underlay>,
    pub(crate) ticket_secret: Option<Secret>,
    pub(crate) file: NetworkFile,
    /// `None` until an overlay has been mined for this network.
    nonce: Option<[u8; 32]>,
}

impl Membership {
    /// With `require_existing`, refuses a directory that is no member's yet, and leaves it as it is.
    pub(crate) fn check_exists(config: &Config) -> Result<(), StartError> {
        if config.require_existing && !exists_in(&config.data_dir, SavedIdentity::FILE)? {
            return Err(StartError::NoNode(config.data_dir.clone()));
        }
        Ok(())
    }

    /// Decides without writing anything.
    pub(crate) fn decide(dir: &DataDir, config: &Config) -> Result<Membership, StartError> {
        let ticket = config.join.as_ref();
        let (mut start, saved) = match (dir.load::<SavedNetwork>()?, ticket) {
            (Some(saved), _) if !(1..=limits::COPIES).contains(&saved.network().copies) => {
                return Err(damaged(dir, SavedNetwork::FILE, "its number of copies is out of range"));
            }
            (Some(saved), Some(ticket)) if !is_same_network(&saved, ticket) => {
                return Err(StartError::OtherNetwork(dir.path().to_owned()));
            }
            (Some(saved), _) => (StartKind::Resume, saved),
            (None, Some(ticket)) => (StartKind::Join, SavedNetwork::new(&ticket.network, ticket.epoch)),
            (None, None) => {
                // 53 bits, which every JSON reader keeps exact.
                let id = u64::from_le_bytes(random::bytes()?) >> 11;
                let network = Network { id, secret: random::bytes()?, copies: config.copies.unwrap_or(DEFAULT_COPIES) };
                (StartKind::Found, SavedNetwork::new(&network, 0))
            }
        };
        let network = saved.network();
        if let Some(asked) = config.copies.filter(|asked| *asked != network.copies) {
            return Err(StartError::Copies { asked, network: network.copies });
        }

        let has = |file| exists_in(dir.path(), file);
        let identity = dir.load::<SavedIdentity>()?.filter(|saved| saved.network_id == network.id);
        let key = match &identity {
            Some(saved) => saved.key().ok_or_else(|| damaged(dir, SavedIdentity::FILE, "it holds no key"))?,
            None if start == StartKind::Resume => {
                return Err(damaged(dir, SavedIdentity::FILE, "it is missing, or is for another network"));
            }
            None if config.require_existing => return Err(StartError::NoNode(dir.path().to_owned())),
            None if has(FirstStart::FILE)? => random::key()?,
            None if has(SavedIdentity::FILE)? => return Err(no_network(dir)),
            None if has(NOTEBOOK_FILE)? => {
                return Err(damaged(dir, SavedIdentity::FILE, "it is missing, though the notebook is there"));
            }
            None => random::key()?,
        };
        if start == StartKind::Resume && !has(NOTEBOOK_FILE)? {
            if !config.new_notebook {
                return Err(StartError::NoNotebook(dir.path().to_owned()));
            }
            tracing::warn!("starting with an empty notebook: pair this device and follow its ledgers again");
            // It has forgotten the members, and must not take itself for a network of one.
            start = if ticket.is_some() { StartKind::Join } else { start };
        }
        let contacts = ticket.map(|ticket| ticket.contacts.clone()).unwrap_or_default();
        let ticket_secret = ticket.map(|ticket| Secret::new(ticket.epoch, ticket.network.secret));
        let nonce = identity.map(|saved| saved.nonce);
        Ok(Membership { start, network, key, contacts, ticket_secret, file: NetworkFile::new(dir, saved), nonce })
    }

    /// Whether the directory has never been this member, so that any notes in it are about another network.
    pub(crate) fn is_new(&self) -> bool {
        self.nonce.is_none()
    }

    /// Clears what a failed first start left. A directory that holds chunks was a member, and has lost its records.
    pub(crate) fn begin_first_start(dir: &DataDir, usage: Usage) -> Result<(), StartError> {
        if usage.chunks > 0 {
            let cause = "it or the identity is missing, though the store holds chunks";
            return Err(damaged(dir, SavedNetwork::FILE, cause));
        }
        dir.save(&FirstStart {})?;
        dir.remove(NOTEBOOK_FILE)
    }

    /// The saved identity, or else a new one, which is saved.
    pub(crate) async fn identity(
        &self,
        dir: &DataDir,
        prefix: Option<Prefix>,
        transport: &dyn Transport,
    ) -> Result<Identity, StartError> {
        let key = self.key.clone();
        let network_id = self.network.id;
        if let Some(nonce) = self.nonce {
            return Ok(Identity { key, nonce });
        }
        let identity = match prefix.or((self.start == StartKind::Found).then(|| Prefix::spread(0))) {
            Some(prefix) => blocking(move || Identity::mine(key, network_id, prefix)).await,
            None => Identity::seek(key, &self.network, &self.contacts, transport).await?,
        };
        dir.save(&SavedIdentity::new(&identity, network_id))?;
        Ok(identity)
    }

    /// Binds the directory to the network for good.
    pub(crate) fn confirm(&self, dir: &DataDir) -> Result<(), StartError> {
        if self.start != StartKind::Resume {
            self.file.save()?;
        }
        if dir.path().join(FirstStart::FILE).exists() { dir.remove(FirstStart::FILE) } else { Ok(()) }
    }
}

pub(crate) fn no_network(dir: &DataDir) -> StartError {
    let cause = "it is missing, and the identity beside it will not be replaced; --join with a ticket of that \
        identity's network writes it anew";
    damaged(dir, SavedNetwork::FILE, cause)
}

fn damaged(dir: &DataDir, file: &str, cause: &str) -> StartError {
    StartError::Damaged { path: dir.path().join(file), cause: cause.to_owned() }
}

/// A network has only one first secret. Which of two others is the later is for the peer to say.
fn is_same_network(saved: &SavedNetwork, ticket: &Ticket) -> bool {
    let network = saved.network();
    network.id == ticket.network.id && (network.secret == ticket.network.secret || saved.epoch.max(ticket.epoch) > 0)
}
