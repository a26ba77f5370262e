//! How safe the drive is, by what the devices have confirmed and not by what the plan intends.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use skep_coding::PublicKey;

use super::content::Hash;
use super::inventory::{DeviceId, Entry};
use super::peers::Peer;
use super::placement::survives;
use super::state::{Shared, State};
use super::storage::{Health, Storage};
use super::tree::{Folder, Item, SettingKey, conflict_stem, text};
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
        self.count += 1;
        self.bytes += bytes;
        self.paths.extend((self.paths.len() < LISTED).then(|| text(path)));
    }
}

/// How many losses of devices something survives. `None` if it cannot be read at all.
#[derive(Clone, Copy)]
struct Margins {
    all: Option<usize>,
    /// If the devices that are offline never come back.
    online: Option<usize>,
}

impl Margins {
    fn min(self, other: Margins) -> Margins {
        Margins { all: self.all.min(other.all), online: self.online.min(other.online) }
    }
}

/// A device that the status counts.
#[derive(Clone, Copy)]
struct Counted {
    key: PublicKey,
    is_online: bool,
    is_failing: bool,
}

/// A generation whose margins do not follow from the plan alone. They are worked out by rank, outside the lock.
struct Unranked {
    hash: Hash,
    /// Of each device that is counted.
    rows: Vec<usize>,
    /// Whether it can be read here whatever those say, as one that was just written can.
    is_here: bool,
}

impl Unranked {
    fn margins(&self, devices: &[Counted], tolerate: usize) -> Margins {
        let among = |counts: &dyn Fn(&Counted) -> bool| {
            let counted = devices.iter().zip(&self.rows).filter(|(device, _)| counts(device));
            let shares: Vec<_> = counted.map(|(device, rows)| (device.key, *rows)).collect();
            survives(&self.hash, &shares, tolerate)
        };
        // A disk that fails adds no safety, but may still be read.
        let margin = |counts: fn(&Counted) -> bool| {
            let is_readable = || self.is_here || among(&counts).is_some();
            among(&|device| counts(device) && !device.is_failing).or_else(|| is_readable().then_some(0))
        };
        Margins { all: margin(|_| true), online: margin(|device| device.is_online) }
    }
}

fn is_failing(state: &State, health: &Health, key: &PublicKey) -> bool {
    state.peers.get(key).map_or(health.is_failing(), Peer::is_failing)
}

fn unranked(state: &State, devices: &[Counted]) -> Vec<Unranked> {
    let plan = state.placement.plan();
    let is_there = |key: PublicKey| devices.iter().any(|device| device.key == key && device.is_online);
    let plan_suffices = plan.tolerance == state.tree.tolerance()
        && plan.members.iter().all(|member| is_there(member.key))
        && !devices.iter().any(|device| device.is_failing);
    let needs_rank = |entry: &Entry| entry.is_current() && !(plan_suffices && state.placement.is_met(entry));
    let unranked = |hash, entry: &Entry| Unranked {
        hash,
        rows: devices.iter().map(|device| entry.holding(DeviceId::of(&device.key)).worth()).collect(),
        is_here: entry.is_on_disk() && entry.is_pinned(),
    };
    state.inventory.all().filter(|(_, entry)| needs_rank(entry)).map(|(it, entry)| unranked(it.hash, entry)).collect()
}

fn share_of(state: &State, health: &Health, key: &PublicKey) -> DeviceShare {
    let peer = state.peers.get(key);
    let plan = state.placement.plan();
    let mut share = DeviceShare {
        name: peer.map_or(state.peers.own_name(), Peer::name).into(),
        online: state.peers.is_linked(key),
        capacity_bytes: state.tree.setting(SettingKey::CapacityBytes(*key)),
        share_24ths: plan.place_of(key).map_or(0, |place| plan.rows[place]),
        share_is_fixed: plan.members.iter().any(|member| member.key == *key && member.fixed.is_some()),
        full: peer.map_or(health.is_full(), Peer::is_full),
        failing: is_failing(state, health, key),
        ..DeviceShare::default()
    };
    let device = DeviceId::of(key);
    for (generation, entry) in state.inventory.all() {
        let total = if entry.is_current() { &mut share.stored_bytes } else { &mut share.old_bytes };
        *total += entry.holding(device).bytes(&generation);
    }
    share
}

/// `gone` is counted as if it had never been paired. If it is this device, all the others are.
pub(super) async fn check(
    shared: &Shared,
    storage: &Storage,
    transfers: Transfers,
    gone: Option<PublicKey>,
) -> DriveStatus {
    let health = storage.health();
    let devices: Vec<Counted>;
    let (tolerate, unranked) = {
        let state = &*shared.lock();
        let own = state.peers.own_key();
        let stays = |key: &PublicKey| *key == own || gone.is_none_or(|gone| gone != *key && gone != own);
        let count =
            |key| Counted { key, is_online: state.peers.is_linked(&key), is_failing: is_failing(state, health, &key) };
        devices = state.peers.all_keys().filter(stays).map(count).collect();
        (state.tree.tolerance(), unranked(state, &devices))
    };
    let counted = devices.clone();
    let rank = move || unranked.iter().map(|it| (it.hash, it.margins(&counted, tolerate))).collect();
    let ranked: BTreeMap<Hash, Margins> = shared.host().offload(rank).await;

    let free_bytes = storage.free_bytes();
    let disk_error = health.error().map(|error| error.to_string());
    let state = &*shared.lock();
    let peers: Vec<&Peer> = devices.iter().filter_map(|device| state.peers.get(&device.key)).collect();
    let linked = peers.iter().filter(|peer| peer.is_linked()).count();
    let mut status = DriveStatus::default();
    let mut survives_devices = tolerate.min(peers.len());
    let mut survives_online = tolerate.min(linked);
    let mut lacking = BTreeSet::new();
    state.tree.walk(Folder::root(), |path, item| {
        // The name and the list of generations must survive too.
        let own = usize::from(is_saved(state, item) && disk_error.is_none());
        let knowing = peers.iter().filter(|peer| !peer.is_failing() && peer.seen().includes(&item.record.clock));
        let holders = own + knowing.clone().count();
        let online_holders = own + knowing.filter(|peer| peer.is_linked()).count();
        let mut margins =
            Margins { all: Some(holders.saturating_sub(1)), online: Some(online_holders.saturating_sub(1)) };
        for hash in item.content().generations().map(|generation| generation.hash) {
            // One that has come into the tree since they were ranked is taken at its worst.
            let meets_plan = state.inventory.get(&hash).is_some_and(|entry| state.placement.is_met(entry));
            let planned = Some(if meets_plan { state.placement.plan().tolerance } else { 0 });
            let found = ranked.get(&hash).copied().unwrap_or(Margins { all: planned, online: planned });
            margins = margins.min(found);
            lacking.extend(found.online.is_none().then_some(hash));
        }
        survives_devices = survives_devices.min(margins.all.unwrap_or(0));
        survives_online = survives_online.min(margins.online.unwrap_or(0));
        if item.is_folder() {
            return status.folders += 1;
        }
        let size = item.content().size();
        status.files += 1;
        status.bytes += size;
        let lists = [
            (&mut status.not_safe, margins.all < Some(tolerate) || holders == 0 || peers.is_empty()),
            (&mut status.unreadable, margins.online.is_none()),
            (&mut status.conflicts, conflict_stem(&item.name).is_some()),
        ];
        lists.into_iter().filter(|(_, applies)| *applies).for_each(|(list, _)| list.add(path, size));
    });
    let mut working = state.peers.iter().filter(|peer| peer.is_linked() && !peer.is_failing());
    let is_level = working.all(|peer| peer.has_told() && peer.seen() == state.tree.seen());
    // This disk may be an old copy, whose word on the others' shares is long out of date.
    let is_confirmed = peers.iter().any(|peer| peer.has_told());
    let is_needed =
        |peer: &&Peer| !peer.is_linked() && lacking.iter().any(|hash| state.inventory.has_any(peer.key(), hash));
    DriveStatus {
        devices: devices.iter().map(|device| share_of(state, health, &device.key)).collect(),
        tolerate,
        survives_devices,
        survives_online,
        safe: is_confirmed && survives_devices >= tolerate && status.not_safe.count == 0,
        settled: is_level && state.is_settled(),
        needed_devices: state.peers.iter().filter(is_needed).map(|peer| peer.name().into()).collect(),
        kept: state.placement.kept_paths().iter().map(|path| format!("/{}", text(path))).collect(),
        kept_missing_bytes: state.placement.kept_missing_bytes(&state.inventory),
        cache_bytes: state.inventory.cache().bytes(),
        free_bytes,
        keep_old_secs: state.tree.retention().as_secs(),
        transfers,
        cut_off: !peers.is_empty() && linked == 0,
        disk_error,
        damage_found: state.damage.found(),
        ..status
    }
}

fn is_saved(state: &State, item: &Item) -> bool {
    state.tree.published().get(item.record.id).is_some_and(|saved| saved.clock.includes(&item.record.clock))
}
