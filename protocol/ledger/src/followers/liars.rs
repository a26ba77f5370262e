//! Fragments are signed, so whoever has the true group can prove that a node sent wrong ones.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Overlay, PublicKey, linear};
use skep_host::Host;
use skep_host::refusal::{field, word};
use skep_host::world::{Note, Shelf, StoreError};
use skep_proto::ledger::{Fragments, Statement};

use crate::charter::Charter;
use crate::draw::Breadth;
use crate::error::Result;
use crate::names::sha256;
use crate::providers::Follower;
use crate::state::Ledger;
use crate::{LedgerError, LedgerId};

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
pub(crate) fn statement(ledger: LedgerId, group: u64, from: &Follower, fragments: &Fragments) -> Statement {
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
pub(crate) fn message(statement: &Statement) -> Vec<u8> {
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

fn speaker(host: &Host, statement: &Statement) -> Option<(PublicKey, Overlay)> {
    let key = PublicKey::from_compressed(&statement.key).ok()?;
    Some((key, Overlay::derive(&key.owner(), host.network.id, statement.nonce[..].try_into().ok()?)))
}

fn is_signed(host: &Host, statement: &Statement) -> bool {
    let words = [&statement.ledger, &statement.group_digest, &statement.data_digest, &statement.nonce];
    let signer = statement.signature[..]
        .try_into()
        .ok()
        .and_then(|signature| host.compute.recover(&message(statement), &signature));
    words.iter().all(|word| word.len() == 32) && signer.is_some_and(|key| key.compressed()[..] == statement.key[..])
}

/// The coefficients of these rows of a node's fragments. `key` is `None` for a group's own pieces.
pub(crate) fn coefficients(charter: &Charter, key: Option<&PublicKey>, group: u64, rows: &[u8]) -> Vec<u8> {
    let k = charter.shape.k();
    let row = |row: usize| match key {
        Some(key) => charter.coefficients(key, group, row..row + 1),
        None => (0..k).map(|column| u8::from(column == row)).collect(),
    };
    rows.iter().map(|index| row(usize::from(*index))).collect::<Vec<_>>().concat()
}

#[derive(Default)]
pub(crate) struct Liars(BTreeMap<PublicKey, Liar>);

impl Liars {
    pub async fn load(host: &Host, ledger: &LedgerId) -> Result<Liars, StoreError> {
        let notes = host.notebook.scan(LIARS, ledger.as_bytes().into(), MOST_LIARS).await?;
        let mut liars = Liars::default();
        for (_, value) in notes.iter().take_while(|(key, _)| key.starts_with(ledger.as_bytes())) {
            Statement::decode(&value[..]).ok().and_then(|statement| liars.add(host, &statement));
        }
        Ok(liars)
    }

    fn add(&mut self, host: &Host, statement: &Statement) -> Option<Liar> {
        let (key, overlay) = speaker(host, statement).filter(|_| self.0.len() < MOST_LIARS)?;
        let evidence = is_signed(host, statement).then(|| hex::encode(statement.encode_to_vec()));
        let liar = Liar { overlay, group: statement.group, evidence };
        self.0.insert(key, liar.clone());
        Some(liar)
    }

    pub fn shuns(&self, key: &PublicKey) -> bool {
        self.0.contains_key(key)
    }

    pub fn list(&self) -> Vec<Liar> {
        let mut liars: Vec<_> = self.0.values().cloned().collect();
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

impl Ledger {
    /// Names and shuns the node that made a statement which is known to be false.
    pub async fn convict(&self, statement: &Statement) -> Option<Liar> {
        let liar = self.liars.lock().add(&self.host, statement)?;
        let (ledger, node) = (&self.charter.id, &liar.overlay);
        tracing::warn!(%ledger, %node, group = liar.group, "shunning a node that sent wrong fragments");
        let note = Note {
            shelf: LIARS,
            key: [&statement.ledger[..], &statement.key].concat(),
            value: Some(statement.encode_to_vec()),
        };
        if let Err(error) = self.host.notebook.write(vec![note]).await {
            tracing::warn!(%error, "cannot record the liar");
        }
        Some(liar)
    }

    /// Fetches the group that a signed statement is about, and convicts its maker if it is false.
    pub async fn try_statement(self: &std::sync::Arc<Self>, statement: Statement) -> Result<Liar> {
        let bad = LedgerError::BadEvidence;
        let (key, _) = speaker(&self.host, &statement).ok_or(bad("it names no node"))?;
        if statement.group >= self.charter.split(self.latest().end.offset).0 {
            self.census().await;
        }
        let k = self.charter.shape.k();
        if statement.group >= self.charter.split(self.latest().end.offset).0 || statement.rows.len() > k {
            return Err(bad("the ledger has no such fragments"));
        }
        let group = self.draw(statement.group, Breadth::Enough).await?;
        if statement.group_digest[..] != group.seal.digest {
            return Err(bad("it is about another history of the ledger"));
        }
        let rows = coefficients(&self.charter, (!statement.plain).then_some(&key), statement.group, &statement.rows);
        if self.host.offload(move || sha256(&linear::encode(&group.bytes, k, &rows))).await == statement.data_digest[..]
        {
            return Err(bad("the fragments that it describes are right"));
        }
        self.convict(&statement).await.ok_or(bad("too many liars are known already"))
    }
}
