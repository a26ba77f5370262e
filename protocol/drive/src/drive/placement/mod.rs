//! Who ought to hold how much of each generation.
//!
//! `plan` shares the drive out, `decide` says what this device should do about one generation, and the [`Balancer`]
//! does it. Only that does I/O.

mod balancer;
mod decide;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use skep_coding::PublicKey;

pub use self::balancer::Balancer;
use self::decide::{Holder, Situation, Verdict};
use self::plan::{Member, Plan};
pub use self::plan::{coefficients, survives};
use super::content::Hash;
use super::inventory::{DeviceId, Entry, Holding, Inventory};
use super::peers::{Peer, Peers};
use super::tree::{Item, SettingKey, Tree, split_path};

#[derive(Default)]
pub struct Placement {
    plan: Plan,
    /// What the user wants whole on this device, and the generations that this comes to.
    kept_paths: BTreeSet<Vec<u8>>,
    kept: BTreeSet<Hash>,
    /// Generations that are being grown or shrunk.
    busy: BTreeSet<Hash>,
}

/// The plan for this device and those of the others that have said how large they are and are `counted`.
fn plan_among(tree: &Tree, peers: &Peers, counted: impl Fn(&Peer) -> bool) -> Plan {
    // In the order of their keys, which is the same on every device.
    let keys: BTreeSet<_> = peers.all_keys().filter(|key| peers.get(key).is_none_or(&counted)).collect();
    let member = |key: PublicKey| {
        let capacity_bytes = tree.setting(SettingKey::CapacityBytes(key)).or((key == peers.own_key()).then_some(1))?;
        Some(Member { key, capacity_bytes, fixed: tree.fixed_rows(key) })
    };
    Plan::new(keys.into_iter().filter_map(member).collect(), tree.tolerance())
}

impl Placement {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn replan(&mut self, tree: &Tree, peers: &Peers, inventory: &mut Inventory) {
        let plan = plan_among(tree, peers, |peer| !peer.is_written_off());
        if plan != self.plan {
            self.plan = plan;
            inventory.forget_planned();
        }
    }

    /// Whether every member has its planned rows, which were checked by rank.
    pub fn is_met(&self, entry: &Entry) -> bool {
        let has = |(member, rows): (&Member, &u8)| {
            entry.holding(DeviceId::of(&member.key)).includes(Holding::planned(usize::from(*rows)))
        };
        entry.planned().is_some_and(|planned| self.plan.members.iter().zip(planned).all(has))
    }

    /// `is_full` and `stopgap` are as in [`Situation`].
    fn decide(
        &self,
        hash: Hash,
        inventory: &mut Inventory,
        peers: &Peers,
        is_full: bool,
        stopgap: Option<&Plan>,
    ) -> Verdict {
        let planned = inventory.planned(hash, || self.plan.rows_of(&hash));
        let holder = |(member, rows): (&Member, u8)| Holder {
            key: member.key,
            planned: Holding::planned(rows.into()),
            holding: inventory.holding(DeviceId::of(&member.key), &hash),
            is_linked: peers.is_linked(&member.key),
        };
        let holders = self.plan.members.iter().zip(planned).map(holder).collect();
        let is_kept = self.kept.contains(&hash);
        Situation { hash, holders, tolerance: self.plan.tolerance, is_kept, is_full, stopgap }.verdict(&peers.own_key())
    }

    pub fn is_busy(&self, hash: &Hash) -> bool {
        self.busy.contains(hash)
    }

    fn set_busy(&mut self, hash: Hash, is_busy: bool) {
        _ = if is_busy { self.busy.insert(hash) } else { self.busy.remove(&hash) };
    }

    pub fn kept_paths(&self) -> &BTreeSet<Vec<u8>> {
        &self.kept_paths
    }

    /// Returns whether that is a change. It takes effect at the next [`Placement::review_kept`].
    pub fn set_kept(&mut self, path: Vec<u8>, is_kept: bool) -> bool {
        if is_kept { self.kept_paths.insert(path) } else { self.kept_paths.remove(&path) }
    }

    /// Works out again which generations the kept paths need.
    pub fn review_kept(&mut self, tree: &Tree, inventory: &mut Inventory) {
        let mut kept = BTreeSet::new();
        let mut keep = |item: &Item| kept.extend(item.content().generations().map(|generation| generation.hash));
        for item in self.kept_paths.iter().filter_map(|path| tree.resolve(&split_path(path).ok()?).ok()) {
            keep(&item);
            if let Ok(folder) = tree.folder(item.id) {
                tree.walk(folder, |_, item| keep(item));
            }
        }
        kept.symmetric_difference(&self.kept).for_each(|hash| inventory.make_due(*hash));
        self.kept = kept;
    }

    pub fn kept_missing_bytes(&self, inventory: &Inventory) -> u64 {
        let missing = self.kept.iter().filter(|hash| !inventory.own(hash).is_whole);
        missing.filter_map(|hash| inventory.generation(*hash)).map(|generation| generation.length as u64).sum()
    }
}
