//! What keeps content on a disk, and when it may go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use skep_coding::{PublicKey, SecretKey};

use super::content::{Content, Generation, Hash};
use super::inventory::{DeviceId, Holding};
use super::maintenance::Round;
use super::peers::{Peers, Progress};
use super::state::State;
use super::tree::{Clock, Dot, Editor, NewBody};
use crate::device::{Paired, PairedDevices};

const GENERATION: Generation = Generation { hash: Hash([7; 32]), length: 1000 };
const HASH: Hash = GENERATION.hash;

fn key(seed: u8) -> PublicKey {
    SecretKey::from_bytes(&[seed; 32]).unwrap().public()
}

fn edit(state: &mut State, change: impl FnOnce(&mut Editor)) {
    let ((), edit) = state.tree.edit(0, || 9, change);
    edit.changes.iter().for_each(|change| state.inventory.recount(change));
}

fn put(state: &mut State, path: &str, hash: Hash) {
    let content = Content::Coded { size: GENERATION.length as u64, hashes: hash.0.to_vec().into() };
    edit(state, |editor| _ = editor.put_at(path.as_bytes(), NewBody { content, mode: 0, modified: 0 }).unwrap());
}

/// A device with one file, which it holds whole.
fn with_a_file() -> State {
    let mut state = State::new(key(1), 1, 0, Arc::default());
    put(&mut state, "f", HASH);
    state.inventory.add_whole_file(HASH);
    state.inventory.set_own(HASH, Holding::WHOLE);
    state
}

fn overwrite(state: &mut State) {
    put(state, "f", Hash([8; 32]));
}

fn overwrite_for_good(state: &mut State) {
    overwrite(state);
    edit(state, |editor| _ = editor.empty_trash(b"").unwrap());
}

type Act = fn(&mut State);

#[test]
fn a_device_confirms_only_what_it_is_going_to_keep() {
    let share = Holding { rows: 5, is_whole: false };
    let cases: [(Act, Holding); 4] = [
        (|_| (), Holding::WHOLE),
        (overwrite, Holding::WHOLE),
        (overwrite_for_good, Holding::NONE),
        (|state| state.inventory.set_shrinking(HASH, Some(Holding { rows: 5, is_whole: false })), share),
    ];
    for (row, (act, expected)) in cases.into_iter().enumerate() {
        let mut state = with_a_file();
        act(&mut state);
        assert_eq!(state.inventory.confirmed(&HASH), expected, "row {row}");
    }
}

#[test]
fn a_use_or_a_pin_during_a_round_saves_a_generation() {
    let cases: [(Act, bool); 3] = [
        (|_| (), true),
        (|state| put(state, "g", HASH), false),
        (|state| drop(state.inventory.pin(GENERATION)), false),
    ];
    for (row, (act, is_freed)) in cases.into_iter().enumerate() {
        let mut state = with_a_file();
        overwrite_for_good(&mut state);
        state.inventory.note_unused(HASH);
        assert_eq!(state.inventory.doom_unused(), [HASH].into());
        act(&mut state);
        state.inventory.release_pins();
        assert_eq!(state.inventory.give_up_doomed(HASH), is_freed, "row {row}");
        assert_eq!(state.inventory.own(&HASH) == Holding::NONE, is_freed, "row {row}");
    }
}

#[test]
fn only_a_whole_file_that_is_neither_claimed_nor_pinned_is_cache() {
    let mut inventory = with_a_file().inventory;
    assert_eq!(inventory.cache().bytes(), 0);
    inventory.set_own(HASH, Holding { rows: 5, is_whole: false });
    assert_eq!(inventory.cache().bytes(), 1000);
    let pin = inventory.pin(GENERATION);
    assert_eq!(inventory.cache().oldest(), None);
    drop(pin);
    assert_eq!(inventory.release_pins(), [HASH]);
    assert_eq!(inventory.cache().oldest(), Some(HASH));
}

#[test]
fn a_lowered_claim_is_remembered_until_it_is_saved() {
    let mut inventory = with_a_file().inventory;
    let before = inventory.digests(DeviceId::of(&key(1)));
    inventory.set_own(HASH, Holding::NONE);
    inventory.note_flushed(&BTreeMap::new());
    assert!(inventory.is_lowered(&HASH));
    inventory.take_unsaved();
    inventory.note_flushed(&[(HASH, Holding::WHOLE)].into());
    assert!(!inventory.is_lowered(&HASH) && !inventory.has_unsaved());
    assert_eq!(inventory.digests(DeviceId::of(&key(1))), before);
}

/// The changes of this device's writer, and of the other's.
fn clock([own, other]: [u64; 2]) -> Clock {
    Clock::from_iter([Dot { writer: 1, count: own }, Dot { writer: 2, count: other }])
}

/// With one other device, which has `told` how far it is, if at all.
fn peers(told: Option<[u64; 2]>) -> Peers {
    let mut peers = Peers::new(key(1));
    let others = [(key(2), Paired { name: "two".into(), channel: None })].into();
    peers.set_paired(&PairedDevices { own_name: "one".into(), others });
    told.map(|told| peers.hear(&key(2), Progress { seen: clock(told), ..Progress::default() }));
    peers
}

#[test]
fn a_round_ends_once_each_side_has_what_the_other_had() {
    // It began when this device had made five changes.
    let check = |saved, told, expected| {
        let mut round = Round::begin(BTreeSet::from([HASH]), &clock([5, 0])).unwrap();
        assert_eq!(round.is_over(&clock(saved), &peers(told)), expected, "{saved:?} {told:?}");
    };
    check([5, 0], Some([5, 0]), true);
    check([5, 0], None, false);
    check([5, 0], Some([4, 0]), false);
    check([4, 0], Some([5, 0]), false);
    check([5, 2], Some([5, 3]), false);
    check([5, 3], Some([5, 3]), true);

    // A device that never stops writing must not hold it up for ever.
    let mut round = Round::begin(BTreeSet::from([HASH]), &clock([5, 0])).unwrap();
    assert!(!round.is_over(&clock([5, 0]), &peers(Some([5, 3]))));
    assert!(round.is_over(&clock([5, 3]), &peers(Some([5, 9]))));
}

#[test]
fn nothing_expires_on_a_device_that_may_be_an_old_copy() {
    for (told, expected) in [(None, false), (Some([5, 4]), false), (Some([5, 3]), true), (Some([1, 0]), true)] {
        assert_eq!(peers(told).is_up_to_date(&clock([5, 3])), expected, "{told:?}");
    }
    assert!(Peers::new(key(1)).is_up_to_date(&Clock::default()));
}
