//! The names of chunks, nodes, owners and files, and their hexadecimal form.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{keccak256, kernel};

/// Bee's greatest proximity order.
const MAX_PROXIMITY: u32 = 31;

/// Why text or bytes are not an address, an owner, a reference or a signature.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    /// The text holds something other than hexadecimal digits.
    #[error("{what} has only the digits 0-9 and a-f, but character {place} is '{}'", .character.escape_default())]
    Character {
        /// What was being read.
        what: &'static str,
        /// The first offender.
        character: char,
        /// Where it stands, counting from 1.
        place: usize,
    },
    /// There are too few or too many digits or bytes.
    #[error("{what} has {expected}, but this one has {found}")]
    Length {
        /// What was being read.
        what: &'static str,
        /// The right length, with its unit.
        expected: &'static str,
        /// The length given.
        found: usize,
    },
}

/// Decodes hexadecimal text that stands for one of `byte_counts` bytes.
fn decode_hex(
    text: &str,
    byte_counts: &[usize],
    what: &'static str,
    expected: &'static str,
) -> Result<Vec<u8>, ParseError> {
    if let Some((index, character)) = text.chars().enumerate().find(|(_, character)| !character.is_ascii_hexdigit()) {
        return Err(ParseError::Character { what, character, place: index + 1 });
    }
    let fits = byte_counts.iter().any(|count| count * 2 == text.len());
    fits.then(|| hex::decode(text).ok()).flatten().ok_or(ParseError::Length { what, expected, found: text.len() })
}

/// Makes serde use a type's `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ident) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

macro_rules! byte_name {
    ($(#[$doc:meta])* $name:ident, $what:literal, $bytes:literal bytes, $digits:literal digits) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "schemas", derive(schemars::JsonSchema), schemars(with = "String"))]
        pub struct $name([u8; $bytes]);

        impl $name {
            /// The raw bytes.
            pub fn as_bytes(&self) -> &[u8; $bytes] {
                &self.0
            }
        }

        impl From<[u8; $bytes]> for $name {
            fn from(bytes: [u8; $bytes]) -> Self {
                Self(bytes)
            }
        }

        impl TryFrom<&[u8]> for $name {
            type Error = ParseError;

            fn try_from(bytes: &[u8]) -> Result<Self, ParseError> {
                let expected = concat!($bytes, " bytes");
                bytes.try_into().map(Self).map_err(|_| ParseError::Length { what: $what, expected, found: bytes.len() })
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                Self::try_from(&decode_hex(text, &[$bytes], $what, concat!($digits, " hex digits"))?[..])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        serde_as_text!($name);
    };
}

byte_name! {
    /// The address of a chunk, or any point in the space of such addresses.
    Address, "an address", 32 bytes, 64 digits
}
byte_name! {
    /// A node's place in the address space.
    Overlay, "an overlay", 32 bytes, 64 digits
}
byte_name! {
    /// The Ethereum address of a public key.
    Owner, "an owner", 20 bytes, 40 digits
}

/// The address of each `span ‖ payload`, whose length the caller has checked.
pub(crate) fn content_addresses(chunks: &[&[u8]]) -> Vec<Address> {
    kernel::hash_chunks(chunks).into_iter().map(Address).collect()
}

pub(crate) fn single_owner_address(id: &[u8], owner: &Owner) -> Address {
    Address(keccak256(&[id, &owner.0]))
}

impl Overlay {
    /// The overlay that `owner` has in a network, given the nonce that it chose.
    pub fn derive(owner: &Owner, network_id: u64, nonce: &[u8; 32]) -> Overlay {
        Overlay(keccak256(&[&owner.0, &network_id.to_le_bytes(), nonce]))
    }

    /// The XOR distance, big-endian, so that comparing the arrays compares the distances.
    pub fn distance(&self, to: &Address) -> [u8; 32] {
        std::array::from_fn(|index| self.0[index] ^ to.0[index])
    }

    /// The number of leading bits shared with `to`, capped at 31.
    pub fn proximity(&self, to: &Address) -> u8 {
        let leading = u32::from_be_bytes(std::array::from_fn(|index| self.0[index] ^ to.0[index]));
        leading.leading_zeros().min(MAX_PROXIMITY) as u8
    }

    /// The same bytes, as a point in the address space.
    pub fn position(&self) -> Address {
        Address(self.0)
    }
}

/// All that is needed to read a file. `Display` shows the key and `Debug` hides it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema), schemars(with = "String"))]
pub struct Reference {
    /// The address of the root chunk.
    pub address: Address,
    /// The key of the root chunk, if the file is encrypted.
    pub key: Option<[u8; 32]>,
}

impl Reference {
    /// The address, followed by the key if there is one.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.address.0.iter().chain(self.key.iter().flatten()).copied().collect()
    }
}

impl TryFrom<&[u8]> for Reference {
    type Error = ParseError;

    fn try_from(bytes: &[u8]) -> Result<Self, ParseError> {
        match bytes.as_chunks() {
            (&[address], []) => Ok(Reference { address: Address(address), key: None }),
            (&[address, key], []) => Ok(Reference { address: Address(address), key: Some(key) }),
            _ => Err(ParseError::Length {
                what: "a reference",
                expected: "32 bytes (64 if encrypted)",
                found: bytes.len(),
            }),
        }
    }
}

impl FromStr for Reference {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::try_from(&decode_hex(text, &[32, 64], "a reference", "64 hex digits (128 if encrypted)")?[..])
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.to_bytes()))
    }
}

impl fmt::Debug for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.address, if self.key.is_some() { "+key" } else { "" })
    }
}

serde_as_text!(Reference);
