//! A step of a clock.

use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Far enough to be absurd, and not so far as to go back past 1970.
const LONGEST: Duration = Duration::from_secs(50 * 366 * 24 * 3600);

/// A step of a clock, written like `2h` or `-30days`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Jump {
    /// Negative for a step back.
    pub millis: i64,
}

impl FromStr for Jump {
    type Err = String;

    fn from_str(text: &str) -> Result<Jump, String> {
        let sign = if text.starts_with('-') { -1 } else { 1 };
        let length = skep_node::parse_duration(text.strip_prefix(['-', '+']).unwrap_or(text));
        match length.filter(|length| *length <= LONGEST) {
            Some(length) => Ok(Jump { millis: sign * length.as_millis() as i64 }),
            None => Err(format!("{text:?} is not a step of up to 50 years, like \"2h\" or \"-30days\"")),
        }
    }
}

impl<'de> Deserialize<'de> for Jump {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Jump, D::Error> {
        let value = toml::Value::deserialize(from)?;
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse).map_err(D::Error::custom)
    }
}
