//! Keccak-f[1600] over any lane type, cut down to what one short message needs.
//!
//! Everything is inlined into a back end's `digest`, where its instructions are enabled.

/// Arithmetic on the same 64-bit word of several states.
pub(super) trait Lanes: Copy {
    type Word: Copy + Send + Sync;

    fn splat(self, value: u64) -> Self::Word;
    fn xor(self, a: Self::Word, b: Self::Word) -> Self::Word;
    /// `a ^ (!b & c)`.
    fn chi(self, a: Self::Word, b: Self::Word, c: Self::Word) -> Self::Word;
    /// Rotates left by 1 to 63 bits. The count is a constant once this is inlined.
    fn rotate(self, a: Self::Word, bits: u32) -> Self::Word;

    #[inline(always)]
    fn xor3(self, a: Self::Word, b: Self::Word, c: Self::Word) -> Self::Word {
        self.xor(self.xor(a, b), c)
    }
}

const ROUNDS: usize = 24;
/// The last word of a 136-byte block, which holds the bit that ends the padding.
const LAST_RATE_WORD: usize = 16;

/// From the shift register of FIPS 202, section 3.2.5.
const ROUND_CONSTANTS: [u64; ROUNDS] = {
    let mut constants = [0; ROUNDS];
    let mut register = 1u8;
    let mut step = 0;
    while step < 7 * ROUNDS {
        constants[step / 7] |= (register as u64 & 1) << ((1 << (step % 7)) - 1);
        register = (register << 1) ^ ((register >> 7) * 0x71);
        step += 1;
    }
    constants
};

/// By how much ρ rotates the word at `x + 5 * y`.
const ROTATIONS: [u32; 25] =
    [0, 1, 62, 28, 27, 36, 44, 6, 55, 20, 3, 10, 43, 25, 39, 41, 45, 15, 21, 8, 18, 2, 61, 56, 14];

/// An array of the expression at each index from 0 to 4, with no loop left for the optimiser to decide on.
macro_rules! five {
    (|$index:ident| $body:expr) => {
        five!($index, $body, 0 1 2 3 4)
    };
    ($index:ident, $body:expr, $($value:literal)*) => {
        [$({
            let $index: usize = $value;
            $body
        }),*]
    };
}

/// The digest of a block that starts with these nine words, which include the bit that starts the padding.
///
/// The first and last rounds stand outside the loop, so that the compiler folds the constant words into the one and
/// drops all but four words of the other.
#[inline(always)]
pub(super) fn digest<L: Lanes>(lanes: L, words: &[L::Word; 8], ninth: u64) -> [L::Word; 4] {
    let block = five!(|y| five!(|x| match x + 5 * y {
        index @ 0..8 => words[index],
        8 => lanes.splat(ninth),
        LAST_RATE_WORD => lanes.splat(1 << 63),
        _ => lanes.splat(0),
    }));
    let mut state = round(lanes, &block, ROUND_CONSTANTS[0]);
    for &[first, second] in ROUND_CONSTANTS[1..ROUNDS - 1].as_chunks().0 {
        state = round(lanes, &round(lanes, &state, first), second);
    }
    let [[a, b, c, d, _], ..] = round(lanes, &state, ROUND_CONSTANTS[ROUNDS - 1]);
    [a, b, c, d]
}

#[inline(always)]
fn round<L: Lanes>(lanes: L, state: &[[L::Word; 5]; 5], constant: u64) -> [[L::Word; 5]; 5] {
    let parities = five!(|x| lanes.xor3(lanes.xor3(state[0][x], state[1][x], state[2][x]), state[3][x], state[4][x]));
    let theta = five!(|x| lanes.xor(parities[(x + 4) % 5], lanes.rotate(parities[(x + 1) % 5], 1)));
    let mut next = five!(|y| {
        let plane = five!(|x| {
            // π brings this word from row x.
            let column = (x + 3 * y) % 5;
            let word = lanes.xor(state[x][column], theta[column]);
            match ROTATIONS[column + 5 * x] {
                0 => word,
                bits => lanes.rotate(word, bits),
            }
        });
        five!(|x| lanes.chi(plane[x], plane[(x + 1) % 5], plane[(x + 2) % 5]))
    });
    next[0][0] = lanes.xor(next[0][0], lanes.splat(constant));
    next
}
