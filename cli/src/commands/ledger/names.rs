//! Ids, hashes and heights, as people paste them.

use std::str::FromStr;

const HASH_DIGITS: usize = 64;

/// Only a hash loses its `0x`, or the height `0x10` would be read as ten.
pub fn parse<T: FromStr>(text: &str) -> Result<T, T::Err> {
    let bare = skep_node::unpasted(text);
    if bare.len() == HASH_DIGITS { &bare } else { text.trim().trim_start_matches('\u{feff}') }.parse()
}

#[cfg(test)]
mod tests {
    use skep_protocol::ledger::BlockName;

    use super::*;

    #[test]
    fn a_pasted_name_keeps_its_meaning() {
        let hash = BlockName::Hash([0xab; 32].into());
        for text in [format!(" {hash}\r\n"), format!("\u{feff}0x{hash}"), format!("0x{hash}\u{a0}").to_uppercase()] {
            assert_eq!(parse(&text), Ok(hash));
        }
        assert_eq!(parse(" 10\n"), Ok(BlockName::Height(10)));
        assert!(parse::<BlockName>("0x10").is_err());
    }
}
