//! One node's machine, and the faults of its own cable.

use std::net::Ipv4Addr;

use super::router::Router;
use super::tools::IP;
use super::{Cable, LabError, Link, Namespace};

/// A machine's one interface, besides loopback.
pub const INTERFACE: &str = "lan0";
/// What fits in a packet's DSCP field.
pub(super) const SEGMENTS: u8 = 64;

pub(super) struct Machine {
    pub namespace: Namespace,
    pub site: usize,
    cable: Cable,
    link: Link,
    segment: Option<u8>,
}

impl Machine {
    pub fn new(node: usize, address: Ipv4Addr, site: usize, router: &Router) -> Result<Machine, LabError> {
        let namespace = Namespace::with_loopback()?;
        let cable = Cable::plug(&namespace, INTERFACE, &router.lan, node)?;
        let script = format!("address add {address}/24 dev {INTERFACE}\nroute add default via {}", router.gateway);
        namespace.run(IP, &script)?;
        Ok(Machine { namespace, site, cable, link: Link::default(), segment: None })
    }

    pub fn change_link(&mut self, change: impl FnOnce(&mut Link)) -> Result<(), LabError> {
        change(&mut self.link);
        self.cable.set_link(self.link)
    }

    pub fn has_vanished(&self) -> bool {
        self.link.loss >= 1.0
    }

    /// Its side of a partition. `None` while the lab has none.
    pub fn segment(&self) -> Option<u8> {
        self.segment
    }

    /// The machine marks its packets with its segment, and takes only those with the same mark. Filtering by address
    /// would not do, since a NAT hides which of its nodes sent a packet.
    pub fn set_segment(&mut self, segment: Option<u8>) -> Result<(), LabError> {
        if segment == self.segment {
            return Ok(());
        }
        let chains = segment.map(|segment| {
            format!(
                "chain outgoing {{
                     type filter hook postrouting priority filter
                     oifname {INTERFACE} ip dscp set {segment}
                     oifname {INTERFACE} ip6 dscp set {segment}
                 }}
                 chain incoming {{
                     type filter hook prerouting priority filter
                     iifname {INTERFACE} ip dscp != {segment} drop
                     iifname {INTERFACE} ip6 dscp != {segment} drop
                 }}"
            )
        });
        self.namespace.set_table("inet island", &chains.unwrap_or_default())?;
        self.segment = segment;
        Ok(())
    }
}
