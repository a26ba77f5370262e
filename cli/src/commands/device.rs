//! `skep device`.

use std::pin::pin;

use anyhow::{Result, bail};
use serde_json::json;
use skep_client::api::{Comparison, KnownDevices};
use skep_client::{Client, ClientError};
use skep_protocol::device::Stranger;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use crate::{Global, output};

/// Far more than a "yes", and a bound on input that never ends a line.
const ANSWER_BYTES: u64 = 256;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show this device, the paired ones, those nearby, and requests to pair
    List,
    /// Pair with a device, by comparing six digits on both
    Pair {
        /// A name from `skep device list`, or an address like 192.0.2.1:1634 [default: wait for a device to ask]
        #[arg(value_name = "NAME|ADDRESS")]
        device: Option<String>,
        /// Say yes only if these are the digits, instead of asking
        #[arg(long, value_name = "DIGITS", value_parser = parse_digits)]
        expect: Option<String>,
    },
    /// Shut a device out on all the others. With this device's own name, leave them
    Unpair {
        /// Its name, as `skep device list` shows it
        name: String,
        /// Even if files of the drive could then no longer be read
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let client = global.client()?;
    let json = global.json;
    match command {
        Command::List => {
            let known = client.devices().await?;
            output::result(json, &known, describe(&known))
        }
        Command::Pair { device, expect } => pair(&client, device.as_deref(), expect.as_deref(), json).await,
        Command::Unpair { name, force } => {
            client.unpair(&name, force).await?;
            let line = format!("Unpaired {name}. Devices that are away learn of it when they return.");
            output::result(json, &json!({ "unpaired": name }), [line])
        }
    }
}

fn describe(known: &KnownDevices) -> Vec<String> {
    let devices = &known.devices;
    let row = |name: &str, state: &str| vec![name.to_owned(), state.to_owned()];
    let paired = devices.paired.iter().map(|device| match device.trouble {
        Some(trouble) => row(&device.name, &format!("paired, offline: {trouble}")),
        None => row(&device.name, if device.online { "paired, online" } else { "paired, offline" }),
    });
    let stranger = |device: &Stranger, state: &str| match device.compatible {
        true => row(&device.name, state),
        false => row(&device.name, &format!("{state}, but has no protocol version in common with this device")),
    };
    let is_asking = |device: &Stranger| devices.requests.iter().any(|request| request.key == device.key);
    let asking = devices.requests.iter().map(|device| stranger(device, "asks to pair"));
    let nearby =
        devices.nearby.iter().filter(|device| !is_asking(device)).map(|device| stranger(device, "nearby, not paired"));
    let mut lines =
        output::table([row(&devices.name, "this device")].into_iter().chain(paired).chain(asking).chain(nearby));
    lines.push(String::new());
    if let Some(name) = &devices.shut_out_by {
        lines.push(format!("This device was unpaired, as {name} reports. To return, use `skep device pair`."));
    }
    if !known.addresses.is_empty() {
        lines.push("Another device can pair with this one at:".to_owned());
        lines.extend(known.addresses.iter().map(|address| format!("  {address}")));
    }
    lines
}

async fn pair(client: &Client, device: Option<&str>, expect: Option<&str>, json: bool) -> Result<()> {
    let advice = match device {
        Some(device) => format!("Looking for {device}. Run `skep device pair` there."),
        None => "Waiting for a device to ask. Run `skep device pair NAME` there, with this one's name.".to_owned(),
    };
    output::note_unless(json, &advice);
    let (comparison, pending) = client.pair(device).await?;
    let Comparison { name, digits, .. } = &comparison;
    output::result(json, &comparison, [format!("Pairing with {name}: {digits}")])?;
    if !json && expect.is_none() {
        output::note("Does the other device show the same six digits? [y/n]");
    }
    let answer = async {
        match expect {
            Some(expected) => expected == digits,
            None => read_yes().await,
        }
    };
    let mut outcome = pin!(pending.outcome());
    let outcome = tokio::select! {
        outcome = &mut outcome => outcome?,
        yes = answer => match client.answer_pairing(&comparison, yes).await {
            // If the pairing has just ended, its outcome says why.
            Ok(()) | Err(ClientError::Refused { status: 404, .. }) => outcome.await?,
            Err(error) => return Err(error.into()),
        },
    };
    let Some(mut error) = outcome.error else {
        let paired = json!({ "paired": true, "name": name, "key": comparison.key });
        return output::result(json, &paired, [format!("Paired with {name}.")]);
    };
    if let Some(expected) = expect.filter(|expected| expected != digits) {
        error = format!("the digits are {digits} and not {expected}, so someone may be in between; nothing was paired");
    }
    output::result(json, &json!({ "paired": false, "error": error }), [])?;
    bail!(error)
}

/// Anything but a yes is a no, and so is the end of the input.
async fn read_yes() -> bool {
    let mut line = String::new();
    let read = BufReader::new(tokio::io::stdin().take(ANSWER_BYTES)).read_line(&mut line).await;
    read.is_ok() && ["y", "yes"].contains(&line.trim().to_lowercase().as_str())
}

fn parse_digits(text: &str) -> Result<String, String> {
    let fits = text.len() == 6 && text.bytes().all(|byte| byte.is_ascii_digit());
    fits.then(|| text.to_owned()).ok_or("write the six digits that the other device shows".into())
}
