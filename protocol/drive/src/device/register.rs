//! The set of devices, as every member keeps it.
//!
//! A device is a member if it has an entry with no ban in force. A ban is a random token, which the banned device is
//! never told, and a pairing lifts only the bans that it has seen. So a removal beats everything concurrent with it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use sha2::{Digest, Sha256};
use skep_coding::PublicKey;
use skep_host::refusal::field;
use skep_proto::device::{self as wire, About};

use super::{MOST_DEVICES, clean_name};

/// These bound a register, which another device sends whole.
pub(super) const MOST_UNDERLAYS: usize = 16;
pub(super) const UNDERLAY_BYTES: usize = 256;
const MOST_REMOVED: usize = 256;
const MOST_BANS: usize = 64;
/// A count that another device reports is believed only this far beyond the known one, so nobody can exhaust it.
const LONGEST_STEP: u32 = 16;

pub(super) type Ban = [u8; 16];

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Entry {
    pub about: About,
    pub bans: BTreeSet<Ban>,
    lifted: BTreeSet<Ban>,
    /// The highest that it has agreed on, and how often a pairing has lowered that.
    pub version: u32,
    lowerings: u32,
}

impl Entry {
    pub fn is_member(&self) -> bool {
        self.bans.is_empty()
    }

    pub fn lift_bans(&mut self) {
        self.lifted.append(&mut self.bans);
    }

    /// Records a pairing at `version` by a device that speaks `versions`.
    pub fn agree(&mut self, version: u32, versions: &[u32]) {
        if self.version > version && !versions.contains(&self.version) {
            self.version = 0;
            self.lowerings = self.lowerings.saturating_add(1);
        }
        self.version = self.version.max(version);
    }

    /// Names the bans without giving the means to lift them.
    pub fn ban_digests(&self) -> Bytes {
        self.bans.iter().flat_map(Sha256::digest).collect()
    }

    pub fn has_lifted(&self, digests: &[u8]) -> bool {
        digests.chunks(32).all(|digest| self.lifted.iter().any(|ban| Sha256::digest(ban)[..] == *digest))
    }

    fn merge_standing(&mut self, theirs: &Entry) {
        self.lifted.extend(&theirs.lifted);
        self.bans = &(&self.bans | &theirs.bans) - &self.lifted;
        let lowerings = theirs.lowerings.min(self.lowerings.saturating_add(LONGEST_STEP));
        // A version that was lowered on purpose beats any from before.
        if (lowerings, theirs.version) > (self.lowerings, self.version) {
            self.lowerings = lowerings;
            self.version = theirs.version;
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Register(BTreeMap<PublicKey, Entry>);

impl Register {
    pub fn get(&self, key: &PublicKey) -> Option<&Entry> {
        self.0.get(key)
    }

    /// Makes `key` a member if it is unknown.
    pub fn entry(&mut self, key: PublicKey) -> &mut Entry {
        self.0.entry(key).or_default()
    }

    pub fn is_member(&self, key: &PublicKey) -> bool {
        self.get(key).is_some_and(Entry::is_member)
    }

    pub fn members(&self) -> impl Iterator<Item = (&PublicKey, &Entry)> {
        self.0.iter().filter(|(_, entry)| entry.is_member())
    }

    pub fn keep_only(&mut self, own: &PublicKey) {
        self.0.retain(|key, _| key == own);
    }

    /// Takes in the register of the member `from`. Of devices that `is_linked`, only their own word counts.
    pub fn merge(
        &mut self,
        own: &PublicKey,
        from: &PublicKey,
        theirs: &Register,
        is_linked: impl Fn(&PublicKey) -> bool,
    ) {
        // Removals first, since they make room.
        let (members, removed): (Vec<_>, Vec<_>) = theirs.0.iter().partition(|(_, entry)| entry.is_member());
        for (key, theirs) in removed.into_iter().chain(members) {
            let unknown = || Entry { about: theirs.about.clone(), ..Entry::default() };
            let mut entry = self.get(key).cloned().unwrap_or_else(unknown);
            if key != from {
                entry.merge_standing(theirs);
            }
            if key == own {
                entry.bans.clear();
                if theirs.about.sequence >= entry.about.sequence && theirs.about != entry.about {
                    entry.about.sequence = theirs.about.sequence.saturating_add(1);
                }
            } else if key == from || !is_linked(key) && theirs.about.sequence > entry.about.sequence {
                entry.about = theirs.about.clone();
            }
            if !entry.is_member() || self.is_member(key) || self.members().count() < MOST_DEVICES {
                self.0.insert(*key, entry);
            }
        }
    }

    /// Keeps it within the bounds that [`Register::decode`] checks. Whatever is dropped, nobody becomes a member by it.
    pub fn trim(&mut self) {
        let mut removed = 0;
        self.0.retain(|_, entry| {
            for bans in [&mut entry.bans, &mut entry.lifted] {
                while bans.len() > MOST_BANS {
                    bans.pop_last();
                }
            }
            removed += usize::from(!entry.is_member());
            entry.is_member() || removed <= MOST_REMOVED
        });
    }

    pub fn encode(&self) -> wire::Register {
        let join = |bans: &BTreeSet<Ban>| bans.iter().flatten().copied().collect();
        let entry = |(key, entry): (&PublicKey, &Entry)| wire::Entry {
            key: field(&key.compressed()),
            about: entry.is_member().then(|| entry.about.clone()),
            bans: join(&entry.bans),
            lifted: join(&entry.lifted),
            version: entry.version,
            lowerings: entry.lowerings,
        };
        wire::Register { entries: self.0.iter().map(entry).collect() }
    }

    pub fn decode(register: &wire::Register) -> Option<Register> {
        let split = |bytes: &[u8]| match bytes.as_chunks() {
            (bans, []) if bans.len() <= MOST_BANS => Some(bans.iter().copied().collect()),
            _ => None,
        };
        let entry = |entry: &wire::Entry| {
            let bans = split(&entry.bans)?;
            let lifted = split(&entry.lifted)?;
            let about = clean_about(entry.about.as_ref());
            let key = PublicKey::from_compressed(&entry.key).ok()?;
            Some((key, Entry { about, bans, lifted, version: entry.version, lowerings: entry.lowerings }))
        };
        if register.entries.len() > MOST_DEVICES + MOST_REMOVED {
            return None;
        }
        register.entries.iter().map(entry).collect::<Option<_>>().map(Register)
    }
}

/// Bounded, and copied out of the frame that it came in.
pub(super) fn clean_about(about: Option<&About>) -> About {
    let nothing = About::default();
    let about = about.unwrap_or(&nothing);
    let underlays = about.underlays.iter().filter(|underlay| underlay.len() <= UNDERLAY_BYTES).take(MOST_UNDERLAYS);
    let underlays = underlays.map(|underlay| field(underlay)).collect();
    About { sequence: about.sequence, name: clean_name(&about.name), underlays }
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::*;

    fn key(index: u8) -> PublicKey {
        SecretKey::from_bytes(&[index + 1; 32]).unwrap().public()
    }

    fn of(indices: impl IntoIterator<Item = u8>) -> Register {
        Register(indices.into_iter().map(|index| (key(index), Entry::default())).collect())
    }

    #[test]
    fn only_another_member_that_has_seen_a_ban_lifts_it() {
        let mut here = of(0..3);
        let mut forged = of(0..3);
        here.entry(key(2)).bans.insert([7; 16]);
        forged.entry(key(2)).lifted.insert([8; 16]);
        forged.entry(key(2)).about.sequence = u64::MAX;
        here.merge(&key(0), &key(1), &forged, |_| false);
        assert!(!here.is_member(&key(2)));
        forged.entry(key(2)).lifted.insert([7; 16]);
        here.merge(&key(0), &key(2), &forged, |_| false);
        assert!(!here.is_member(&key(2)));
        here.merge(&key(0), &key(1), &forged, |_| false);
        assert!(here.is_member(&key(2)));
    }

    #[test]
    fn a_merge_stops_at_the_limit_and_still_takes_bans() {
        let mut here = of(0..10);
        let mut theirs = of(1..40);
        theirs.entry(key(5)).bans.insert([7; 16]);
        here.merge(&key(0), &key(1), &Register::decode(&theirs.encode()).unwrap(), |_| false);
        assert_eq!(here.members().count(), MOST_DEVICES);
        assert!((0..10).all(|index| here.is_member(&key(index)) == (index != 5)));
    }
}
