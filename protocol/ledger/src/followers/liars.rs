//! Fragments are signed, so whoever has the true group can prove that a node sent wrong ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Overlay, PublicKey};
use skep_host::Host;
use skep_host::refusal::{field, word};
use skep_host::world::{Shelf, StoreError};
use skep_proto::ledger::{Fragments, Statement};

use super::Announcement;
use crate::{LedgerError, LedgerId, Result, sha256};

/// Their statements, by the ledger's id and then the liar's key.
const LIARS: Shelf = Shelf("ledger-liars");
const MOST_LIARS: usize = 1024;

/// A node that sent wrong fragments of a ledger, and is no longer asked for any.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Liar {
    /// Who it is.
    pub overlay: Overlay,
    /// The group that it lied about.
    pub group: u64,
    /// What it signed, in hex, for another node to check. There is none if its signature was false too.
    pub evidence: Option<String>,
}

/// What `from` says by sending `fragments`, with their signature as it came.
pub(crate) fn statement(ledger: LedgerId, group: u64, from: &Announcement, fragments: &Fragments) -> Statement {
    Statement {
        ledger: field(ledger.as_bytes()),
        group,
        group_digest: field(fragments.seal.get(..32).unwrap_or_default()),
        plain: fragments.plain,
        rows: field(&fragments.rows),
        data_digest: field(&sha256(&fragments.data)),
        key: field(&from.key.compressed()),
        nonce: field(&from.record.nonce),
        signature: field(&fragments.signature),
    }
}

/// The key is in it, or any signature would be the valid one of some key. Only the last field varies in length.
pub(crate) fn signed_message(statement: &Statement) -> Vec<u8> {
    let Statement { ledger, group, group_digest, plain, rows, data_digest, key, nonce, .. } = statement;
    [
        b"skep-fragments-",
        &ledger[..],
        &group.to_be_bytes(),
        group_digest,
        data_digest,
        key,
        nonce,
        &[u8::from(*plain)],
        rows,
    ]
    .concat()
}

fn is_signed(host: &Host, statement: &Statement) -> bool {
    let words = [&statement.ledger, &statement.group_digest, &statement.data_digest, &statement.nonce];
    let signature = statement.signature[..].try_into().ok();
    let signer = signature.and_then(|signature| host.compute.recover(&signed_message(statement), &signature));
    words.iter().all(|word| word.len() == 32) && signer.is_some_and(|key| key.compressed()[..] == statement.key[..])
}

/// The nodes that were caught lying about one ledger.
pub(crate) struct Liars {
    host: Arc<Host>,
    ledger: LedgerId,
    caught: Mutex<BTreeMap<PublicKey, Liar>>,
}

impl Liars {
    pub async fn load(host: &Arc<Host>, ledger: LedgerId) -> Result<Liars, StoreError> {
        let notes = host.notebook.scan(LIARS, ledger.as_bytes().into(), MOST_LIARS).await?;
        let liars = Liars { host: host.clone(), ledger, caught: Mutex::default() };
        for (_, value) in notes.iter().take_while(|(key, _)| key.starts_with(ledger.as_bytes())) {
            Statement::decode(&value[..]).ok().and_then(|statement| liars.add(&statement));
        }
        Ok(liars)
    }

    fn add(&self, statement: &Statement) -> Option<Liar> {
        let mut caught = self.caught.lock();
        let key = PublicKey::from_compressed(&statement.key).ok().filter(|_| caught.len() < MOST_LIARS)?;
        let overlay = Overlay::derive(&key.owner(), self.host.network.id, statement.nonce[..].try_into().ok()?);
        let evidence = is_signed(&self.host, statement).then(|| hex::encode(statement.encode_to_vec()));
        let liar = Liar { overlay, group: statement.group, evidence };
        caught.insert(key, liar.clone());
        Some(liar)
    }

    /// Names and shuns the node that made a statement which is known to be false. `None` if the list is full.
    pub async fn convict(&self, statement: &Statement) -> Option<Liar> {
        let liar = self.add(statement)?;
        let node = liar.overlay;
        tracing::warn!(ledger = %self.ledger, %node, group = liar.group, "shunning a node that sent wrong fragments");
        let key = [&statement.ledger[..], &statement.key].concat();
        if let Err(error) = self.host.notebook.set(LIARS, &key, Some(statement.encode_to_vec())).await {
            tracing::warn!(%error, "cannot record the liar");
        }
        Some(liar)
    }

    pub fn contains(&self, key: &PublicKey) -> bool {
        self.caught.lock().contains_key(key)
    }

    pub fn list(&self) -> Vec<Liar> {
        let mut liars: Vec<_> = self.caught.lock().values().cloned().collect();
        liars.sort_by_key(|liar| liar.overlay);
        liars
    }
}

/// Reads evidence, and checks who signed it.
pub(crate) fn read_evidence(host: &Host, evidence: &str) -> Result<(LedgerId, Statement)> {
    let digits: String = evidence.split_whitespace().collect();
    let statement = hex::decode(digits).ok().and_then(|bytes| Statement::decode(Bytes::from(bytes)).ok());
    let statement = statement.ok_or(LedgerError::BadEvidence("it is not as `skep ledger evidence` prints it"))?;
    let ledger = word(&statement.ledger, "ledger").ok().filter(|_| is_signed(host, &statement));
    Ok((ledger.ok_or(LedgerError::BadEvidence("the node that it names did not sign it"))?, statement))
}
