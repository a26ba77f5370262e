//! testnet

pub mod sim;
