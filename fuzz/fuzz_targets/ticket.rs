//! A ticket, as any text and as any fields under the right checksum.

#![no_main]

use libfuzzer_sys::fuzz_target;
use skep_node::Ticket;

fuzz_target!(|bytes: &[u8]| {
    let length = (bytes.len() + 6) as u8;
    let mut framed = [&[length, !length], bytes].concat();
    framed.extend(crc32fast::hash(&framed).to_le_bytes());
    let checked = format!("skep1{}", data_encoding::BASE32_NOPAD.encode(&framed));
    for text in [&checked, &*String::from_utf8_lossy(bytes)] {
        let _ = (skep_node::parse_size(text), skep_node::parse_duration(text));
        let Ok(ticket) = text.parse::<Ticket>() else { continue };
        assert_eq!(ticket.to_string(), skep_node::unpasted(text));
    }
});
