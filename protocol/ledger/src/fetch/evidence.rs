//! Checks another node's evidence that a follower has lied.

use std::sync::Arc;

use skep_coding::{PublicKey, linear};
use skep_proto::ledger::Statement;

use super::Breadth;
use crate::{Ledger, LedgerError, Liar, Result, gossip, sha256};

/// Fetches the group that a statement is about, and convicts its maker if it is false. Its signature must be checked.
pub(crate) async fn check_statement(ledger: &Arc<Ledger>, statement: Statement) -> Result<Liar> {
    let bad = LedgerError::BadEvidence;
    let key = PublicKey::from_compressed(&statement.key).map_err(|_| bad("it names no node"))?;
    if statement.group >= ledger.full_groups() {
        gossip::poll(ledger).await;
    }
    let k = ledger.charter.shape.k();
    if statement.group >= ledger.full_groups() || statement.rows.len() > k {
        return Err(bad("the ledger has no such fragments"));
    }
    let group = super::group(ledger, statement.group, Breadth::Enough).await?;
    if statement.group_digest[..] != group.seal.digest {
        return Err(bad("it is about another history of the ledger"));
    }
    let coder = (!statement.plain).then_some(&key);
    let coefficients = ledger.charter.coefficients_of_rows(coder, statement.group, &statement.rows);
    let true_digest = ledger.host.offload(move || sha256(&linear::encode(&group.bytes, k, &coefficients))).await;
    if true_digest == statement.data_digest[..] {
        return Err(bad("the fragments that it describes are right"));
    }
    ledger.liars.convict(&statement).await.ok_or(bad("too many liars are known already"))
}
