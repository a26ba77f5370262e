//! What every command of a testnet prints.

use anyhow::Result;
use serde::Serialize;
use skep_testnet::process::{Member, SiteStatus, Testnet};

use crate::{output, units};

#[derive(Serialize)]
struct Listing {
    nodes: Vec<Member>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sites: Vec<SiteStatus>,
}

pub async fn print(testnet: &Testnet, json: bool) -> Result<()> {
    let listing = Listing { nodes: testnet.status()?, sites: testnet.sites().await? };
    let mut lines = listing.node_table();
    if !listing.sites.is_empty() {
        lines.push(String::new());
        lines.extend(listing.site_table());
    }
    output::result(json, &listing, lines)
}

impl Listing {
    fn node_table(&self) -> Vec<String> {
        let in_lab: &[_] = if self.sites.is_empty() { &[] } else { &["SITE", "ADDRESS"] };
        let heading = [&["NODE", "STATE", "PID"], in_lab, &["API", "OVERLAY", "DATA DIR"]].concat();
        let rows = self.nodes.iter().map(|node| {
            let pid = if node.running { node.pid.to_string() } else { "-".into() };
            let mut row = vec![node.index.to_string(), self.state(node).into(), pid];
            row.extend(node.site.map(|site| site.to_string()));
            row.extend(node.address.map(|address| address.to_string()));
            row.extend([node.api.clone(), format!("{:.8}", node.overlay), node.data_dir.display().to_string()]);
            row
        });
        output::headed_table(&heading, rows)
    }

    fn state(&self, node: &Member) -> &'static str {
        if !node.running {
            "stopped"
        } else if self.sites.iter().any(|site| site.vanished.contains(&node.index)) {
            "vanished"
        } else {
            "running"
        }
    }

    fn site_table(&self) -> Vec<String> {
        let rate = |bits: Option<u64>| bits.map_or("-".into(), |bits| format!("{} Mbit/s", bits as f64 / 1e6));
        let rows = self.sites.iter().map(|site| {
            vec![
                site.index.to_string(),
                site.nat.to_string(),
                site.address.to_string(),
                format!("{} ms", site.delay_ms),
                format!("{}%", (site.loss * 1e6).round() / 1e4),
                rate(site.up_bits_per_sec),
                rate(site.down_bits_per_sec),
                units::size(site.traffic.sent_bytes),
                units::size(site.traffic.received_bytes),
            ]
        });
        output::headed_table(&["SITE", "NAT", "ROUTER", "DELAY", "LOSS", "UP", "DOWN", "SENT", "RECEIVED"], rows)
    }
}
