//! Data, rows and liars for the tests and the benchmark of the linear code.

#![allow(dead_code)]

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::linear::{Row, encode, piece_bytes};

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn padded(data: &[u8], pieces: usize) -> Vec<u8> {
    let mut padded = data.to_vec();
    padded.resize(pieces * piece_bytes(data.len(), pieces), 0);
    padded
}

pub fn plain_rows(data: &[u8], pieces: usize) -> Vec<Row> {
    let padded = padded(data, pieces);
    let row = |(index, piece)| Row::plain(pieces, index, Bytes::copy_from_slice(piece));
    padded.chunks(padded.len() / pieces).enumerate().map(row).collect()
}

/// The `count` coded rows of one node.
pub fn rows_of(data: &[u8], pieces: usize, node: u64, count: usize) -> Vec<Row> {
    let matrix = noise(!node, count * pieces);
    let fragments = encode(data, pieces, &matrix);
    let row =
        |(row, fragment): (&[u8], _)| Row { coefficients: row.into(), fragment: Bytes::copy_from_slice(fragment) };
    matrix.chunks(pieces).zip(fragments.chunks(piece_bytes(data.len(), pieces))).map(row).collect()
}

#[derive(Clone, Copy, Debug)]
pub enum Lie {
    /// One bit of one row, at a place of the liar's own.
    OneBit,
    /// The same byte of every row.
    SameByte,
    Garbage,
    /// All liars code the same false data.
    Collusion,
}

pub const LIES: [Lie; 4] = [Lie::OneBit, Lie::SameByte, Lie::Garbage, Lie::Collusion];

/// `count` sources of 5 rows over 100 pieces, of which the first `liars` lie.
pub fn sources(data: &[u8], count: u64, liars: u64, lie: Lie) -> Vec<Vec<Row>> {
    let mut false_data = data.to_vec();
    false_data[data.len() / 2] ^= 1;
    let source = |node: u64| {
        let mut rows =
            rows_of(if node < liars && matches!(lie, Lie::Collusion) { &false_data } else { data }, 100, node, 5);
        for (index, row) in rows.iter_mut().enumerate().filter(|_| node < liars) {
            let mut fragment = row.fragment.to_vec();
            match lie {
                Lie::OneBit if index == 2 => fragment[node as usize] ^= 0x10,
                Lie::SameByte => fragment[7] ^= 0xff,
                Lie::Garbage => fragment = noise(1000 + node * 5 + index as u64, fragment.len()),
                Lie::OneBit | Lie::Collusion => {}
            }
            row.fragment = fragment.into();
        }
        rows
    };
    (0..count).map(source).collect()
}
