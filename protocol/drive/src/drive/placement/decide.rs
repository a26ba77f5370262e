//! What this device should do about one generation. It only reads the books.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::PublicKey;

use super::content::{Generation, Hash, PIECES};
use super::inventory::{DeviceId, Entry, Stock};
use super::plan::{Plan, survives};
use super::state::{Mate, State};

/// After this long without a device, the others take larger shares of whatever is not safe without it.
pub(super) const ABSENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every device has what the plan says.
    Settled,
    /// This device has nothing to do until another has done its part.
    Waiting,
    Grow(Stock),
    /// If the others confirm that they have enough.
    Shrink(Stock),
}

impl Mate {
    /// Whether it can be expected to take a share soon.
    pub fn is_at_hand(&self) -> bool {
        !self.is_full && self.failing_since.is_none() && (self.channel.is_some() || self.last_seen.elapsed() < ABSENCE)
    }
}

fn stock_for(rows: usize) -> Stock {
    if rows >= PIECES { Stock::WHOLE } else { Stock { rows, is_whole: false } }
}

impl State {
    /// Each member's rows under the plan.
    pub fn planned(&mut self, hash: Hash) -> Vec<usize> {
        let plan = &self.plan;
        let work_out = || plan.rows_of(&hash).into_iter().map(|rows| rows as u8).collect();
        self.inventory.note(hash, |entry| {
            entry.planned.get_or_insert_with(work_out).iter().map(|rows| usize::from(*rows)).collect()
        })
    }

    /// Whether every member has its planned rows, which were checked by rank.
    pub fn meets_plan(&self, entry: &Entry) -> bool {
        let has = |(member, rows): (&super::plan::Member, &u8)| {
            let stock = entry.stock(DeviceId::of(&member.key));
            if usize::from(*rows) >= PIECES { stock.is_whole } else { stock.rows >= usize::from(*rows) }
        };
        entry.planned.as_ref().is_some_and(|planned| self.plan.members.iter().zip(planned).all(has))
    }

    pub fn is_linked(&self, key: &PublicKey) -> bool {
        self.mates.get(key).is_none_or(|mate| mate.channel.is_some())
    }

    pub fn is_failing(&self, key: &PublicKey) -> bool {
        self.mates.get(key).map_or(self.disk_error.is_some(), |mate| mate.failing_since.is_some())
    }

    /// `stopgap` is the plan among the devices at hand, if those are not all.
    pub fn judge(&mut self, generation: Generation, stopgap: Option<&Arc<Plan>>) -> Verdict {
        let (hash, planned) = (generation.hash, self.planned(generation.hash));
        let (Some(entry), Some(place)) = (self.inventory.get(&hash), self.plan.place_of(&self.key)) else {
            return Verdict::Waiting;
        };
        let (own, is_kept, meets_plan) = (entry.stock(self.own()), self.kept.contains(&hash), self.meets_plan(entry));
        // A whole copy that is only there until the shares are made must not stop them from being made.
        let is_safe = |counts: &dyn Fn(&PublicKey) -> bool| {
            let members = self.plan.members.iter().zip(&planned).filter(|(member, _)| counts(&member.key));
            let lasting = |(member, rows): (&super::plan::Member, &usize)| {
                let stock = entry.stock(DeviceId::of(&member.key));
                (member.key, if *rows >= PIECES { stock.worth() } else { stock.rows })
            };
            (meets_plan && self.plan.members.iter().all(|member| counts(&member.key)))
                || survives(&hash, &members.map(lasting).collect::<Vec<_>>(), self.plan.tolerance)
                    == Some(self.plan.tolerance)
        };
        let standing_in = stopgap
            .filter(|_| !is_safe(&|_| true))
            .and_then(|plan| Some(plan.rows_of(&hash)[plan.place_of(&self.key)?]));
        let due = stock_for(planned[place]).with(Stock { rows: 0, is_whole: is_kept });
        let wanted = due.with(stock_for(standing_in.unwrap_or(0)));
        if own.with(wanted) != own {
            // With no room for its share, it must first give up the whole copy, for which the others then stand in.
            let frees = self.is_full && own.is_whole && !wanted.is_whole && is_safe(&|key| self.is_linked(key));
            return if frees {
                Verdict::Shrink(Stock { is_whole: false, ..own })
            } else {
                Verdict::Grow(own.with(wanted))
            };
        }
        let lower = if meets_plan { due } else { Stock { is_whole: wanted.is_whole, ..own } };
        match lower == own {
            true if meets_plan => Verdict::Settled,
            false if is_safe(&|key| self.is_linked(key)) => Verdict::Shrink(lower),
            _ => Verdict::Waiting,
        }
    }

    /// Whether only old versions name a generation, and all the devices together have too little of it.
    pub fn is_lost_past(&self, hash: &Hash) -> bool {
        let Some(entry) = self.inventory.get(hash).filter(|entry| entry.current_uses == 0) else { return false };
        let rows: usize = self.mates.keys().chain([&self.key]).map(|key| entry.stock(DeviceId::of(key)).worth()).sum();
        rows < PIECES && !entry.is_on_disk
    }

    /// By count, whether the linked devices have enough of a generation to decode it.
    pub fn is_within_reach(&self, hash: &Hash) -> bool {
        let linked =
            self.mates.iter().filter(|(_, mate)| mate.channel.is_some()).map(|(key, _)| key).chain([&self.key]);
        let rows: usize = linked.map(|key| self.inventory.stock(DeviceId::of(key), hash).worth()).sum();
        rows >= PIECES || self.inventory.get(hash).is_some_and(|entry| entry.is_on_disk)
    }
}
