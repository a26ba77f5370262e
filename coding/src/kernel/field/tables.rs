//! Multiplication by each element of the field, in the forms that the instructions take.

/// The product modulo x^8 + x^4 + x^3 + x^2 + 1.
pub(super) const fn times(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1d);
        b >>= 1;
    }
    product
}

/// A factor's products with each low nibble, and with each high nibble.
#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Nibbles(pub [[u8; 16]; 2]);

#[cfg(target_arch = "x86_64")]
pub(super) static NIBBLES: [Nibbles; 256] = {
    let mut tables = [Nibbles([[0; 16]; 2]); 256];
    let mut index = 0;
    while index < 256 * 16 {
        let factor = index / 16;
        let nibble = index % 16;
        tables[factor].0[0][nibble] = times(factor as u8, nibble as u8);
        tables[factor].0[1][nibble] = times(factor as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};

/// Each factor as a bit matrix, whose byte `7 - i` selects the input bits that sum to output bit `i`.
///
/// GFNI's own multiplication is of no use here, because its modulus is that of AES.
pub(super) static AFFINE: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let factor = index / 64;
        let output_bit = index / 8 % 8;
        let input_bit = index % 8;
        let entry = (times(factor as u8, 1 << input_bit) >> output_bit) & 1;
        matrices[factor] |= (entry as u64) << (8 * (7 - output_bit) + input_bit);
        index += 1;
    }
    matrices
};
