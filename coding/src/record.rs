//! The signed record that ties a node's overlay to the addresses where it can be dialled.

use crate::{Overlay, SecretKey, Signature};

// Limits of the format.
const MAX_UNDERLAYS: usize = 20;
const MAX_ENCODED_BYTES: usize = 2048;
/// Opens a list of underlays. A single underlay is written bare.
const LIST_MARK: u8 = 0x99;
/// Skep has no chequebooks, and Bee signs an absent one as zeros.
const NO_CHEQUEBOOK: [u8; 20] = [0; 20];

/// Why bytes are not the underlays of a peer record.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    /// There is no underlay.
    #[error("the peer record lists no address")]
    Empty,
    /// The encoding is over the limit, at this many bytes.
    #[error("the peer record's addresses take {0} bytes, and the limit is {MAX_ENCODED_BYTES}")]
    TooLong(usize),
    /// The list has too many entries.
    #[error("the peer record lists more than {MAX_UNDERLAYS} addresses")]
    TooMany,
    /// An entry is empty or cut short, or its length is badly written.
    #[error("the peer record's list of addresses is malformed")]
    Malformed,
}

/// A node's claim to an overlay and some underlays. Holding one does not mean that it has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerRecord {
    /// Binary multiaddrs.
    pub underlays: Vec<Vec<u8>>,
    /// The node's place in the address space.
    pub overlay: Overlay,
    /// What yields the overlay, together with the key and the network id.
    pub nonce: [u8; 32],
    /// When it was signed, in Unix seconds.
    pub timestamp: u64,
    /// The signature of [`PeerRecord::signed_message`].
    pub signature: Signature,
}

impl PeerRecord {
    /// Signs a record. Underlays are kept in order, leaving out any that are empty or would pass the format's limits.
    pub fn sign(
        key: &SecretKey,
        network_id: u64,
        nonce: [u8; 32],
        underlays: Vec<Vec<u8>>,
        timestamp: u64,
    ) -> PeerRecord {
        let overlay = Overlay::derive(&key.public().owner(), network_id, &nonce);
        let mut record = PeerRecord { underlays: Vec::new(), overlay, nonce, timestamp, signature: [0; 65].into() };
        for underlay in underlays.into_iter().filter(|underlay| !underlay.is_empty()) {
            record.underlays.push(underlay);
            if record.underlays.len() > MAX_UNDERLAYS || record.encode_underlays().len() > MAX_ENCODED_BYTES {
                record.underlays.pop();
            }
        }
        record.signature = key.sign(&record.signed_message(network_id));
        record
    }

    /// What the signature covers. The record is genuine if the key recovered from it derives the overlay.
    pub fn signed_message(&self, network_id: u64) -> Vec<u8> {
        let parts: [&[u8]; 7] = [
            b"bee-handshake-",
            &self.encode_underlays(),
            self.overlay.as_bytes(),
            &network_id.to_be_bytes(),
            &self.nonce,
            &self.timestamp.to_be_bytes(),
            &NO_CHEQUEBOOK,
        ];
        parts.concat()
    }

    /// The underlays as they are signed and sent.
    pub fn encode_underlays(&self) -> Vec<u8> {
        if let [only] = &self.underlays[..]
            && only.first() != Some(&LIST_MARK)
        {
            return only.clone();
        }
        let mut bytes = vec![LIST_MARK];
        for underlay in &self.underlays {
            // The length, as a varint.
            let mut length = underlay.len();
            while length >= 0x80 {
                bytes.push(length as u8 | 0x80);
                length >>= 7;
            }
            bytes.push(length as u8);
            bytes.extend_from_slice(underlay);
        }
        bytes
    }

    /// Reads what [`PeerRecord::encode_underlays`] writes. There must be at least one underlay.
    pub fn decode_underlays(bytes: &[u8]) -> Result<Vec<Vec<u8>>, RecordError> {
        let mut rest = match bytes {
            _ if bytes.len() > MAX_ENCODED_BYTES => return Err(RecordError::TooLong(bytes.len())),
            [] | [LIST_MARK] => return Err(RecordError::Empty),
            [LIST_MARK, list @ ..] => list,
            only => return Ok(vec![only.to_vec()]),
        };
        let mut underlays = Vec::new();
        while !rest.is_empty() {
            if underlays.len() == MAX_UNDERLAYS {
                return Err(RecordError::TooMany);
            }
            // Within the size limit, a varint has at most two bytes.
            let (length, body) = match rest {
                [low @ 1..0x80, body @ ..] => (usize::from(*low), body),
                [low @ 0x80..=0xff, high @ 1..0x80, body @ ..] => {
                    (usize::from(low & 0x7f) | usize::from(*high) << 7, body)
                }
                _ => return Err(RecordError::Malformed),
            };
            let (underlay, after) = body.split_at_checked(length).ok_or(RecordError::Malformed)?;
            underlays.push(underlay.to_vec());
            rest = after;
        }
        Ok(underlays)
    }
}
