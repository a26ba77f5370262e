//! An Ethernet switch.

use std::io::ErrorKind;

use super::tools::IP;
use super::{LabError, Namespace};

/// The interface by which the switch's own namespace is on its network.
pub(super) const BRIDGE: &str = "switch";

/// A bridge in a namespace of its own, into which [`Cable`](super::Cable)s are plugged. It sends nothing unasked.
pub struct Switch {
    pub(super) namespace: Namespace,
}

impl Switch {
    /// One with nothing plugged in.
    pub fn new() -> Result<Switch, LabError> {
        let namespace = Namespace::new()?;
        // A packet that was tracked as it crossed a bridge would not be translated when it is routed later.
        for (setting, value) in [("ipv6/conf/default/disable_ipv6", "1"), ("bridge/bridge-nf-call-iptables", "0")] {
            match namespace.set(setting, value) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                written => written.map_err(LabError::to("write under /proc/sys/net"))?,
            }
        }
        // Without an address of its own, a bridge changes its address as ports come and go.
        namespace.run(IP, &format!("link add {BRIDGE} address 02:00:00:00:ff:ff up type bridge mcast_snooping 0"))?;
        Ok(Switch { namespace })
    }

    /// One that also routes, and is its network's gateway at `address`, such as `192.168.1.1/24`.
    pub(super) fn gateway(address: &str) -> Result<Switch, LabError> {
        let switch = Switch::new()?;
        let settings = [
            ("ipv4/ip_forward", "1"),
            ("ipv4/conf/all/send_redirects", "0"),
            (&format!("ipv4/conf/{BRIDGE}/send_redirects"), "0"),
        ];
        for (setting, value) in settings {
            switch.namespace.set(setting, value).map_err(LabError::to("write under /proc/sys/net"))?;
        }
        switch.namespace.run(IP, &format!("link set lo up\naddress add {address} dev {BRIDGE}"))?;
        Ok(switch)
    }
}
