//! The backup's file: JSON, with a checksum of what it means, so that an editor or a mail program may lay it out anew.

use std::collections::BTreeMap;
use std::io::Read;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use skep_coding::{Overlay, keccak256};
use skep_protocol::backup::{MEMBERS, UPLOADS};

use super::{BackupError, Summary};
use crate::config::decode_text;
use crate::hex_bytes;
use crate::membership::SavedIdentity;
use crate::network_file::SavedNetwork;
use crate::ports::Ports;
use crate::role::Role;

const FORMAT: &str = "skep-backup 1";
pub(super) const MOST_BYTES: usize = 256 << 20;

/// A backup as it is written. It holds the node's keys.
#[derive(Clone, Serialize, Deserialize)]
pub struct Backup {
    format: String,
    checksum: String,
    /// Untyped, so that the checksum also covers what a later release adds.
    node: Value,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    pub identity: SavedIdentity,
    pub network: SavedNetwork,
    pub role: Option<Role>,
    pub ports: Option<Ports>,
    /// The file as it is, or nothing.
    #[serde(with = "hex_bytes")]
    pub feed_key: Vec<u8>,
    pub shelves: BTreeMap<String, Vec<SavedNote>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedNote {
    #[serde(with = "hex_bytes")]
    pub key: Vec<u8>,
    #[serde(with = "hex_bytes")]
    pub value: Vec<u8>,
}

fn checksum(node: &Value) -> String {
    let mut sorted = node.clone();
    sorted.sort_all_objects();
    hex::encode(keccak256(&[sorted.to_string().as_bytes()]))
}

/// Serde's own messages may quote a secret.
fn damaged(cause: &str) -> BackupError {
    BackupError::Unusable(format!("it is damaged ({cause}); use another copy"))
}

impl Backup {
    pub(super) fn of(contents: &Contents) -> Result<Backup, BackupError> {
        let node = serde_json::to_value(contents).map_err(|_| damaged("it cannot be written as JSON"))?;
        Ok(Backup { format: FORMAT.into(), checksum: checksum(&node), node })
    }

    /// Reads what [`Backup::to_text`] gave.
    pub fn read(input: impl Read) -> Result<Backup, BackupError> {
        let foreign = || BackupError::Unusable("it is not a file that `skep backup` wrote".into());
        let mut bytes = Vec::new();
        let read = input.take(MOST_BYTES as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|error| BackupError::Unusable(error.to_string()))?;
        let text = decode_text(&bytes).filter(|text| bytes.len() <= MOST_BYTES && text.contains("skep-backup"));
        let backup: Backup =
            serde_json::from_str(&text.ok_or_else(foreign)?).map_err(|error| match error.is_eof() {
                true => damaged("it is cut short"),
                false => damaged(&format!("unreadable at line {}", error.line())),
            })?;
        backup.contents().map(|_| backup)
    }

    /// The file's text.
    pub fn to_text(&self) -> String {
        serde_json::to_string_pretty(self).expect("JSON can be written as JSON") + "\n"
    }

    /// Whose it is. This fails if it is damaged.
    pub fn summary(&self) -> Result<Summary, BackupError> {
        let contents = self.contents()?;
        let overlay = contents.identity.overlay().ok_or_else(|| damaged("it holds no key"))?;
        let is_other = |entry: &&SavedNote| Overlay::try_from(&entry.key[..]).is_ok_and(|member| member != overlay);
        Ok(Summary {
            overlay,
            network_id: contents.network.network().id,
            feed_key: !contents.feed_key.is_empty(),
            members: contents.shelves.get(MEMBERS.0).map_or(0, |members| members.iter().filter(is_other).count()),
            lists_uploads: contents.shelves.contains_key(UPLOADS.0),
        })
    }

    /// Whether this has a feed key that `newer` lacks.
    pub fn has_feed_key_beyond(&self, newer: &Backup) -> Result<bool, BackupError> {
        let key = self.contents()?.feed_key;
        Ok(!key.is_empty() && key != newer.contents()?.feed_key)
    }

    pub(super) fn contents(&self) -> Result<Contents, BackupError> {
        if self.format != FORMAT {
            let found: String = self.format.chars().take(40).collect();
            let cause =
                format!("it has the format {found:?}, which this release does not read; use the one that wrote it");
            return Err(BackupError::Unusable(cause));
        } else if self.checksum != checksum(&self.node) {
            return Err(damaged("its checksum does not match"));
        }
        Contents::deserialize(&self.node).map_err(|_| damaged("a part is missing"))
    }
}
