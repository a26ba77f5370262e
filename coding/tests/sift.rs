//! Decoding the linear code among liars.

use std::cell::Cell;

use skep_coding::linear::{Row, SIFT_EFFORT, sift};

mod coded;
use coded::{LIES, Lie, noise, plain_rows, rows_of, sources};

const PIECE_BYTES: usize = 256;

fn data() -> Vec<u8> {
    noise(1, 100 * PIECE_BYTES)
}

/// Whether the data was found, and how many candidates were decoded in full.
fn search(sources: &[Vec<Row>], effort: u64) -> (bool, u64) {
    let data = data();
    let decoded = Cell::new(0);
    let found = sift(100, PIECE_BYTES, sources, [7; 32], effort, |candidate| {
        decoded.set(decoded.get() + 1);
        candidate == data
    });
    assert!(found.as_ref().is_none_or(|found| *found == data));
    (found.is_some(), decoded.get())
}

#[test]
fn every_kind_of_lie_is_sifted_out() {
    for lie in LIES {
        for (count, liars) in [(25, 0), (25, 1), (25, 2), (25, 3), (25, 4), (100, 10)] {
            assert!(search(&sources(&data(), count, liars, lie), SIFT_EFFORT).0, "{liars} of {count}, {lie:?}");
        }
    }
}

#[test]
fn chance_witnesses_do_not_use_up_the_effort() {
    // With errors of rank 1, a tenth of the wrong sets have a witness, and at this size decoding them all is too dear.
    let data = noise(3, 1_000_000);
    let sources = sources(&data, 25, 3, Lie::SameByte);
    for seed in 0..8 {
        assert!(sift(100, 10_000, &sources, [seed; 32], SIFT_EFFORT / 40, |found| found == data).is_some(), "{seed}");
    }
}

#[test]
fn independent_errors_need_no_search() {
    for (count, liars, lie) in [(25, 4, Lie::Garbage), (25, 20, Lie::OneBit), (50, 25, Lie::Garbage)] {
        assert_eq!(search(&sources(&data(), count, liars, lie), 0), (true, 1), "{liars} of {count}, {lie:?}");
    }
}

#[test]
fn honest_rows_that_are_just_enough_are_found() {
    for lie in LIES {
        for liars in 0..=2 {
            assert!(search(&sources(&data(), 20 + liars, liars, lie), SIFT_EFFORT).0, "{liars}, {lie:?}");
        }
    }
}

#[test]
fn whole_false_copies_do_not_win() {
    let mut one_bit_off = data();
    one_bit_off[5000] ^= 1;
    for false_data in [one_bit_off, noise(2, 100 * PIECE_BYTES)] {
        let liar = plain_rows(&false_data, 100);
        for honest in [sources(&data(), 25, 0, Lie::Garbage), vec![plain_rows(&data(), 100)]] {
            for copies in 1..=2 {
                assert!(search(&[vec![liar.clone(); copies], honest.clone()].concat(), SIFT_EFFORT).0);
            }
        }
    }
}

#[test]
fn rows_of_wrong_lengths_are_ignored() {
    let mut sources = sources(&data(), 21, 0, Lie::Garbage);
    sources.insert(0, [rows_of(&data(), 99, 50, 2), rows_of(&[1; 100], 100, 51, 2)].concat());
    sources.push(Vec::new());
    assert_eq!(search(&sources, SIFT_EFFORT), (true, 1));
}

#[test]
fn too_few_honest_rows_give_nothing_within_the_effort() {
    let effort = 500_000_000;
    let liars = sources(&data(), 25, 6, Lie::Garbage);
    let (found, decoded) = search(&liars, effort);
    // A full decoding takes 100 multiplications for each byte.
    assert!(!found && decoded > 0 && decoded * 100 * data().len() as u64 <= effort, "{decoded}");
    assert_eq!(search(&liars, effort), (found, decoded));
}

#[test]
fn the_search_ends_when_the_candidates_do() {
    assert_eq!(search(&sources(&data(), 19, 0, Lie::Garbage), u64::MAX), (false, 0));
    assert_eq!(search(&sources(&data(), 20, 1, Lie::Garbage), u64::MAX), (false, 1));
    assert_eq!(search(&sources(&data(), 21, 2, Lie::Garbage), u64::MAX), (false, 21));
}
