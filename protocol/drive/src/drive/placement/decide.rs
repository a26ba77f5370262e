//! What this device should do about one generation: grow its holding, shrink it, or wait.

use skep_coding::PublicKey;

use super::plan::{Plan, survives};
use crate::drive::content::Hash;
use crate::drive::inventory::Holding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Every device has what the plan says.
    Settled,
    /// This device has nothing to do until another has done its part.
    Waiting,
    Grow(Holding),
    /// If the others confirm that they have enough.
    Shrink(Holding),
}

/// A member of the plan.
pub struct Holder {
    pub key: PublicKey,
    pub planned: Holding,
    pub holding: Holding,
    pub is_linked: bool,
}

/// All that the verdict on a generation depends on.
pub struct Situation<'a> {
    pub hash: Hash,
    pub holders: Vec<Holder>,
    pub tolerance: usize,
    /// Whether the user wants it whole on this device.
    pub is_kept: bool,
    /// Whether this device has lately had no room for a share.
    pub is_full: bool,
    /// The plan among the devices that are available, if those are not all.
    pub stopgap: Option<&'a Plan>,
}

impl Situation<'_> {
    fn meets_plan(&self) -> bool {
        self.holders.iter().all(|holder| holder.holding.includes(holder.planned))
    }

    /// Whether the holders that count have enough between them.
    fn is_safe(&self, counts: fn(&Holder) -> bool) -> bool {
        if self.meets_plan() && self.holders.iter().all(counts) {
            return true;
        }
        // A whole copy that is only there until the shares are made must not stop them from being made.
        let lasting = |it: &Holder| (it.key, if it.planned.is_whole { it.holding.worth() } else { it.holding.rows });
        let shares: Vec<_> = self.holders.iter().filter(|holder| counts(holder)).map(lasting).collect();
        survives(&self.hash, &shares, self.tolerance) == Some(self.tolerance)
    }

    pub fn verdict(&self, device: &PublicKey) -> Verdict {
        let Some(holder) = self.holders.iter().find(|holder| holder.key == *device) else { return Verdict::Waiting };
        let own = holder.holding;
        let due = holder.planned.with(Holding { rows: 0, is_whole: self.is_kept });
        let stopgap = self.stopgap.filter(|_| !self.is_safe(|_| true));
        let standing_in = stopgap.and_then(|plan| Some(plan.rows_of(&self.hash)[plan.place_of(device)?]));
        let wanted = due.with(Holding::planned(standing_in.unwrap_or(0)));
        let may_shrink = || self.is_safe(|holder| holder.is_linked);
        if !own.includes(wanted) {
            // With no room for its share, it must first give up the whole copy, for which the others then stand in.
            let frees = self.is_full && own.is_whole && !wanted.is_whole && may_shrink();
            return if frees {
                Verdict::Shrink(Holding { is_whole: false, ..own })
            } else {
                Verdict::Grow(own.with(wanted))
            };
        }
        // Rows beyond the plan stand in for a device that has yet to take its share.
        let lower = if self.meets_plan() { due } else { Holding { is_whole: wanted.is_whole, ..own } };
        match lower == own {
            true if self.meets_plan() => Verdict::Settled,
            false if may_shrink() => Verdict::Shrink(lower),
            _ => Verdict::Waiting,
        }
    }
}
