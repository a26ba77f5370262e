//! The field as an extension of its subfield of 16 elements, where a product takes three small ones (Karatsuba).
//!
//! An element is `a + b·x`, with `a` and `b` in the subfield, and its three parts are `a`, `b` and `a + b`. If `p`, `q`
//! and `r` are the products of two elements' parts, their product is `p·(x + 1) + q·(x² + x) + r·x`.

use super::tables::times;

/// Sixteen bytes, to be looked up by a nibble.
pub(super) type Table = [u8; 16];

pub(super) const PARTS: usize = 3;

/// The subfield's elements by nibble, over the powers of x^17, whose order is 15.
const ELEMENTS: Table = {
    const ROOT: u8 = 0x98;
    let mut elements = [0; 16];
    let mut nibble = 1;
    while nibble < 16 {
        elements[nibble] = times(elements[nibble / 2], ROOT) ^ (nibble as u8 & 1);
        nibble += 1;
    }
    elements
};

/// Each element's `a` in the low nibble and `b` in the high one.
const SPLIT: [u8; 256] = {
    let mut split = [0; 256];
    let mut pair = 0;
    while pair < 256 {
        split[(ELEMENTS[pair % 16] ^ times(ELEMENTS[pair / 16], 2)) as usize] = pair as u8;
        pair += 1;
    }
    split
};

/// [`SPLIT`] of each low nibble, and of each high one.
pub(super) static SPLIT_NIBBLES: [Table; 2] = {
    let mut tables = [[0; 16]; 2];
    let mut nibble = 0;
    while nibble < 16 {
        tables[0][nibble] = SPLIT[nibble];
        tables[1][nibble] = SPLIT[nibble << 4];
        nibble += 1;
    }
    tables
};

/// For two small factors in one byte, their two products with each small element, in one byte.
pub(super) static PAIR_PRODUCTS: [Table; 256] = {
    let mut tables = [[0; 16]; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let pair = index / 16;
        let element = ELEMENTS[index % 16];
        let low = times(ELEMENTS[pair % 16], element);
        let high = times(ELEMENTS[pair / 16], element);
        tables[pair][index % 16] = SPLIT[low as usize] | SPLIT[high as usize] << 4;
        index += 1;
    }
    tables
};

/// What each value of `p`, `q` and `r` adds to the whole product.
pub(super) static JOIN: [Table; PARTS] = {
    let mut tables = [[0; 16]; PARTS];
    let mut index = 0;
    while index < PARTS * 16 {
        tables[index / 16][index % 16] = times(ELEMENTS[index % 16], [0b11, 0b110, 0b10][index / 16]);
        index += 1;
    }
    tables
};

/// The parts of two elements, with those of `first` in the low nibbles.
pub(super) fn paired_parts(first: u8, second: u8) -> [u8; PARTS] {
    let first = SPLIT[usize::from(first)];
    let second = SPLIT[usize::from(second)];
    let a = first & 0x0f | second << 4;
    let b = first >> 4 | second & 0xf0;
    [a, b, a ^ b]
}
