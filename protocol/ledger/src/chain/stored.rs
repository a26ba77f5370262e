//! What one follower has of a ledger. The same description, [`wire::Holdings`], is stored and told to the others.

use std::ops::Range;

use bytes::Bytes;
use skep_host::refusal::{field, word};
use skep_host::world::Compute;
use skep_proto::ledger as wire;

use super::{Charter, Head, Heads, Keep, LARGEST_COUNT, Position, Retention};

#[derive(Clone)]
pub(crate) struct StoredPart {
    pub retention: Retention,
    /// The full groups that it has stored. They may run ahead of `checked`, into a long block.
    pub groups: u64,
    /// Somewhere in these groups is damage that it has not yet repaired. The tail counts as group number `groups`.
    pub damaged: Range<u64>,
    /// The end of the last block that it has checked and indexed.
    pub checked: Position,
    /// The last head that it caught up with.
    pub reached: Option<Head>,
}

impl StoredPart {
    pub fn new(charter: &Charter, keep: Keep) -> StoredPart {
        let checked = Position::start(charter);
        StoredPart { retention: Retention::all(keep), groups: 0, damaged: 0..0, checked, reached: None }
    }

    pub fn is_full_copy(&self) -> bool {
        self.retention.newest() == Keep::Full
    }

    pub fn has_reached(&self, head: &Head) -> bool {
        self.reached.is_some_and(|reached| reached.end == head.end)
    }

    /// The head whose tail it has whole.
    pub fn tail(&self, charter: &Charter) -> Option<Head> {
        self.reached.filter(|head| charter.group_of(head.end.offset) == self.groups)
    }

    /// The length of that tail, or 0.
    pub fn tail_bytes(&self, charter: &Charter) -> usize {
        self.tail(charter).map_or(0, |head| charter.offset_in_group(head.end.offset))
    }

    /// What is left under a lower retention. To keep no fragments of any group is to stop following.
    pub fn shrunk_to(&self, retention: Retention) -> Option<StoredPart> {
        (retention.newest() != Keep::Fragments(0)).then(|| StoredPart { retention, ..self.clone() })
    }

    pub fn encode(&self, heads: &Heads) -> wire::Holdings {
        let head = |head: Option<Head>| head.map_or_else(Bytes::new, |head| head.encode().into());
        wire::Holdings {
            // 0 stands for a full copy.
            fragments: self.retention.newest().rows(0) as u32,
            bands: self.retention.bands().into(),
            groups: self.groups,
            first_unsound: self.damaged.start,
            end_unsound: self.damaged.end,
            blocks: self.checked.blocks,
            stream_bytes: self.checked.offset,
            tip: field(self.checked.tip.as_bytes()),
            reached: head(self.reached),
            latest: head(Some(heads.latest)),
            rival: head(heads.rival),
            fork_height: heads.fork_height,
        }
    }

    /// Checks the ranges of its numbers and the signatures of its heads.
    pub fn decode(charter: &Charter, compute: &dyn Compute, told: &wire::Holdings) -> Option<(StoredPart, Heads)> {
        let k = charter.shape.k();
        let rows = |count: u32| Some(count as usize).filter(|count| *count <= k);
        let newest = if told.fragments == 0 { Keep::Full } else { Keep::Fragments(rows(told.fragments)?) };
        let mut retention = Retention::all(newest);
        for band in told.bands.iter().take(k) {
            retention = retention.lowered(rows(band.fragments)?, Some(band.before_group));
        }
        let head = |bytes: &[u8]| Head::verify(charter, compute, bytes);
        let stored = StoredPart {
            retention,
            groups: told.groups,
            damaged: told.first_unsound..told.end_unsound,
            checked: Position { blocks: told.blocks, offset: told.stream_bytes, tip: word(&told.tip, "tip").ok()? },
            reached: head(&told.reached),
        };
        let heads = Heads { latest: head(&told.latest)?, fork_height: told.fork_height, rival: head(&told.rival) };
        (told.groups.max(told.blocks).max(told.stream_bytes) < LARGEST_COUNT).then_some((stored, heads))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{Inline, charter, head, key, stored_at};

    #[test]
    fn a_description_is_read_back_unless_a_number_or_its_head_is_false() {
        let latest = head(3, 3500, 3);
        let decode = |told: &wire::Holdings| StoredPart::decode(&charter(), &Inline, told);
        for (keep, fragments) in [(Keep::Full, 0), (Keep::Fragments(4), 4)] {
            let stored = stored_at(latest, keep);
            let stored = stored.shrunk_to(stored.retention.lowered(1, Some(2))).unwrap();
            let told = stored.encode(&Heads::new(latest));
            assert_eq!(told.fragments, fragments);
            let (read, heads) = decode(&told).unwrap();
            assert_eq!(read.retention, stored.retention);
            assert_eq!(read.encode(&heads), told);

            let forged = Head::sign(&charter(), &key(2), latest.end, latest.tail_digest).encode().into();
            for (case, told) in [
                ("more than k", wire::Holdings { fragments: 5, ..told.clone() }),
                ("too many groups", wire::Holdings { groups: LARGEST_COUNT, ..told.clone() }),
                ("no tip", wire::Holdings { tip: Bytes::new(), ..told.clone() }),
                ("another's head", wire::Holdings { latest: forged, ..told }),
            ] {
                assert!(decode(&told).is_none(), "{case}");
            }
        }
    }
}
