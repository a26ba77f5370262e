//! The address of a device or of this node, as a person types it.

use std::net::{IpAddr, SocketAddr};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use skep_protocol::world::Underlay;

use super::{Circuit, Endpoint, NamedEndpoint, TransportKind, interfaces, tcp_multiaddr, without_peer};

/// Reads `nas.example:1634`, `192.0.2.1:1634`, `[2001:db8::1]:1634`, `[fe80::1%eth0]:1634` or a multiaddr. The error
/// says what to write.
pub fn parse_address(text: &str) -> Result<Vec<Underlay>, String> {
    let text = text.trim();
    let malformed = || {
        format!(
            "{text:?} is not an address; write it like nas.example:1634, 192.0.2.1:1634, [fe80::1%eth0]:1634 or /ip6/::1/tcp/1634"
        )
    };
    let address = if text.starts_with('/') { text.parse().ok() } else { from_socket(text) }.ok_or_else(malformed)?;
    if Circuit::parse(&address).is_some_and(|circuit| circuit.target.is_some()) {
        return Ok(vec![address.to_vec()]);
    }
    let address = without_peer(&address);
    if NamedEndpoint::parse(&address).is_some() {
        return Ok(vec![address.to_vec()]);
    }
    if let Some(Protocol::Ip6zone(name)) = address.iter().next()
        && interfaces::index(&name).is_none()
    {
        return Err(format!("this machine has no interface {name:?} with an address; name its own, not the device's"));
    }
    let endpoint = Endpoint::parse_zoned(&address).ok_or_else(malformed)?;
    match endpoint.socket.ip() {
        _ if endpoint.is_dialable_on_link() => Ok(vec![address.to_vec()]),
        IpAddr::V6(ip) if ip.is_unicast_link_local() && endpoint.socket.port() != 0 => Err(format!(
            "{text:?} is link-local, so it needs {}; write it like [{ip}%eth0]:{}",
            if endpoint.kind == TransportKind::Tcp { "this machine's interface" } else { "TCP" },
            endpoint.socket.port()
        )),
        _ => Err(format!("{text:?} is not one port of one machine; `skep status` there shows where it listens")),
    }
}

fn from_socket(text: &str) -> Option<Multiaddr> {
    let Some((host, rest)) = text.split_once('%') else {
        return text.parse().map(|socket| tcp_multiaddr(socket, None)).ok().or_else(|| from_name(text));
    };
    let (zone, port) = rest.split_once(']')?;
    let socket: SocketAddr = format!("{host}]{port}").parse().ok()?;
    Some(tcp_multiaddr(socket, Some(zone)))
}

fn from_name(text: &str) -> Option<Multiaddr> {
    let (name, port) = text.rsplit_once(':')?;
    Some(TransportKind::Tcp.at(Protocol::Dns(name.to_ascii_lowercase().into()).into(), port.parse().ok()?))
}

/// Reads an address for `--announce`. `HOST:PORT` stands for both TCP and QUIC. The error says what to write.
#[doc(hidden)]
pub fn parse_announcement(text: &str) -> Result<Vec<Multiaddr>, String> {
    let text = text.trim();
    let is_multiaddr = text.starts_with('/');
    let address = if is_multiaddr { text.parse().ok() } else { from_socket(text) }.map(|it| without_peer(&it));
    let Some(address) = address.filter(is_announceable) else {
        return Err(format!(
            "{text:?} is not an address at which others could reach this node; write a host and a port, like \
             nas.example:1634, 192.0.2.1:1634, [2001:db8::1]:1634 or /dns/nas.example/tcp/1634"
        ));
    };
    let mut host = address.clone();
    Ok(match host.pop() {
        Some(Protocol::Tcp(port)) if !is_multiaddr => vec![address, TransportKind::Quic.at(host, port)],
        _ => vec![address],
    })
}

pub(crate) fn is_announceable(address: &Multiaddr) -> bool {
    Endpoint::parse(address).is_some_and(|endpoint| endpoint.is_dialable()) || NamedEndpoint::parse(address).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        let interface = if_addrs::get_if_addrs().unwrap().remove(0).name;
        for (text, expected) in [
            (" 192.0.2.1:7\n", "/ip4/192.0.2.1/tcp/7"),
            ("NAS.example:7", "/dns/nas.example/tcp/7"),
            ("/dns4/laptop/udp/7/quic-v1", "/dns4/laptop/udp/7/quic-v1"),
            ("169.254.3.4:7", "/ip4/169.254.3.4/tcp/7"),
            ("[2001:db8::1]:7", "/ip6/2001:db8::1/tcp/7"),
            ("[fe80::1%3]:7", "/ip6zone/3/ip6/fe80::1/tcp/7"),
            (&format!("[fe80::1%{interface}]:7"), &format!("/ip6zone/{interface}/ip6/fe80::1/tcp/7")),
            ("/ip6zone/3/ip6/fe80::1/tcp/7", "/ip6zone/3/ip6/fe80::1/tcp/7"),
            ("/ip4/192.0.2.1/udp/7/quic-v1", "/ip4/192.0.2.1/udp/7/quic-v1"),
        ] {
            assert_eq!(parse_address(text), Ok(vec![expected.parse::<Multiaddr>().unwrap().to_vec()]), "{text}");
        }
    }

    #[test]
    fn an_announced_host_and_port_stand_for_both_transports() {
        let read = |text| parse_announcement(text).map(|all| all.iter().map(Multiaddr::to_string).collect::<Vec<_>>());
        assert_eq!(read("nas.example:7").unwrap(), ["/dns/nas.example/tcp/7", "/dns/nas.example/udp/7/quic-v1"]);
        assert_eq!(read("/ip4/192.0.2.1/tcp/7").unwrap(), ["/ip4/192.0.2.1/tcp/7"]);
        for text in ["", "nas.example", "0.0.0.0:7", "192.0.2.1:0", "[fe80::1%1]:7", "/ip4/192.0.2.1", "a b:7"] {
            assert!(read(text).unwrap_err().contains("write a host and a port"), "{text}");
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, phrase) in [
            ("", "not an address"),
            ("laptop", "not an address"),
            ("192.0.2.1", "not an address"),
            ("192.0.2.1%3]:7", "not an address"),
            ("/ip6zone/3/ip4/192.0.2.1/tcp/7", "not an address"),
            ("/dns/lap top/tcp/7", "not an address"),
            ("192.0.2.300:7", "not an address"),
            ("http://laptop:7", "not an address"),
            ("laptop:0", "not an address"),
            ("[fe80::1]:7", "[fe80::1%eth0]:7"),
            ("[fe80::1%]:7", "no interface"),
            ("[fe80::1%no-such]:7", "no interface \"no-such\""),
            ("/ip6zone/3/ip6/fe80::1/udp/7/quic-v1", "needs TCP"),
            ("0.0.0.0:7", "one port of one machine"),
            ("192.0.2.1:0", "one port of one machine"),
        ] {
            let error = parse_address(text).unwrap_err();
            assert!(error.contains(phrase), "{text}: {error}");
        }
    }
}
