//! How safe the drive is, by what the devices have confirmed and not by what the plan intends.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use skep_coding::PublicKey;

use super::content::{Generation, Hash};
use super::inventory::DeviceId;
use super::name::{conflict_stem, text};
use super::plan::survives;
use super::record::ItemId;
use super::settings::Key;
use super::state::{Core, State};
use super::view::Folder;
use crate::datagram::Transfers;

/// Paths in each list of a status.
const LISTED: usize = 20;

/// The drive at a glance.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveStatus {
    /// This one first.
    pub devices: Vec<DeviceShare>,
    /// Files and links.
    pub files: u64,
    /// Folders, without the root.
    pub folders: u64,
    /// The size of all files.
    pub bytes: u64,
    /// How many devices the drive is meant to be able to lose.
    pub tolerate: usize,
    /// How many it can lose, any of them, with every file as it is now. It is counted no higher than `tolerate`.
    pub survives_devices: usize,
    /// The same, if those that are offline never come back.
    pub survives_online: usize,
    /// Whether another device has been heard since the start, and every file survives the loss of `tolerate` of them.
    pub safe: bool,
    /// Whether this device has nothing more to fetch, code or delete, and the others have their shares.
    pub settled: bool,
    /// Files that do not yet survive that.
    pub not_safe: Paths,
    /// Files that cannot be read now.
    pub unreadable: Paths,
    /// The offline devices that have parts of those.
    pub needed_devices: Vec<String>,
    /// Versions that were made apart from the one that has the name.
    pub conflicts: Paths,
    /// What this device holds whole for offline use.
    pub kept: Vec<String>,
    /// The bytes of those that it does not have yet.
    pub kept_missing_bytes: u64,
    /// This device's cache.
    pub cache_bytes: u64,
    /// What can still be written on this device, counting the cache as free.
    pub free_bytes: u64,
    /// How long deleted and overwritten files can be restored.
    pub keep_old_secs: u64,
    /// How the bulk data has travelled.
    pub transfers: Transfers,
    /// Whether there are other devices and none is linked. What is said of them is then what they last confirmed.
    #[serde(default)]
    pub cut_off: bool,
    /// Why this device's disk is taken to be failing.
    #[serde(default)]
    pub disk_error: Option<String>,
    /// The damaged files that this device has found on its disk since it started.
    #[serde(default)]
    pub damage_found: u64,
}

/// Some files.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Paths {
    /// How many.
    pub count: u64,
    /// Their size.
    pub bytes: u64,
    /// The first few.
    pub paths: Vec<String>,
}

/// One device's part in the drive.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DeviceShare {
    /// Its name.
    pub name: String,
    /// Whether it is this one or is linked to it.
    pub online: bool,
    /// How large it says that it is.
    pub capacity_bytes: Option<u64>,
    /// Its share of each file, in 24ths.
    pub share_24ths: usize,
    /// Whether that was set by hand.
    pub share_is_fixed: bool,
    /// What it stores of the present files.
    pub stored_bytes: u64,
    /// What it stores only for old versions.
    pub old_bytes: u64,
    /// Whether it has no room for more shares.
    pub full: bool,
    /// Whether its disk is failing. Nothing on it then counts towards safety.
    #[serde(default)]
    pub failing: bool,
}

impl Paths {
    fn add(&mut self, path: &[u8], bytes: u64) {
        (self.count, self.bytes) = (self.count + 1, self.bytes + bytes);
        self.paths.extend((self.paths.len() < LISTED).then(|| text(path)));
    }
}

/// How many losses something survives: among all devices, and among those online. `None` if it cannot be read at all.
type Margins = [Option<usize>; 2];

struct Standing {
    is_online: bool,
    is_failing: bool,
}

impl State {
    fn shares(&self, devices: &[PublicKey]) -> Vec<DeviceShare> {
        let describe = |key: &PublicKey| {
            let mate = self.mates.get(key);
            let mut share = DeviceShare {
                name: mate.map_or(&self.name, |mate| &mate.name).clone(),
                online: self.is_linked(key),
                capacity_bytes: self.tree.setting(Key::CapacityBytes(*key)),
                share_24ths: self.plan.place_of(key).map_or(0, |place| self.plan.rows[place]),
                share_is_fixed: self.plan.members.iter().any(|member| member.key == *key && member.fixed.is_some()),
                full: mate.map_or(self.is_full, |mate| mate.is_full),
                failing: self.is_failing(key),
                ..DeviceShare::default()
            };
            let device = DeviceId::of(key);
            for (hash, entry) in self.inventory.all() {
                let total = if entry.current_uses > 0 { &mut share.stored_bytes } else { &mut share.old_bytes };
                *total += entry.stock(device).bytes(&Generation { hash: *hash, length: entry.length });
            }
            share
        };
        devices.iter().map(describe).collect()
    }

    /// The stocks of the present generations whose margins do not follow from the plan alone, and whether each is
    /// readable here all the same, as one that was just written is.
    fn doubtful(&self, devices: &[PublicKey], margins: Margins) -> Vec<(Hash, Vec<usize>, bool)> {
        let is_plain = margins == [Some(self.tree.tolerance()); 2] && !devices.iter().any(|key| self.is_failing(key));
        let doubtful =
            self.inventory.all().filter(|(_, entry)| entry.current_uses > 0 && !(is_plain && self.meets_plan(entry)));
        let worths = |hash| devices.iter().map(|key| self.inventory.stock(DeviceId::of(key), hash).worth()).collect();
        doubtful.map(|(hash, entry)| (*hash, worths(hash), entry.is_on_disk && entry.pins > 0)).collect()
    }
}

impl Core {
    /// `gone` is counted as if it had never been paired. If it is this device, all the others are.
    pub(super) async fn status(&self, gone: Option<PublicKey>) -> DriveStatus {
        let (devices, standings, tolerate, doubtful) = {
            let state = self.state.lock();
            let is_gone =
                |key: &PublicKey| *key != state.key && gone.is_some_and(|gone| gone == *key || gone == state.key);
            let devices: Vec<_> =
                [state.key].into_iter().chain(state.mates.keys().copied().filter(|key| !is_gone(key))).collect();
            let standing =
                |key: &PublicKey| Standing { is_online: state.is_linked(key), is_failing: state.is_failing(key) };
            let standings: Vec<_> = devices.iter().map(standing).collect();
            let away = state
                .plan
                .members
                .iter()
                .filter(|member| !state.is_linked(&member.key) || is_gone(&member.key))
                .count();
            let doubtful =
                state.doubtful(&devices, [Some(state.plan.tolerance), state.plan.tolerance.checked_sub(away)]);
            (devices, standings, state.tree.tolerance(), doubtful)
        };
        let keys = devices.clone();
        let rank = move |(hash, rows, is_here): (Hash, Vec<usize>, bool)| {
            let among = |is_any: bool| {
                let margin = |counts_failing: bool| {
                    let counts = |it: &Standing| (is_any || it.is_online) && (counts_failing || !it.is_failing);
                    let shares = keys.iter().copied().zip(rows.iter().copied()).zip(&standings);
                    let shares: Vec<_> = shares.filter(|(_, it)| counts(it)).map(|(share, _)| share).collect();
                    survives(&hash, &shares, tolerate)
                };
                // A disk that fails may still be read.
                margin(false).or_else(|| (is_here || margin(true).is_some()).then_some(0))
            };
            (hash, [among(true), among(false)])
        };
        let ranked: BTreeMap<Hash, Margins> = self.host.offload(move || doubtful.into_iter().map(rank).collect()).await;

        let free_bytes = self.room();
        let state = self.state.lock();
        let mut status = DriveStatus {
            tolerate,
            devices: state.shares(&devices),
            cache_bytes: state.cache.bytes,
            ..DriveStatus::default()
        };
        let mates: Vec<_> = devices.iter().filter_map(|key| state.mates.get(key)).collect();
        let best = tolerate.min(mates.len());
        let (mut least, mut lacking) =
            ([best, best.min(mates.iter().filter(|mate| mate.channel.is_some()).count())], BTreeSet::new());
        state.tree.walk(Folder(vec![ItemId::ROOT]), Vec::new(), |path, item| {
            // The name and the list of generations must survive too.
            let clock = &item.record.clock;
            let knowing = mates.iter().filter(|mate| mate.failing_since.is_none() && mate.seen.includes(clock));
            let is_saved = state.published.get(item.record.id).is_some_and(|saved| saved.clock.includes(clock));
            let own = usize::from(is_saved && state.disk_error.is_none());
            let holders = [knowing.clone().count() + own, knowing.filter(|mate| mate.channel.is_some()).count() + own];
            let mut margins: Margins = holders.map(|count| Some(count.saturating_sub(1)));
            for Generation { hash, .. } in item.content().generations() {
                // One that has come into the tree since they were ranked is taken at its worst.
                let meets_plan = state.inventory.get(&hash).is_some_and(|entry| state.meets_plan(entry));
                let own =
                    ranked.get(&hash).copied().unwrap_or([Some(if meets_plan { state.plan.tolerance } else { 0 }); 2]);
                margins = [0, 1].map(|among| margins[among].min(own[among]));
                lacking.extend(own[1].is_none().then_some(hash));
            }
            least = [0, 1].map(|among| least[among].min(margins[among].unwrap_or(0)));
            let size = item.content().size();
            *(if item.is_folder() { &mut status.folders } else { &mut status.files }) += 1;
            status.bytes += size;
            let lists = [
                (&mut status.not_safe, margins[0] < Some(tolerate) || holders[0] == 0 || mates.is_empty()),
                (&mut status.unreadable, margins[1].is_none()),
                (&mut status.conflicts, conflict_stem(&item.name).is_some()),
            ];
            lists
                .into_iter()
                .filter(|(_, applies)| *applies && !item.is_folder())
                .for_each(|(list, _)| list.add(path, size));
        });
        let mut working = state.mates.values().filter(|mate| mate.channel.is_some() && mate.failing_since.is_none());
        let is_level = working.all(|mate| mate.has_told && mate.seen == state.seen);
        // This disk may be an old copy, whose word on the others' shares is long out of date.
        let is_confirmed = mates.iter().any(|mate| mate.has_told);
        let missing = state
            .kept
            .iter()
            .filter_map(|hash| state.inventory.get(hash))
            .filter(|entry| !entry.stock(state.own()).is_whole);
        DriveStatus {
            survives_devices: least[0],
            survives_online: least[1],
            cut_off: !mates.is_empty() && mates.iter().all(|mate| mate.channel.is_none()),
            disk_error: state.disk_error.as_ref().map(ToString::to_string),
            damage_found: state.damage.found,
            safe: is_confirmed && least[0] >= tolerate && status.not_safe.count == 0,
            settled: is_level
                && state.unsettled.is_empty()
                && state.inventory.due.is_empty()
                && state.unsynced.is_empty(),
            needed_devices: state.away_with(&lacking.into_iter().collect::<Vec<_>>()),
            kept: state.kept_paths.iter().map(|path| format!("/{}", text(path))).collect(),
            kept_missing_bytes: missing.map(|entry| entry.length as u64).sum(),
            free_bytes: free_bytes.saturating_add(state.cache.bytes),
            transfers: self.bulk.counts(),
            keep_old_secs: state.tree.retention().as_secs(),
            ..status
        }
    }
}
