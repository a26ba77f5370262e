//! A site's router: its LAN, its NAT and its uplink to the internet.

use std::net::Ipv4Addr;

use super::layout::{INTERNET_GATEWAY, lan_address};
use super::tools::IP;
use super::{Cable, LabError, Layout, Nat, Switch};

pub(super) struct Router {
    pub lan: Switch,
    pub uplink: Cable,
    pub nat: Nat,
    /// Its address on the LAN.
    pub gateway: Ipv4Addr,
}

/// The switch that every router is plugged into.
pub(super) fn internet() -> Result<Switch, LabError> {
    let internet = Switch::gateway(&format!("{INTERNET_GATEWAY}/16"))?;
    // The real one does not answer for private addresses either.
    internet.namespace.run(IP, "route add blackhole default")?;
    Ok(internet)
}

impl Router {
    pub fn new(internet: &Switch, site: usize, nat: Nat) -> Result<Router, LabError> {
        let gateway = lan_address(site, nat, 1);
        let public = Layout::router_address(site);
        let lan = Switch::gateway(&format!("{gateway}/24"))?;
        let uplink = Cable::plug(&lan.namespace, "wan", internet, site)?;
        let script =
            format!("address add {public}/32 dev wan\nroute add default via {INTERNET_GATEWAY} dev wan onlink");
        lan.namespace.run(IP, &script)?;
        match nat {
            Nat::None => {
                let network = lan_address(site, nat, 0);
                internet.namespace.run(IP, &format!("route replace {network}/24 via {public}"))?;
            }
            Nat::Cone => lan.namespace.set_table("ip router", &translation("masquerade"))?,
            Nat::Symmetric => lan.namespace.set_table("ip router", &translation("masquerade fully-random"))?,
        }
        Ok(Router { lan, uplink, nat, gateway })
    }
}

/// An unasked packet that reached the router itself would be tracked. It would then hold the very port that a node
/// needs to punch a hole towards its sender.
fn translation(masquerade: &str) -> String {
    format!(
        "chain outgoing {{
             type nat hook postrouting priority srcnat
             oifname wan {masquerade}
         }}
         chain to_router {{
             type filter hook input priority filter
             iifname wan drop
         }}
         chain through {{
             type filter hook forward priority filter
             iifname wan ct state != {{ established, related }} drop
             oifname wan ct state invalid drop
         }}"
    )
}
