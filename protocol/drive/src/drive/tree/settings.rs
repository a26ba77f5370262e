//! What all devices must agree on. Each setting is a small file in a folder that nobody can list, so it spreads and
//! merges like any other.

use std::time::Duration;

use skep_coding::PublicKey;

use super::content::{Content, PIECES};
use super::edit::{Draft, Editor};
use super::record::{ItemId, Place};
use super::tree::Tree;

/// The most devices whose loss a drive can be told to survive. Checking the promise takes a rank for each such set.
pub const MAX_TOLERANCE: usize = 3;
const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Clone, Copy)]
pub(super) enum Key {
    Tolerance,
    RetentionSecs,
    CapacityBytes(PublicKey),
    /// Anything above [`PIECES`] means that it is not set.
    FixedRows(PublicKey),
}

impl Key {
    fn id(self) -> ItemId {
        match self {
            Key::Tolerance => ItemId::derive(&[b"tolerance"]),
            Key::RetentionSecs => ItemId::derive(&[b"retention"]),
            Key::CapacityBytes(device) => ItemId::derive(&[b"capacity", &device.compressed()]),
            Key::FixedRows(device) => ItemId::derive(&[b"rows", &device.compressed()]),
        }
    }
}

impl Tree {
    pub fn setting(&self, key: Key) -> Option<u64> {
        let values = self.get(key.id())?.bodies.iter().filter_map(|body| match &body.content {
            Content::Inline(bytes) => bytes[..].try_into().ok().map(u64::from_be_bytes),
            _ => None,
        });
        // Of values that were set apart, the greater is the more careful.
        values.max()
    }

    pub fn tolerance(&self) -> usize {
        self.setting(Key::Tolerance).map_or(1, |lost| lost.min(MAX_TOLERANCE as u64) as usize)
    }

    pub fn retention(&self) -> Duration {
        self.setting(Key::RetentionSecs).map_or(DEFAULT_RETENTION, Duration::from_secs)
    }

    pub fn fixed_rows(&self, device: PublicKey) -> Option<usize> {
        self.setting(Key::FixedRows(device)).filter(|rows| *rows <= PIECES as u64).map(|rows| rows as usize)
    }
}

impl Editor<'_> {
    pub fn set(&mut self, key: Key, value: u64) {
        let draft =
            Draft { content: Content::Inline(value.to_be_bytes().to_vec().into()), mode: 0, modified: self.now };
        self.write(key.id(), Place { parent: ItemId::LAST, name: "setting".into() }, draft, |_| true, false);
    }
}
