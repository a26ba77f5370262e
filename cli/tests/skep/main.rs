//! Tests of the real binary, on loopback. They share one executable because linking is slow.

mod bench;
mod demo;
mod errors;
mod files;
mod losses;
mod stub;
mod support;
mod testnet;
