//! A ledger's charter: what is fixed about it when it is made. Its id is the hash of that.

use std::ops::{Range, RangeInclusive};

use skep_coding::{PublicKey, linear};
use skep_host::fields::Fields;
use skep_proto::limits::FRAGMENT_BYTES_PER_REPLY;

use crate::{BlockHash, Kind, LedgerError, LedgerId, Result, sha256};

const VERSION: u8 = 1;
const K: RangeInclusive<usize> = 1..=128;
/// A few groups are in memory at once, which sets the upper end.
const GROUP_BYTES: RangeInclusive<u64> = 100..=16 << 20;
/// What the groups that are fetched side by side may add up to, and how many they may be.
const WINDOW_BYTES: u64 = 8 << 20;
const WINDOW_GROUPS: u64 = 8;
/// Leaves room to add any count of blocks to a height, and any length to an offset.
pub(crate) const LARGEST_COUNT: u64 = 1 << 56;

/// How a ledger is cut up for coding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    k: usize,
    group_bytes: u64,
}

impl Shape {
    /// Groups of `group_bytes`, each cut into `k` pieces.
    pub fn new(k: usize, group_bytes: u64) -> Result<Shape> {
        let refuse = |why: String| Err(LedgerError::Refused(why));
        if !K.contains(&k) {
            return refuse(format!("k is {k}, but it must be from {} to {}", K.start(), K.end()));
        }
        let most = (*GROUP_BYTES.end()).min((k * FRAGMENT_BYTES_PER_REPLY) as u64);
        let least = (*GROUP_BYTES.start()).max(k as u64);
        if !(least..=most).contains(&group_bytes) {
            return refuse(format!(
                "the group size is {group_bytes} bytes, but with k = {k} it must be from {least} to {most}"
            ));
        }
        Ok(Shape { k, group_bytes })
    }

    /// How many independent fragments give a group back.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The size of every group.
    pub fn group_bytes(&self) -> u64 {
        self.group_bytes
    }

    /// The size of every fragment.
    pub fn fragment_bytes(&self) -> usize {
        linear::piece_bytes(self.group_bytes as usize, self.k)
    }

    pub(crate) fn rows_per_reply(&self) -> usize {
        FRAGMENT_BYTES_PER_REPLY / self.fragment_bytes()
    }

    /// How many groups to fetch side by side.
    pub(crate) fn groups_at_once(&self) -> usize {
        (WINDOW_BYTES / self.group_bytes).clamp(1, WINDOW_GROUPS) as usize
    }
}

/// The paper's: k = 100, and 1 MB.
impl Default for Shape {
    fn default() -> Shape {
        Shape { k: 100, group_bytes: 1_000_000 }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Charter {
    pub id: LedgerId,
    pub kind: Kind,
    pub shape: Shape,
    pub first_height: u64,
    pub owner: PublicKey,
    /// What the first block follows. A log's is random, which makes its id new.
    pub anchor: BlockHash,
}

impl Charter {
    pub fn new(kind: Kind, shape: Shape, first_height: u64, owner: PublicKey, anchor: BlockHash) -> Charter {
        let mut charter = Charter { id: [0; 32].into(), kind, shape, first_height, owner, anchor };
        charter.id = sha256(&charter.encode()).into();
        charter
    }

    pub fn encode(&self) -> Vec<u8> {
        let kind = match self.kind {
            Kind::Log => 1,
            Kind::Bitcoin => 2,
        };
        [
            &[VERSION, kind, self.shape.k as u8][..],
            &(self.shape.group_bytes as u32).to_be_bytes(),
            &self.first_height.to_be_bytes(),
            &self.owner.compressed(),
            self.anchor.as_bytes(),
        ]
        .concat()
    }

    /// `Ok(None)` if these are not the bytes of `id`, and an error if they are and this release cannot use them.
    pub fn decode(id: &LedgerId, bytes: &[u8]) -> Result<Option<Charter>> {
        if sha256(bytes) != *id.as_bytes() {
            return Ok(None);
        }
        let read = |mut fields: Fields| {
            let (kind, k) = match fields.take()? {
                [VERSION, 1, k] => (Kind::Log, k),
                [VERSION, 2, k] => (Kind::Bitcoin, k),
                _ => return None,
            };
            let shape = Shape::new(k.into(), fields.u32()?.into()).ok()?;
            let first_height = fields.u64().filter(|height| *height < LARGEST_COUNT)?;
            let owner = PublicKey::from_compressed(&fields.take::<33>()?).ok()?;
            let anchor = fields.take()?.into();
            fields.end(Charter { id: *id, kind, shape, first_height, owner, anchor })
        };
        let unknown = || {
            LedgerError::Refused(format!("the ledger {id} has a format that this release does not know; upgrade skep"))
        };
        read(Fields(bytes)).map(Some).ok_or_else(unknown)
    }

    /// The group in which a stream offset lies. At the chain's end, that is the number of full groups.
    pub fn group_of(&self, offset: u64) -> u64 {
        offset / self.shape.group_bytes
    }

    /// At the chain's end, this is the length of the tail.
    pub fn offset_in_group(&self, offset: u64) -> usize {
        (offset % self.shape.group_bytes) as usize
    }

    /// How much of a group lies before a stream offset.
    pub fn bytes_before(&self, group: u64, offset: u64) -> usize {
        offset.saturating_sub(self.start_of(group)).min(self.shape.group_bytes) as usize
    }

    pub fn start_of(&self, group: u64) -> u64 {
        group * self.shape.group_bytes
    }

    /// The coefficients of some of the fragments that the node with `key` keeps of a group.
    pub fn coefficients(&self, key: &PublicKey, group: u64, rows: Range<usize>) -> Vec<u8> {
        let seed =
            sha256(&[b"skep-ledger-", &self.id.as_bytes()[..], &key.compressed(), &group.to_be_bytes()].concat());
        linear::coefficients(&seed, self.shape.k, rows)
    }

    /// The same, for the rows that a reply names. `coder` is `None` for a full node's, which are the group's own pieces.
    pub fn coefficients_of_rows(&self, coder: Option<&PublicKey>, group: u64, rows: &[u8]) -> Vec<u8> {
        let coefficients = |row: usize| match coder {
            Some(key) => self.coefficients(key, group, row..row + 1),
            None => (0..self.shape.k).map(|column| u8::from(column == row)).collect(),
        };
        rows.iter().flat_map(|row| coefficients(usize::from(*row))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, key};

    #[test]
    fn the_id_and_the_coefficients_never_change() {
        let charter = charter();
        assert_eq!(charter.id.to_string(), "a9d582c5f16f905c09911257c27a8b6e7d9c1a706252551f605ae16e4646d708");
        assert_eq!(hex::encode(charter.coefficients(&key(1).public(), 7, 1..3)), "8eeb6f472e22823a");
    }

    #[test]
    fn a_charter_is_believed_only_under_its_own_id() {
        let charter = charter();
        let mut bytes = charter.encode();
        assert_eq!(Charter::decode(&charter.id, &bytes).unwrap().unwrap().shape, charter.shape);
        bytes[0] = VERSION + 1;
        assert!(Charter::decode(&charter.id, &bytes).unwrap().is_none());
        let newer = Charter::decode(&sha256(&bytes).into(), &bytes).err().unwrap();
        assert!(newer.to_string().ends_with("upgrade skep"));
    }

    #[test]
    fn a_fragment_always_fits_a_reply() {
        assert!(Shape::new(128, 16 << 20).is_ok() && Shape::new(1, 1 << 20).is_ok());
        for (k, group_bytes) in [(0, 1000), (129, 1000), (1, (1 << 20) + 1), (128, 127), (100, (16 << 20) + 1)] {
            assert!(Shape::new(k, group_bytes).is_err(), "{k} {group_bytes}");
        }
    }
}
