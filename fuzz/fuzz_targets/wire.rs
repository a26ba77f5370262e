//! A frame of a link.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| skep_node::fuzz::wire(bytes));
