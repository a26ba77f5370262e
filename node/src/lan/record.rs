//! A device as DNS-SD records. Anyone on the link can write these, so they only say where to try.

use std::net::{IpAddr, SocketAddr};

use data_encoding::BASE32_NOPAD;
use mdns_sd::{ResolvedService, ScopedIp, ServiceInfo};
use skep_coding::PublicKey;
use skep_protocol::device::{Sighting, VERSIONS};
use skep_protocol::world::Underlay;

use super::Listeners;
use crate::net::address::{Endpoint, tcp_multiaddr};

pub(super) const SERVICE: &str = "_skep._tcp.local.";
/// How long a device that died without a word stays listed.
pub(super) const TTL_SECS: u32 = 60;
const MOST_VERSIONS: usize = 16;
/// For each of IPv6 and IPv4, so that neither crowds the other out.
const MOST_ADDRESSES: usize = 4;

/// What this device says of itself.
pub(super) struct Advert {
    pub name: String,
    pub key: PublicKey,
    pub listeners: Listeners,
}

impl Advert {
    /// The instance and the host are named by the key, so they never clash, whatever people call their machines.
    pub(super) fn service(&self) -> mdns_sd::Result<ServiceInfo> {
        let label = BASE32_NOPAD.encode(&self.key.compressed()).to_ascii_lowercase();
        let versions: Vec<_> = VERSIONS.iter().map(u32::to_string).collect();
        let port = self.listeners.port();
        let ipv4_port = self.listeners.ipv4_port();
        let mut text =
            vec![("name", self.name.clone()), ("key", hex::encode(self.key.compressed())), ("v", versions.join(","))];
        text.extend((ipv4_port != port).then(|| ("port4", ipv4_port.to_string())));
        let mut service = ServiceInfo::new(SERVICE, &label, &format!("{label}.local."), (), port, &text[..])?;
        service.set_requires_probe(false);
        service.set_host_ttl(TTL_SECS)?;
        service.set_other_ttl(TTL_SECS)?;
        Ok(service.enable_addr_auto())
    }
}

/// The key that names an instance.
pub(super) fn key_of(instance: &str) -> Option<PublicKey> {
    let label = instance.to_ascii_lowercase().strip_suffix(SERVICE)?.strip_suffix('.')?.to_ascii_uppercase();
    let bytes: [u8; 33] = BASE32_NOPAD.decode(label.as_bytes()).ok()?.try_into().ok()?;
    PublicKey::from_compressed(&bytes).ok()
}

/// `None` unless the records are well formed and give an address. `Devices` makes the name safe to print.
pub(super) fn read(service: &ResolvedService) -> Option<Sighting> {
    let text = |name| str::from_utf8(service.get_property_val(name)??).ok();
    let key = key_of(&service.fullname).filter(|key| text("key") == Some(&hex::encode(key.compressed())))?;
    let name = text("name")?.to_owned();
    let versions = text("v")?.split(',').take(MOST_VERSIONS).map(|version| version.parse().ok());
    let versions = versions.collect::<Option<_>>()?;
    let ipv4_port = text("port4").map_or(Some(service.port), |port| port.parse().ok())?;
    let mut underlays = addresses(service.addresses.iter().filter(|ip| ip.is_ipv6()), service.port);
    underlays.extend(addresses(service.addresses.iter().filter(|ip| ip.is_ipv4()), ipv4_port));
    (!underlays.is_empty()).then_some(Sighting { name, key, versions, underlays })
}

/// Link-local ones come first: they work on the link where the records were heard, whatever the routes.
fn addresses<'a>(ips: impl Iterator<Item = &'a ScopedIp>, port: u16) -> Vec<Underlay> {
    let mut hosts: Vec<(IpAddr, Option<&str>)> = ips.map(|ip| (ip.to_ip_addr().to_canonical(), zone(ip))).collect();
    hosts.sort_by_key(|&(ip, zone)| (zone.is_none(), ip, zone));
    // A stranger's record must not turn this node on its own machine's services.
    let remote = hosts.into_iter().filter(|(ip, _)| !ip.is_loopback()).take(MOST_ADDRESSES);
    let all = remote.map(|(ip, zone)| tcp_multiaddr(SocketAddr::new(ip, port), zone));
    let dialable = all.filter(|address| Endpoint::parse_zoned(address).is_some_and(|at| at.is_dialable_on_link()));
    dialable.map(|address| address.to_vec()).collect()
}

fn zone(ip: &ScopedIp) -> Option<&str> {
    match ip {
        ScopedIp::V6(ip) if ip.addr().is_unicast_link_local() => Some(&ip.scope_id().name),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use libp2p::Multiaddr;
    use mdns_sd::IntoTxtProperties;
    use skep_coding::SecretKey;

    use super::super::listeners::tests::listeners;
    use super::*;

    fn key(seed: u8) -> PublicKey {
        SecretKey::from_bytes(&[seed; 32]).unwrap().public()
    }

    fn heard<T: AsRef<str>>(ips: &[T]) -> ResolvedService {
        let listeners = listeners(&["/ip4/0.0.0.0/tcp/4", "/ip6/::/tcp/6"]).unwrap();
        let advert = Advert { name: "Zoë's.pc=1".into(), key: key(1), listeners };
        let mut service = advert.service().unwrap().as_resolved_service();
        service.addresses = ips.iter().map(|ip| ip.as_ref().parse::<IpAddr>().unwrap().into()).collect();
        service
    }

    #[test]
    fn an_advert_reads_back_with_ipv6_first_and_no_false_address() {
        let ips = ["169.254.0.1", "2001:db8::1", "127.0.0.1", "::ffff:127.0.0.1", "::1", "0.0.0.0", "224.0.0.1"];
        let sighting = read(&heard(&ips)).unwrap();
        assert_eq!((&sighting.name[..], sighting.key, &sighting.versions[..]), ("Zoë's.pc=1", key(1), VERSIONS));
        let expected = ["/ip6/2001:db8::1/tcp/6", "/ip4/169.254.0.1/tcp/4"];
        assert_eq!(sighting.underlays, expected.map(|text| text.parse::<Multiaddr>().unwrap().to_vec()));
        assert!(read(&heard(&ips[2..])).is_none());
    }

    #[test]
    fn a_crowd_of_addresses_is_cut_short() {
        let ips: Vec<_> = (1..200).flat_map(|n| [format!("192.0.2.{n}"), format!("2001:db8::{n}")]).collect();
        assert_eq!(read(&heard(&ips)).unwrap().underlays.len(), 2 * MOST_ADDRESSES);
    }

    #[test]
    fn malformed_text_is_ignored() {
        let own = hex::encode(key(1).compressed());
        let other = hex::encode(key(2).compressed());
        let is_read = |field, value| {
            // Of two values for one name, the first counts.
            let text = [(field, value), ("name", "pc"), ("key", &own[..]), ("v", "1,2")];
            let mut service = heard(&["192.0.2.1"]);
            service.txt_properties = (&text[..]).into_txt_properties();
            read(&service).is_some()
        };
        assert!(is_read("later", "anything"));
        for (field, value) in [("v", ""), ("key", &other), ("v", "1,x"), ("port4", "65536")] {
            assert!(!is_read(field, value), "{field}={value}");
        }
    }
}
