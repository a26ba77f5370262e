//! What all devices must agree on. Each setting is a small file in a folder that nobody can list, so it spreads and
//! merges like any other.

use std::time::Duration;

use skep_coding::PublicKey;

use super::edit::{Editor, NewBody};
use super::index::Tree;
use super::merge;
use super::record::{ItemId, Place};
use crate::drive::content::{Content, PIECES};

/// The most devices whose loss a drive can be told to survive. Checking the promise takes a rank for each such set.
pub const MAX_TOLERANCE: usize = 3;
const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Clone, Copy)]
pub enum SettingKey {
    Tolerance,
    RetentionSecs,
    CapacityBytes(PublicKey),
    /// Anything above [`PIECES`] means that it is not set.
    FixedRows(PublicKey),
}

impl SettingKey {
    fn id(self) -> ItemId {
        match self {
            SettingKey::Tolerance => ItemId::derive(&[b"tolerance"]),
            SettingKey::RetentionSecs => ItemId::derive(&[b"retention"]),
            SettingKey::CapacityBytes(device) => ItemId::derive(&[b"capacity", &device.compressed()]),
            SettingKey::FixedRows(device) => ItemId::derive(&[b"rows", &device.compressed()]),
        }
    }
}

impl Tree {
    pub fn setting(&self, key: SettingKey) -> Option<u64> {
        let values = self.get(key.id())?.bodies.iter().filter_map(|body| match &body.content {
            Content::Inline(bytes) => bytes[..].try_into().ok().map(u64::from_be_bytes),
            _ => None,
        });
        merge::setting(values)
    }

    pub fn tolerance(&self) -> usize {
        self.setting(SettingKey::Tolerance).map_or(1, |lost| lost.min(MAX_TOLERANCE as u64) as usize)
    }

    pub fn retention(&self) -> Duration {
        self.setting(SettingKey::RetentionSecs).map_or(DEFAULT_RETENTION, Duration::from_secs)
    }

    pub fn fixed_rows(&self, device: PublicKey) -> Option<usize> {
        self.setting(SettingKey::FixedRows(device)).filter(|rows| *rows <= PIECES as u64).map(|rows| rows as usize)
    }
}

impl Editor<'_> {
    pub fn set(&mut self, key: SettingKey, value: u64) {
        let new =
            NewBody { content: Content::Inline(value.to_be_bytes().to_vec().into()), mode: 0, modified: self.now() };
        self.write(key.id(), Place { parent: ItemId::LAST, name: "setting".into() }, new, |_| true, false);
    }
}
