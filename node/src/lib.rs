//! A Skep node: the protocol on libp2p and a disk, behind an HTTP API.

pub mod net;
pub mod store;
