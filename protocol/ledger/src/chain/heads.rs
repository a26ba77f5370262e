//! Where the chain ends, as far as one node knows, and which heads can belong to the same history.

use super::{Head, StoredPart};
use crate::BlockHash;

/// What a node knows of the chain's end, whether or not it follows the ledger.
#[derive(Clone, Copy)]
pub(crate) struct Heads {
    pub latest: Head,
    pub fork_height: Option<u64>,
    /// A head of the other history, passed on so that the others find the fork too.
    pub rival: Option<Head>,
}

impl Heads {
    pub fn new(latest: Head) -> Heads {
        Heads { latest, fork_height: None, rival: None }
    }

    /// Takes `head` as the latest if it has more blocks, and returns whether it did.
    pub fn advance(&mut self, head: Head) -> bool {
        let is_later = head.end.blocks > self.latest.end.blocks;
        if is_later {
            self.latest = head;
        }
        is_later
    }

    /// Whether `head` proves that the owner has signed two histories. If it lies among the blocks that were checked,
    /// `indexed` is the hash of its last block in this node's index. A head that cannot be compared proves nothing.
    pub fn is_contradicted_by(&self, head: &Head, stored: Option<&StoredPart>, indexed: Option<BlockHash>) -> bool {
        let blocks = head.end.blocks;
        let own_tip = match stored.map(|stored| stored.checked) {
            Some(checked) if checked.blocks == blocks => Some(checked.tip),
            Some(checked) if (1..checked.blocks).contains(&blocks) => indexed,
            _ => (self.latest.end.blocks == blocks).then_some(self.latest.end.tip),
        };
        // The same blocks, appended again at another time, have the same hashes under other headers.
        let mut own_heads = stored.and_then(|stored| stored.reached).into_iter().chain([self.latest]);
        own_tip.is_some_and(|tip| tip != head.end.tip)
            || own_heads.any(|own| own.end == head.end && own.tail_digest != head.tail_digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Keep;
    use crate::chain::testing::{charter, head, key, stored_at};

    #[test]
    fn only_a_head_with_more_blocks_becomes_the_latest() {
        let own = head(5, 5000, 5);
        for (heard, is_taken) in [(head(4, 9000, 4), false), (head(5, 9000, 9), false), (head(6, 5500, 6), true)] {
            let mut heads = Heads::new(own);
            assert_eq!(heads.advance(heard), is_taken, "{heard:?}");
            assert_eq!(heads.latest, if is_taken { heard } else { own });
        }
    }

    #[test]
    fn a_fork_is_believed_only_where_two_heads_can_be_compared() {
        // The follower has checked 5 blocks and has heard of 8. Block n has the hash [n; 32].
        let checked = head(5, 5500, 5);
        let latest = head(8, 8500, 8);
        let stored = stored_at(checked, Keep::Full);
        let follower = Some(&stored);
        let third = Some([3; 32].into());
        let with_other_tail = |head: Head| Head::sign(&charter(), &key(1), head.end, [9; 32]);
        for (case, heard, stored, indexed, is_fork) in [
            ("the checked head", checked, follower, None, false),
            ("another tip there", head(5, 5500, 99), follower, None, true),
            ("the same tip under other headers", with_other_tail(checked), follower, None, true),
            ("an older head", head(3, 3500, 3), follower, third, false),
            ("an older head with another tip", head(3, 3500, 99), follower, third, true),
            ("the same, where the index is damaged", head(3, 3500, 99), follower, None, false),
            ("the empty chain", head(0, 0, 2), follower, None, false),
            ("between the checked and the latest", head(6, 6500, 99), follower, None, false),
            ("another tip at the latest", head(8, 8500, 99), follower, None, true),
            ("a later head", head(9, 9500, 99), follower, None, false),
            ("a reader, the latest head", latest, None, None, false),
            ("a reader, other headers", with_other_tail(latest), None, None, true),
            ("a reader, an older head", head(5, 5500, 99), None, None, false),
        ] {
            assert_eq!(Heads::new(latest).is_contradicted_by(&heard, stored, indexed), is_fork, "{case}");
        }
    }
}
