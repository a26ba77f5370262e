//! The random linear code, through its public interface.

use bytes::Bytes;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use reed_solomon_erasure::galois_8::mul;
use skep_coding::linear::*;

mod coded;
use coded::{noise, padded, plain_rows, rows_of};

#[test]
fn coefficients_are_the_chacha20_keystream() {
    // RFC 8439, appendix A.1, vectors 1 and 2: the first two blocks under the zero key.
    assert_eq!(hex::encode(coefficients(&[0; 32], 16, 0..1)), "76b8e0ada0f13d90405d6ae55386bd28");
    assert_eq!(hex::encode(coefficients(&[0; 32], 16, 4..5)), "9f07e7be5551387a98ba977c732d080d");
    // Bytes 7007 to 7020 of `openssl enc -chacha20` on zeros, with this key and a zero IV.
    let seed = std::array::from_fn(|index| index as u8);
    assert_eq!(hex::encode(coefficients(&seed, 7, 1001..1003)), "9144a695f4200b9c8e1c5ad6a506");
    let all = coefficients(&seed, 101, 0..9);
    for row in 0..9 {
        assert_eq!(coefficients(&seed, 101, row..9), all[row * 101..]);
    }
}

#[test]
fn fragments_have_the_defined_layout_and_field() {
    // The pieces are 80 01, 02 03 and 04 00, and 2 × 0x80 is 0x1d.
    assert_eq!(encode(&[0x80, 1, 2, 3, 4], 3, &[2, 0, 0, 1, 1, 1, 0, 0, 3]), [0x1d, 2, 0x86, 2, 0x0c, 0]);
    for (length, pieces, count) in [(0, 1, 1), (5, 100, 3), (1001, 7, 5), (30_001, 100, 20), (70_000, 256, 31)] {
        let data = noise(1, length);
        let size = piece_bytes(length, pieces);
        let matrix = coefficients(&[2; 32], pieces, 0..count);
        let whole = padded(&data, pieces);
        let byte = |row: &[u8], at| row.iter().zip(whole.chunks(size)).fold(0, |sum, (&c, p)| sum ^ mul(c, p[at]));
        let expected: Vec<u8> = matrix.chunks(pieces).flat_map(|row| (0..size).map(move |at| byte(row, at))).collect();
        assert!(encode(&data, pieces, &matrix) == expected, "{length} bytes in {pieces} pieces");
    }
}

#[test]
fn any_mix_of_plain_coded_and_repeated_rows_decodes() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for round in 0..300 {
        let pieces = [1, 2, 3, 10, 100, 128, 129, MAX_PIECES][round % if round < 40 { 8 } else { 4 }];
        let data = noise(round as u64, random.random_range(0..pieces * 300));
        let mut rows = plain_rows(&data, pieces);
        rows.extend(rows_of(&data, pieces, round as u64, random.random_range(0..2 * pieces)));
        rows.extend_from_within(..rows.len() / 2);
        rows.shuffle(&mut random);
        let mut decoder = Decoder::new(pieces, piece_bytes(data.len(), pieces));
        let mut rank = Rank::new(pieces);
        let mut kept = 0;
        for row in rows {
            let independent = rank.add(&row.coefficients);
            assert_eq!(decoder.add(row), Ok(independent));
            kept += usize::from(independent);
            assert_eq!((decoder.missing(), rank.missing()), (pieces - kept, pieces - kept));
        }
        assert!(decoder.finish() == Ok(padded(&data, pieces)), "round {round}");
    }
}

#[test]
fn recombined_fragments_decode_and_add_no_rank() {
    let data = noise(3, 5000);
    let rows = rows_of(&data, 10, 4, 10);
    let mix = |seed: u8, rows: &[Row]| {
        let weights = coefficients(&[seed; 32], rows.len(), 0..1);
        let coefficients = combine(&weights, &rows.iter().map(|row| &row.coefficients[..]).collect::<Vec<_>>());
        let fragment = combine(&weights, &rows.iter().map(|row| &row.fragment[..]).collect::<Vec<_>>());
        Row { coefficients, fragment: fragment.into() }
    };
    let mut decoder = Decoder::new(10, 500);
    assert_eq!((0..20).filter(|&seed| decoder.add(mix(seed, &rows[..7])).unwrap()).count(), 7);
    let error = decoder.clone().finish().unwrap_err();
    assert_eq!(error.to_string(), "found 7 independent fragments, and 10 are needed");
    assert_eq!((20..40).filter(|&seed| decoder.add(mix(seed, &rows)).unwrap()).count(), 3);
    assert_eq!(decoder.finish(), Ok(data));
}

#[test]
fn random_rows_fail_as_often_as_the_paper_says() {
    let pieces = 4;
    let trials = 200_000u32;
    let mut failures = [0; 3];
    for trial in 0..trials {
        let mut seed = [0; 32];
        seed[..4].copy_from_slice(&trial.to_le_bytes());
        let mut rank = Rank::new(pieces);
        for (index, row) in coefficients(&seed, pieces, 0..pieces + 2).chunks(pieces).enumerate() {
            rank.add(row);
            if let Some(spare) = (index + 1).checked_sub(pieces) {
                failures[spare] += u32::from(rank.missing() > 0);
            }
        }
    }
    println!("failures with 0, 1 and 2 spare rows: {failures:?}");
    // 0.392%, 1.5e-5 and 6.0e-8 make 784 ± 28, 3 ± 1.7 and 0.01.
    assert!((700..=868).contains(&failures[0]) && failures[1] <= 9 && failures[2] == 0, "{failures:?}");
}

#[test]
fn wrong_lengths_are_refused() {
    let row = |count, length| Row { coefficients: vec![1; count], fragment: vec![0; length].into() };
    let mut decoder = Decoder::new(3, 4);
    assert_eq!(decoder.add(row(2, 4)), Err(LinearError::Coefficients { found: 2, expected: 3 }));
    assert_eq!(decoder.add(row(3, 5)), Err(LinearError::Fragment { found: 5, expected: 4 }));
    assert_eq!(decoder.add(Row::plain(3, 3, vec![0; 4])), Ok(false));
    assert!(!Rank::new(3).add(&[1; 4]));
    for pieces in [0, MAX_PIECES + 1, usize::MAX] {
        let mut decoder = Decoder::new(pieces, usize::MAX);
        assert_eq!(decoder.add(Row::plain(pieces, 0, Bytes::new())), Err(LinearError::Pieces(pieces)));
        assert_eq!(decoder.finish(), Err(LinearError::Pieces(pieces)));
        assert!(!Rank::new(pieces).add(&[]));
        assert!(coefficients(&[0; 32], pieces, 0..1).is_empty() && encode(&[1], pieces, &[1]).is_empty());
        assert_eq!(sift(pieces, 1, &[vec![row(1, 1)]], [0; 32], SIFT_EFFORT, |_| true), None);
    }
    assert_eq!(Decoder::new(2, usize::MAX).finish(), Err(LinearError::TooFew { found: 0, needed: 2 }));
    let mut empty = Decoder::new(1, 0);
    assert_eq!(empty.add(Row { coefficients: vec![7], fragment: Bytes::new() }), Ok(true));
    assert_eq!(empty.finish(), Ok(Vec::new()));
    assert!(coefficients(&[0; 32], 100, 0..usize::MAX).is_empty());
    assert_eq!(coefficients(&[0; 32], 100, usize::MAX - 1..usize::MAX).len(), 100);
    assert!(combine(&[1, 1], &[&[1], &[1, 2]]).is_empty() && combine(&[1], &[]).is_empty());
    assert!(combine(&[1, 1, 1], &[&[1], &[2]]).is_empty() && combine(&[], &[&[1; 500]]).is_empty());
    assert_eq!((piece_bytes(0, 5), piece_bytes(11, 5), piece_bytes(3, 0)), (1, 3, 3));
}
