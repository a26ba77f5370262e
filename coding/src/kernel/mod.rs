//! The bulk arithmetic. All hashing and field work that grows with a file's size passes through here, in batches.

mod field;
mod keccak;

pub(crate) use field::multiply;
pub use keccak::keccak256;
pub(crate) use keccak::{chunk_addresses, keccak_many};
