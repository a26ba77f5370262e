//! `skep drive set`.

use std::time::Duration;

use anyhow::Result;
use skep_client::Client;
use skep_protocol::drive::MAX_TOLERANCE;

use crate::units;

/// Shares are whole numbers of these parts.
pub const PARTS: usize = 24;

#[derive(clap::Args)]
pub struct Args {
    /// How many devices the drive must be able to lose, from 0 to 3 [at first: 1]
    #[arg(long, value_name = "F", value_parser = parse_tolerance)]
    tolerate: Option<usize>,
    /// How long deleted and overwritten files can be restored [at first: 30d]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    keep_old: Option<Duration>,
    /// A device's share of each file, like nas=2/3, nas=0.5, nas=50% or nas=auto; repeatable
    #[arg(long, value_name = "DEVICE=SHARE", value_parser = parse_share)]
    share: Vec<(String, Option<usize>)>,
}

impl Args {
    pub fn is_empty(&self) -> bool {
        self.tolerate.is_none() && self.keep_old.is_none() && self.share.is_empty()
    }

    pub async fn apply(&self, client: &Client) -> Result<()> {
        for (device, share) in &self.share {
            client.drive_share(device, *share).await?;
        }
        if let Some(devices) = self.tolerate {
            client.drive_tolerate(devices).await?;
        }
        if let Some(time) = self.keep_old {
            client.drive_keep_old(time).await?;
        }
        Ok(())
    }
}

fn parse_tolerance(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|lost| *lost <= MAX_TOLERANCE).ok_or(format!("write a number from 0 to {MAX_TOLERANCE}"))
}

/// Rounds up, so that a device never holds less than was asked for.
fn parse_share(text: &str) -> Result<(String, Option<usize>), String> {
    let advice = || "write a device and a share from 0 to 1, like nas=2/3, nas=0.5, nas=50% or nas=auto".to_owned();
    let (device, share) = text.rsplit_once('=').filter(|(device, _)| !device.is_empty()).ok_or_else(advice)?;
    if share == "auto" {
        return Ok((device.into(), None));
    }
    let (numerator, denominator) =
        share.strip_suffix('%').map(|it| (it, "100")).or(share.split_once('/')).unwrap_or((share, "1"));
    let parts =
        numerator.parse::<f64>().and_then(|numerator| Ok(numerator * PARTS as f64 / denominator.parse::<f64>()?));
    let parts = parts.ok().filter(|parts| (0.0..=PARTS as f64).contains(parts)).ok_or_else(advice)?;
    Ok((device.into(), Some(parts.ceil() as usize)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_are_rounded_up_to_24ths() {
        for (text, parts) in [("2/3", 16), ("0.5", 12), ("50%", 12), ("4/5", 20), ("0", 0), ("1", 24), ("0.001", 1)] {
            assert_eq!(parse_share(&format!("a=b={text}")), Ok(("a=b".into(), Some(parts))), "{text}");
        }
        assert_eq!(parse_share("nas=auto"), Ok(("nas".into(), None)));
        for text in ["nas", "=1", "nas=", "nas=2", "nas=-1/2", "nas=0/0", "nas=1/0", "nas=101%", "nas=NaN"] {
            assert!(parse_share(text).is_err(), "{text}");
        }
    }
}
