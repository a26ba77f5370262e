//! This machine's IP addresses, ranked by how likely another machine is to reach them.

use std::net::{IpAddr, UdpSocket};

use if_addrs::{IfAddr, IfOperStatus};

/// The names that container engines and hypervisors give to their bridges and ports.
const INTERNAL: [&str; 12] =
    ["docker", "br-", "virbr", "veth", "cni", "podman", "lxcbr", "lxdbr", "incusbr", "vboxnet", "vmnet", "flannel"];
const TUNNELS: [&str; 7] = ["tun", "tap", "wg", "tailscale", "zt", "utun", "nebula"];
/// An interface may have many temporary IPv6 addresses, which must not crowd out the rest.
const IPV6_PER_SUBNET: usize = 2;

/// Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Public,
    /// A private address by which the machine reaches the Internet.
    Main,
    Private,
    Tunnel,
    /// Probably a bridge, which only this machine's own guests reach.
    Internal,
    /// Its interface has no carrier.
    Down,
    Loopback,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Interface {
    pub ip: IpAddr,
    pub rank: Rank,
    prefix_bits: u32,
}

impl Interface {
    /// Whether `other` is reached without a router.
    pub fn shares_subnet(&self, other: IpAddr) -> bool {
        match (self.ip, other) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros() >= self.prefix_bits,
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros() >= self.prefix_bits,
            _ => false,
        }
    }
}

/// The index of the interface that an IPv6 zone gives by number or by name.
pub(crate) fn index(zone: &str) -> Option<u32> {
    let by_name = || if_addrs::get_if_addrs().ok()?.into_iter().find(|interface| interface.name == zone)?.index;
    zone.parse().ok().or_else(by_name).filter(|index| *index != 0)
}

/// Whether the address means the same machine everywhere.
pub(crate) fn is_public(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            // 100.64.0.0/10 and 192.0.0.0/24, which providers use behind their own NAT.
            let is_carrier_nat = matches!(ip.octets(), [100, 64..128, ..] | [192, 0, 0, _]);
            !(ip.is_private() || ip.is_loopback() || ip.is_link_local() || ip.is_unspecified() || is_carrier_nat)
        }
        // 2000::/3, the global unicast range.
        IpAddr::V6(ip) => ip.segments()[0] >> 13 == 1,
    }
}

/// What an address is ranked by.
struct Properties<'a> {
    name: &'a str,
    ip: IpAddr,
    is_down: bool,
    is_point_to_point: bool,
    has_default_route: bool,
}

fn rank(properties: &Properties) -> Rank {
    let is_named = |prefixes: &[&str]| prefixes.iter().any(|prefix| properties.name.starts_with(prefix));
    // Docker gives its bridges the first address of 172.17.0.0/16 and the ranges after it.
    let is_dockers_choice = matches!(properties.ip, IpAddr::V4(ip) if matches!(ip.octets(), [172, 17..32, 0, 1]));
    match () {
        () if properties.ip.is_loopback() => Rank::Loopback,
        () if properties.is_down => Rank::Down,
        () if !properties.has_default_route && (is_named(&INTERNAL) || is_dockers_choice) => Rank::Internal,
        () if is_public(properties.ip) => Rank::Public,
        () if properties.is_point_to_point || is_named(&TUNNELS) => Rank::Tunnel,
        () if properties.has_default_route => Rank::Main,
        () => Rank::Private,
    }
}

/// The address that the routing table picks for the Internet. Connecting a UDP socket sends nothing.
fn main_address(any: &str, far: &str) -> Option<IpAddr> {
    let socket = UdpSocket::bind(any).ok()?;
    socket.connect(far).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// Best first. libp2p's own list is not used: for a point-to-point interface it gives the other end's address.
pub(crate) fn list() -> Vec<Interface> {
    // The far addresses are reserved for documentation, so only a default route leads to them.
    let main = [main_address("0.0.0.0:0", "192.0.2.255:9"), main_address("[::]:0", "[2001:db8:ffff::1]:9")];
    let describe = |interface: if_addrs::Interface| {
        let properties = Properties {
            name: &interface.name,
            ip: interface.ip(),
            is_down: matches!(interface.oper_status, IfOperStatus::Down | IfOperStatus::LowerLayerDown),
            is_point_to_point: interface.is_p2p(),
            has_default_route: main.contains(&Some(interface.ip())),
        };
        let prefix_bits = match &interface.addr {
            IfAddr::V4(address) => address.prefixlen,
            IfAddr::V6(address) => address.prefixlen,
        };
        Interface { ip: properties.ip, rank: rank(&properties), prefix_bits: prefix_bits.into() }
    };
    let mut all: Vec<Interface> = if_addrs::get_if_addrs().unwrap_or_default().into_iter().map(describe).collect();
    // So that the limit on a subnet never drops the main address.
    all.sort_by_key(|interface| !main.contains(&Some(interface.ip)));
    let mut kept: Vec<Interface> = Vec::new();
    for interface in all {
        let siblings = kept.iter().filter(|other| other.ip.is_ipv6() && other.shares_subnet(interface.ip)).count();
        if siblings < IPV6_PER_SUBNET {
            kept.push(interface);
        }
    }
    kept.sort_by_key(|interface| (interface.rank, interface.ip.is_ipv6()));
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_ranked_by_who_can_reach_them() {
        for (name, ip, flags, expected) in [
            ("eth0", "203.0.113.5", "", Rank::Public),
            ("ppp0", "203.0.113.5", "p2p main", Rank::Public),
            ("eth0", "2001:db8::5", "", Rank::Public),
            ("wlan0", "192.168.1.5", "main", Rank::Main),
            ("br-lan", "192.168.1.5", "main", Rank::Main),
            ("eth0", "172.17.0.1", "main", Rank::Main),
            ("eth1", "10.0.0.5", "", Rank::Private),
            ("eth1", "fd00::5", "", Rank::Private),
            ("tailscale0", "100.100.1.2", "", Rank::Tunnel),
            ("vpn", "10.8.0.6", "p2p main", Rank::Tunnel),
            ("virbr0", "192.168.122.1", "", Rank::Internal),
            ("br-3f2a", "192.168.16.1", "", Rank::Internal),
            ("custom", "172.22.0.1", "", Rank::Internal),
            ("eth1", "192.168.2.5", "down", Rank::Down),
            ("lo", "127.0.0.1", "", Rank::Loopback),
        ] {
            let properties = Properties {
                name,
                ip: ip.parse().unwrap(),
                is_down: flags.contains("down"),
                is_point_to_point: flags.contains("p2p"),
                has_default_route: flags.contains("main"),
            };
            assert_eq!(rank(&properties), expected, "{name} {ip}");
        }
    }
}
