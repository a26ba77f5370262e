//! Parts of the address space, named by their leading bits.

use std::fmt;
use std::str::FromStr;

use skep_coding::Address;

/// The addresses that start with some bits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    // Zero past `bits`, so that the derived order is the order of the address space.
    first: [u8; 32],
    bits: u16,
}

impl Prefix {
    /// The whole address space.
    pub const ALL: Prefix = Prefix { first: [0; 32], bits: 0 };

    /// The first `bits` bits of `address`, at most 256.
    pub fn of(address: &Address, bits: usize) -> Prefix {
        let bits = bits.min(256);
        Prefix { first: fill_after(*address.as_bytes(), bits, 0), bits: bits as u16 }
    }

    /// The place of a network's `index`th node, such that the first n are evenly spread for every n up to 1,024.
    pub fn spread(index: u32) -> Prefix {
        let mut first = [0; 32];
        first[..4].copy_from_slice(&index.reverse_bits().to_be_bytes());
        Prefix::of(&first.into(), (32 - index.leading_zeros() as usize).max(10))
    }

    /// How many bits are fixed.
    pub fn bits(&self) -> usize {
        self.bits.into()
    }

    /// The lowest address inside.
    pub fn first(&self) -> Address {
        self.first.into()
    }

    /// The highest address inside.
    pub fn last(&self) -> Address {
        fill_after(self.first, self.bits(), 0xff).into()
    }

    /// Whether `address` starts with these bits.
    pub fn contains(&self, address: &Address) -> bool {
        shared_bits(&self.first(), address) >= self.bits()
    }

    /// The two halves, unless this is a single address.
    pub fn halves(&self) -> Option<[Prefix; 2]> {
        let bits = self.bits() + 1;
        (bits <= 256).then(|| [Prefix::of(&self.first(), bits), Prefix::of(&self.last(), bits)])
    }
}

/// How many leading bits two addresses share. Unlike Swarm's proximity order, this has no cap.
pub fn shared_bits(a: &Address, b: &Address) -> usize {
    let difference = |half: usize| {
        let word = |address: &Address| u128::from_be_bytes(address.as_bytes().as_chunks::<16>().0[half]);
        (word(a) ^ word(b)).leading_zeros() as usize
    };
    match difference(0) {
        128 => 128 + difference(1),
        shared => shared,
    }
}

fn fill_after(mut bytes: [u8; 32], bits: usize, fill: u8) -> [u8; 32] {
    for (index, byte) in bytes.iter_mut().enumerate().skip(bits / 8) {
        let free = 0xff >> bits.saturating_sub(index * 8);
        *byte = (*byte & !free) | (fill & free);
    }
    bytes
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (0..self.bits()).try_for_each(|bit| write!(f, "{}", (self.first[bit / 8] >> (7 - bit % 8)) & 1))
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}*")
    }
}

/// Text that does not spell a [`Prefix`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a prefix is up to 256 of the digits 0 and 1")]
pub struct ParsePrefixError;

impl FromStr for Prefix {
    type Err = ParsePrefixError;

    fn from_str(text: &str) -> Result<Prefix, ParsePrefixError> {
        text.bytes().try_fold(Prefix::ALL, |prefix, digit| match (digit, prefix.halves()) {
            (b'0', Some([low, _])) => Ok(low),
            (b'1', Some([_, high])) => Ok(high),
            _ => Err(ParsePrefixError),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_spans_the_addresses_that_start_with_it() {
        let prefix: Prefix = "101000011".parse().unwrap();
        assert_eq!(prefix.to_string(), "101000011");
        assert_eq!(prefix.first().as_bytes()[..3], [0xa1, 0x80, 0x00]);
        assert_eq!(prefix.last().as_bytes()[..3], [0xa1, 0xff, 0xff]);
        let [low, high] = prefix.halves().unwrap();
        assert!(prefix.contains(&high.last()) && !low.contains(&high.first()));
        assert_eq!("012".parse::<Prefix>(), Err(ParsePrefixError));
        assert_eq!("1".repeat(257).parse::<Prefix>(), Err(ParsePrefixError));
    }

    #[test]
    fn sixteen_spread_nodes_take_the_sixteen_nibbles() {
        let mut nibbles: Vec<u8> = (0..16).map(|index| Prefix::spread(index).first().as_bytes()[0] >> 4).collect();
        nibbles.sort_unstable();
        assert_eq!(nibbles, (0..16).collect::<Vec<u8>>());
    }
}
