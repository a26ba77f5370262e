//! The state of a member's disk, and how it travels in a `Standing`.
//!
//! That message cannot gain a field, so the state is in the low bits of `sequence`, and a high bit that no counter reaches
//! says that it is there. Version 1 sees only a rising number. For it, an ailing node also says `leaving`, so that it is
//! sent nothing, and after the grace period `full`, so that its share passes on.

use skep_host::Ailment;
use skep_proto::wire::Standing;

const MARKER: u64 = 1 << 62;
const BITS: u32 = 4;
const UNWRITABLE: u64 = 1;
const UNREADABLE: u64 = 2;
const RETIRED: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Condition {
    pub ailment: Option<Ailment>,
    /// The ailment has outlasted the grace period, so it has no share, and its copies do not count.
    pub is_retired: bool,
}

impl Condition {
    pub fn of(standing: &Standing) -> Condition {
        let has = |bit: u64| standing.sequence & MARKER != 0 && standing.sequence & bit != 0;
        let ailment = has(UNREADABLE).then_some(Ailment::Unreadable).or(has(UNWRITABLE).then_some(Ailment::Unwritable));
        Condition { ailment, is_retired: ailment.is_some() && has(RETIRED) }
    }

    /// The `sequence` of a node's standing number `count`.
    pub(super) fn sequence(self, count: u64) -> u64 {
        let ailment = match self.ailment {
            None => 0,
            Some(Ailment::Unwritable) => UNWRITABLE,
            Some(_) => UNREADABLE,
        };
        MARKER | count << BITS | ailment | if self.is_retired { RETIRED } else { 0 }
    }

    /// The worse of the two.
    pub(super) fn or(self, other: Condition) -> Condition {
        Condition { ailment: self.ailment.max(other.ailment), is_retired: self.is_retired || other.is_retired }
    }

    /// Whether there is nothing to be had from it, and nobody should wait for that to change.
    pub fn is_as_good_as_gone(self) -> bool {
        self.is_retired && self.ailment == Some(Ailment::Unreadable)
    }
}

/// How often each thing has happened that can make a verdict untrue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Events {
    pub losses: u64,
    pub damage: u64,
    /// A member has come, or a disk has recovered.
    pub returns: u64,
    pub sleeps: u64,
}

impl Events {
    pub(super) fn note_change(&mut self, before: Condition, after: Condition) {
        if after.or(before) != before {
            self.damage += 1;
        } else if after != before {
            self.returns += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_survives_the_wire_and_keeps_the_order() {
        let read = |sequence| Condition::of(&Standing { sequence, ..Standing::default() });
        for ailment in [Ailment::Unwritable, Ailment::Unreadable] {
            for is_retired in [false, true] {
                let condition = Condition { ailment: Some(ailment), is_retired };
                assert_eq!(read(condition.sequence(7)), condition);
                assert!(condition.sequence(7) < Condition::default().sequence(8));
            }
        }
        assert!((0..64).all(|released| read(released) == Condition::default()));
    }
}
