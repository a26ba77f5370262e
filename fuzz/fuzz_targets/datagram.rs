//! Datagrams with the right MAC, among those of a real transfer.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| skep_protocol::fuzz::datagram(bytes));
