//! secp256k1 keys, and Ethereum's signatures of messages.

use std::fmt;

use k256::ecdsa::{self, RecoveryId, SigningKey, VerifyingKey};

use crate::{Owner, ParseError, keccak256};

/// What Ethereum adds to the recovery id to make a signature's last byte.
const RECOVERY_BASE: u8 = 27;

/// Why bytes are not a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The number is zero, or not below the order of the curve.
    #[error("not a secret key: the number is zero or too large for secp256k1")]
    Secret,
    /// The bytes are not a compressed point on the curve.
    #[error("not a public key: expected a compressed secp256k1 point of 33 bytes")]
    Public,
}

/// A signing key. `Debug` shows only its owner.
#[derive(Clone)]
pub struct SecretKey {
    signing: SigningKey,
    public: PublicKey,
}

impl SecretKey {
    /// Reads a big-endian scalar.
    pub fn from_bytes(bytes: &[u8; 32]) -> Result<Self, KeyError> {
        let signing = SigningKey::from_slice(bytes).map_err(|_| KeyError::Secret)?;
        Ok(SecretKey { public: PublicKey::new(signing.verifying_key()), signing })
    }

    /// The big-endian scalar.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.signing.to_bytes().into()
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Signs a message under Ethereum's prefix. The same key and message always give the same bytes.
    pub fn sign(&self, message: &[u8]) -> Signature {
        let (signature, recovery_id) = self.signing.sign_prehash_recoverable(&prefixed_digest(message));
        let mut bytes = [0; 65];
        bytes[..64].copy_from_slice(&signature.to_bytes());
        bytes[64] = RECOVERY_BASE + recovery_id.to_byte();
        Signature(bytes)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretKey").field("owner", &self.public.owner).finish_non_exhaustive()
    }
}

/// A point on the curve, with its owner worked out once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey {
    compressed: [u8; 33],
    owner: Owner,
}

impl PublicKey {
    fn new(key: &VerifyingKey) -> Self {
        let point = key.to_sec1_point(false);
        // A tag byte, then x and y.
        let point = point.as_bytes();
        let hash = keccak256(&[&point[1..]]);
        // The compressed form is 2 for an even y or 3 for an odd one, then x. The owner is the hash's last 20 bytes.
        let mut compressed = [2 + (point[64] & 1); 33];
        compressed[1..].copy_from_slice(&point[1..33]);
        PublicKey { compressed, owner: Owner::from(std::array::from_fn(|index| hash[12 + index])) }
    }

    /// Reads the 33-byte SEC1 form.
    pub fn from_compressed(bytes: &[u8]) -> Result<Self, KeyError> {
        if !matches!(bytes, [2 | 3, ..]) {
            return Err(KeyError::Public);
        }
        VerifyingKey::from_sec1_bytes(bytes).map(|key| Self::new(&key)).map_err(|_| KeyError::Public)
    }

    /// The 33-byte SEC1 form.
    pub fn compressed(&self) -> [u8; 33] {
        self.compressed
    }

    /// The key's Ethereum address.
    pub fn owner(&self) -> Owner {
        self.owner
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({})", hex::encode(self.compressed))
    }
}

/// `r ‖ s ‖ v`, not yet checked in any way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signature([u8; 65]);

impl Signature {
    /// The raw bytes.
    pub fn as_bytes(&self) -> &[u8; 65] {
        &self.0
    }

    /// The key under which this signs `message`. Almost any message yields some key, so check whose it is.
    ///
    /// As in Bee, a high s is accepted and v runs from 27 to 34. One signing therefore has several valid encodings.
    pub fn recover(&self, message: &[u8]) -> Option<PublicKey> {
        let v = self.0[64].checked_sub(RECOVERY_BASE).filter(|&v| v < 8)?;
        let signature = ecdsa::Signature::from_slice(&self.0[..64]).ok()?;
        let key =
            VerifyingKey::recover_from_prehash(&prefixed_digest(message), &signature, RecoveryId::from_byte(v % 4)?);
        Some(PublicKey::new(&key.ok()?))
    }
}

impl From<[u8; 65]> for Signature {
    fn from(bytes: [u8; 65]) -> Self {
        Signature(bytes)
    }
}

impl TryFrom<&[u8]> for Signature {
    type Error = ParseError;

    fn try_from(bytes: &[u8]) -> Result<Self, ParseError> {
        let error = ParseError::Length { what: "a signature", expected: "65 bytes", found: bytes.len() };
        bytes.try_into().map(Signature).map_err(|_| error)
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signature({})", hex::encode(self.0))
    }
}

fn prefixed_digest(message: &[u8]) -> [u8; 32] {
    keccak256(&[b"\x19Ethereum Signed Message:\n", message.len().to_string().as_bytes(), message])
}
