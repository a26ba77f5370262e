//! Leases: why a holder keeps a chunk.
//!
//! A lease only moves forward, from open to committed to released, so its records may arrive in any order and any
//! number of times.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use skep_coding::{Address, Level, Owner, SecretKey, Signature, keccak256};
use skep_proto::limits;

use crate::compute::Compute;

/// The uploader's Ethereum address and twelve random bytes. The id thus says who alone may sign for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseId(pub [u8; 32]);

impl LeaseId {
    /// The lowest id.
    pub const MIN: LeaseId = LeaseId([0; 32]);

    /// An id that belongs to `owner`.
    pub fn new(owner: &Owner, random: [u8; 12]) -> LeaseId {
        let mut id = [0; 32];
        id[..12].copy_from_slice(&random);
        id[12..].copy_from_slice(owner.as_bytes());
        LeaseId(id)
    }

    /// Like [`LeaseId::new`], with the last random bit saying whether it is a pin. That lets a node tell its own pins'
    /// chunks from surplus ones with no look-up.
    #[doc(hidden)]
    pub fn of_kind(owner: &Owner, mut random: [u8; 12], is_pin: bool) -> LeaseId {
        random[11] = random[11] & !1 | u8::from(is_pin);
        LeaseId::new(owner, random)
    }

    #[doc(hidden)]
    pub fn is_pin_of(&self, owner: &Owner) -> bool {
        self.0[11] & 1 == 1 && self.is_of(owner)
    }

    #[doc(hidden)]
    pub fn is_of(&self, owner: &Owner) -> bool {
        self.0[12..] == owner.as_bytes()[..]
    }

    /// Of the single-owner chunk that its owner has under this id.
    #[doc(hidden)]
    pub fn note_address(&self) -> Address {
        keccak256(&[&self.0, &self.0[12..]]).into()
    }

    /// The id as a point in the address space. The random bytes come first, so ids spread evenly.
    pub fn position(&self) -> Address {
        self.0.into()
    }
}

impl fmt::Debug for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..12]))
    }
}

/// How far an upload has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Still arriving. Holders reclaim it if it stays so.
    Open = 1,
    /// Acknowledged, and kept until released.
    Committed = 2,
    /// Deleted for good.
    Released = 3,
}

/// One stage of a lease, signed by its owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    id: LeaseId,
    stage: Stage,
    signature: Signature,
}

impl Lease {
    /// The length of an encoded lease.
    pub const BYTES: usize = 32 + 1 + 65;

    /// Signs `stage`. Peers accept the result only if `key` owns `id`.
    pub fn sign(key: &SecretKey, id: LeaseId, stage: Stage) -> Lease {
        Lease { id, stage, signature: key.sign(&signed_message(id, stage)) }
    }

    /// The lease's id.
    pub fn id(&self) -> LeaseId {
        self.id
    }

    /// The stage that was signed.
    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// The form on the wire and on disk: id, stage, signature.
    pub fn to_bytes(&self) -> [u8; Lease::BYTES] {
        let mut bytes = [0; Lease::BYTES];
        bytes[..32].copy_from_slice(&self.id.0);
        bytes[32] = self.stage as u8;
        bytes[33..].copy_from_slice(self.signature.as_bytes());
        bytes
    }

    /// Reads back a lease that was checked before it was stored. The signature is not checked again.
    pub fn from_stored(bytes: &[u8]) -> Option<Lease> {
        let (id, rest) = bytes.split_first_chunk::<32>()?;
        let (stage, signature) = rest.split_first()?;
        let stage =
            [Stage::Open, Stage::Committed, Stage::Released].into_iter().find(|known| *known as u8 == *stage)?;
        Some(Lease { id: LeaseId(*id), stage, signature: signature.try_into().ok()? })
    }

    /// Reads a lease from a peer.
    #[doc(hidden)]
    pub fn verify(bytes: &[u8], compute: &dyn Compute) -> Option<Lease> {
        let lease = Lease::from_stored(bytes)?;
        let signer = compute.recover(&signed_message(lease.id, lease.stage), &lease.signature)?;
        lease.id.is_of(&signer.owner()).then_some(lease)
    }
}

/// Whether a store's answer about a lease leaves it standing. One that the store does not know may be kept elsewhere.
pub fn is_live(known: &Option<Lease>) -> bool {
    known.is_none_or(|lease| lease.stage() != Stage::Released)
}

fn signed_message(id: LeaseId, stage: Stage) -> Vec<u8> {
    [b"skep-lease-".as_slice(), &id.0, &[stage as u8]].concat()
}

/// Says that a chunk is the root of a tree, or a replica of that root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// The upload's level, which a one-chunk file does not carry itself.
    pub level: Level,
    /// Holders cannot read an encrypted tree.
    pub encrypted: bool,
}

impl Mark {
    /// The form on the wire and on disk, in which 0 is no mark.
    pub fn to_byte(mark: Option<Mark>) -> u8 {
        mark.map_or(0, |mark| 0x80 | u8::from(mark.encrypted) << 3 | mark.level.number())
    }

    /// The inverse of [`Mark::to_byte`]. An unknown mark reads as none.
    pub fn from_byte(byte: u8) -> Option<Mark> {
        let level = Level::from_number(byte & 7).filter(|_| byte & 0xf0 == 0x80)?;
        Some(Mark { level, encrypted: byte & 8 != 0 })
    }
}

/// One chunk kept under one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holding {
    /// The chunk.
    pub address: Address,
    /// The upload that it belongs to.
    pub lease: LeaseId,
    /// Set if the chunk is a root of that upload.
    pub mark: Option<Mark>,
}

impl Holding {
    #[doc(hidden)]
    pub const BYTES: usize = 65;

    #[doc(hidden)]
    pub fn encode_all(holdings: &[Holding]) -> Bytes {
        let mut bytes = Vec::with_capacity(holdings.len() * Holding::BYTES);
        for holding in holdings {
            bytes.extend(holding.address.as_bytes());
            bytes.extend(holding.lease.0);
            bytes.push(Mark::to_byte(holding.mark));
        }
        bytes.into()
    }

    /// Reads as many as one message may hold.
    #[doc(hidden)]
    pub fn decode_all(bytes: &[u8]) -> Vec<Holding> {
        let decode = |record: &[u8; Holding::BYTES]| {
            let words = record.as_chunks::<32>().0;
            Holding { address: words[0].into(), lease: LeaseId(words[1]), mark: Mark::from_byte(record[64]) }
        };
        bytes.as_chunks().0.iter().take(limits::BATCH_TAGS).map(decode).collect()
    }

    /// The holdings of each lease.
    #[doc(hidden)]
    pub fn by_lease(holdings: impl IntoIterator<Item = Holding>) -> BTreeMap<LeaseId, Vec<Holding>> {
        let mut groups: BTreeMap<LeaseId, Vec<Holding>> = BTreeMap::new();
        holdings.into_iter().for_each(|holding| groups.entry(holding.lease).or_default().push(holding));
        groups
    }

    #[doc(hidden)]
    pub fn addresses(holdings: &[Holding]) -> Vec<Address> {
        holdings.iter().map(|holding| holding.address).collect()
    }
}
