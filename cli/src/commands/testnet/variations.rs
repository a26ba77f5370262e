//! `--program` and `--flags`.

use std::ops::RangeInclusive;
use std::path::Path;

use skep_testnet::process::Variation;

#[derive(clap::Args)]
pub struct Variations {
    /// Another skep executable from now on, for all the nodes started or some, like 0,4-7=old/skep; repeatable
    #[arg(long, value_name = "[NODES=]PATH", value_parser = parse_program)]
    program: Vec<Variation>,
    /// More flags of `skep start` from now on, split at spaces, like '2=--cache 0'; repeatable
    #[arg(long, value_name = "[NODES=]FLAGS", value_parser = parse_flags, allow_hyphen_values = true)]
    flags: Vec<Variation>,
}

impl Variations {
    pub fn list(&self) -> Vec<Variation> {
        [&self.program[..], &self.flags].concat()
    }
}

fn parse_program(text: &str) -> Result<Variation, String> {
    let mut variation = Variation::default();
    let path = take_nodes(text, &mut variation)?;
    if !Path::new(path).is_file() {
        return Err(format!("there is no file {path:?}: give the path of a skep executable"));
    }
    variation.program = Some(path.into());
    Ok(variation)
}

fn parse_flags(text: &str) -> Result<Variation, String> {
    let mut variation = Variation::default();
    let flags = take_nodes(text, &mut variation)?;
    variation.flags = Some(flags.split_whitespace().map(String::from).collect());
    Ok(variation)
}

/// Reads a leading `0,4-7=`, if there is one, and returns the rest.
fn take_nodes<'a>(text: &'a str, variation: &mut Variation) -> Result<&'a str, String> {
    let split = text.split_once('=').filter(|_| text.starts_with(|first: char| first.is_ascii_digit()));
    let Some((list, rest)) = split else { return Ok(text) };
    let ranges = list.split(',').map(parse_range).collect::<Option<_>>();
    variation.nodes = ranges.ok_or_else(|| format!("{list:?} is not a list of nodes, like 0,4-7"))?;
    Ok(rest)
}

fn parse_range(text: &str) -> Option<RangeInclusive<usize>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
    (!range.is_empty()).then_some(range)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_are_told_from_an_equals_sign_in_the_flags() {
        let some = parse_flags("0,4-7=--light=true  --cache 0").unwrap();
        assert_eq!(some.nodes, [0..=0, 4..=7]);
        assert_eq!(some.flags.unwrap(), ["--light=true", "--cache", "0"]);
        assert!(parse_flags("--light=true").unwrap().nodes.is_empty());
        assert!(parse_flags("7-4=--light").is_err());
    }
}
