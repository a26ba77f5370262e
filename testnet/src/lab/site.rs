//! What a site is like, and how people write that.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::LabError;

const LONGEST_DELAY: Duration = Duration::from_secs(10);
/// In bits a second.
const RATES: std::ops::RangeInclusive<u64> = 8_000..=100_000_000_000;
const LINK_KEYS: [&str; 4] = ["delay", "loss", "up", "down"];
const GROUP_KEYS: [&str; 3] = ["nat", "nodes", "count"];

/// What a site's router does to addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Nat {
    /// Nothing: each node has a public address.
    #[default]
    None,
    /// A socket keeps one public port whoever it talks to, and hears only from those that it has sent to.
    Cone,
    /// As a cone, but with a random public port for each destination.
    Symmetric,
}

/// How a site's line to the internet behaves. The default is perfect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Link {
    /// Added to each packet, in each direction.
    pub delay: Duration,
    /// The chance that a packet is lost, in each direction.
    pub loss: f64,
    /// The rate out of the site.
    pub up_bits_per_sec: Option<u64>,
    /// The rate into the site.
    pub down_bits_per_sec: Option<u64>,
}

/// One LAN behind one router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Site {
    /// What the router does to addresses.
    pub nat: Nat,
    /// The router's line.
    pub link: Link,
}

/// Some sites that are alike, written like `nat=cone,delay=75ms,up=10Mbit,down=50Mbit,loss=1%,nodes=1,count=2`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SiteGroup {
    /// What each is like.
    pub site: Site,
    /// The nodes in each.
    pub nodes: usize,
    /// How many sites.
    pub count: usize,
}

impl Default for SiteGroup {
    fn default() -> SiteGroup {
        SiteGroup { site: Site::default(), nodes: 1, count: 1 }
    }
}

impl FromStr for SiteGroup {
    type Err = LabError;

    fn from_str(text: &str) -> Result<SiteGroup, LabError> {
        let mut group = SiteGroup::default();
        let number = |value: &str| value.parse().ok().filter(|number| *number > 0).ok_or("a whole number from 1");
        for_each_setting(text, &[&LINK_KEYS[..], &GROUP_KEYS].concat(), |key, value| {
            match key {
                "nat" => group.site.nat = parse_nat(value)?,
                "nodes" => group.nodes = number(value)?,
                "count" => group.count = number(value)?,
                _ => group.site.link.set(key, value)?,
            }
            Ok(())
        })?;
        Ok(group)
    }
}

impl Link {
    /// This link with the changes in `text`, such as `up=1Mbit,loss=0`.
    pub fn changed(mut self, text: &str) -> Result<Link, LabError> {
        for_each_setting(text, &LINK_KEYS, |key, value| self.set(key, value))?;
        Ok(self)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), Hint> {
        match key {
            "delay" => self.delay = parse_delay(value)?,
            "loss" => self.loss = parse_loss(value)?,
            "up" => self.up_bits_per_sec = parse_rate(value)?,
            _ => self.down_bits_per_sec = parse_rate(value)?,
        }
        Ok(())
    }
}

crate::names::display_by_serde!(Nat);

/// What a value should have been.
type Hint = &'static str;

fn for_each_setting(
    text: &str,
    keys: &[&str],
    mut set: impl FnMut(&str, &str) -> Result<(), Hint>,
) -> Result<(), LabError> {
    let mut seen = Vec::new();
    for setting in text.split(',').map(str::trim).filter(|setting| !setting.is_empty()) {
        let wrong = |advice: String| LabError::Invalid(format!("{setting:?} {advice}"));
        let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
        let key = key.trim().to_ascii_lowercase();
        if !keys.contains(&key.as_str()) {
            return Err(wrong(format!("is not a setting: write KEY=VALUE, with one of {}", keys.join(", "))));
        } else if seen.contains(&key) {
            return Err(wrong(format!("sets {key} a second time")));
        }
        set(&key, value.trim()).map_err(|hint| wrong(format!("needs {hint}")))?;
        seen.push(key);
    }
    Ok(())
}

fn parse_nat(text: &str) -> Result<Nat, Hint> {
    let found =
        [Nat::None, Nat::Cone, Nat::Symmetric].into_iter().find(|nat| nat.to_string().eq_ignore_ascii_case(text));
    found.ok_or("none, cone or symmetric")
}

pub(crate) fn parse_delay(text: &str) -> Result<Duration, Hint> {
    let delay = if text == "0" { Some(Duration::ZERO) } else { skep_node::parse_duration(text) };
    delay.filter(|delay| *delay <= LONGEST_DELAY).ok_or("a time of up to 10s, like 75ms")
}

/// A bare 0.5 could be a half or half a percent, so it is refused.
fn parse_loss(text: &str) -> Result<f64, Hint> {
    let percent = text.strip_suffix('%').or((text == "0").then_some(text));
    let percent = percent.and_then(|percent| percent.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or("a percentage, like 0.5%")
}

/// Bits a second, or `None` for no limit. `10M` and `10Mb` could be bits or bytes, so they are refused.
pub(crate) fn parse_rate(text: &str) -> Result<Option<u64>, Hint> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    let text = text.strip_suffix("/s").unwrap_or(text);
    let in_bytes = || skep_node::parse_size(text).filter(|_| text.ends_with('B'))?.checked_mul(8);
    let rate = skep_node::parse_bits(text).or_else(in_bytes);
    rate.filter(|rate| RATES.contains(rate)).map(Some).ok_or("a rate from 8kbit to 100Gbit, like 10Mbit, or none")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_is_read_as_people_write_it() {
        let group: SiteGroup = "NAT=Cone, delay = 37.5ms,up=0.5Mbit,down=2MB/s,loss=1 %,nodes=3,".parse().unwrap();
        let link = Link {
            delay: Duration::from_micros(37_500),
            loss: 0.01,
            up_bits_per_sec: Some(500_000),
            down_bits_per_sec: Some(16_000_000),
        };
        assert_eq!(group, SiteGroup { site: Site { nat: Nat::Cone, link }, nodes: 3, count: 1 });
        assert_eq!(link.changed("up=none,loss=0").unwrap(), Link { up_bits_per_sec: None, loss: 0.0, ..link });
        for text in ["10Mbit", "10 mbit/s", "10Mbps", "10000kbit", "1.25MB"] {
            assert_eq!(parse_rate(text), Ok(Some(10_000_000)), "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused_by_name() {
        let cases = "up=10 up=10M up=10Mb up=10MBps up=0Mbit loss=0.5 loss=101% loss=NaN% delay=75 delay=1h nat=full nodes=0 rtt=1ms cone";
        for setting in cases.split(' ') {
            let error = setting.parse::<SiteGroup>().unwrap_err().to_string();
            assert!(error.contains(setting), "{error}");
        }
        assert!("up=1Mbit,up=2Mbit".parse::<SiteGroup>().is_err());
        assert!(Link::default().changed("nat=cone").is_err());
    }
}
