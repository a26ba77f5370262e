//! The drive's records.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| skep_protocol::fuzz::drive(bytes));
