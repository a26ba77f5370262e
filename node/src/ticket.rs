//! The text that lets a node join a network.
//!
//! After `skep` and the version digit comes base32 of: the length, its complement, the network's id, secret and copies,
//! each address behind its length, and a CRC-32. The length is there to tell a cut ticket from a mistyped one.
//!
//! After a rekey, a last entry among the addresses holds the secret's epoch. It is no multiaddr, so a release that does
//! not know it passes over it.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use skep_proto::limits;
use skep_protocol::Network;
use skep_protocol::world::Underlay;

use crate::net::address::decode;

const PREFIX: &str = "skep";
const VERSION: char = '1';
const MAX_ADDRESSES: usize = 12;
/// No multiaddr starts with protocol 0.
const EPOCH_MARK: &[u8] = b"\0e";
const CHECKSUM_BYTES: usize = 4;
/// What the length byte leaves for addresses, after the length and its complement, the id, the secret and the copies.
const ADDRESS_BYTES: usize = u8::MAX as usize - (2 + 8 + 32 + 1 + CHECKSUM_BYTES);

/// An invitation to a network. Whoever has it can join, so treat it as a password.
#[derive(Clone)]
pub struct Ticket {
    pub(crate) network: Network,
    /// That of the network's secret.
    pub(crate) epoch: u64,
    pub(crate) contacts: Vec<Underlay>,
}

/// Why text is not a [`Ticket`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TicketError {
    /// It is something else altogether.
    #[error("this is not a ticket, which starts with \"skep\"; run `skep invite` on a member of the network")]
    NotATicket,
    /// It is in a format that this release does not read.
    #[error(
        "this ticket has version {0}, which this release does not read; run the same release of skep on both nodes"
    )]
    Version(char),
    /// It is shorter than it says.
    #[error("the ticket is cut short; copy the whole of what `skep invite` prints")]
    Truncated,
    /// Some character is wrong or surplus.
    #[error("the ticket has a typo (its checksum does not match); copy it again from `skep invite`")]
    Typo,
}

impl Ticket {
    /// An invitation to reach `network` through the first few of `underlays` that are of use to a newcomer.
    pub(crate) fn new(network: Network, epoch: u64, mut underlays: Vec<Underlay>) -> Ticket {
        // A member's addresses are its own word, and must not pass for an epoch.
        underlays.retain(|underlay| !names_a_peer(underlay) && !underlay.starts_with(EPOCH_MARK));
        // On another machine, a loopback address would lead to some other node.
        if !underlays.iter().all(is_loopback) {
            underlays.retain(|underlay| !is_loopback(underlay));
        }
        let mut room = ADDRESS_BYTES - epoch_entry(epoch).map_or(0, |entry| 1 + entry.len());
        let mut contacts = Vec::new();
        for underlay in underlays {
            if underlay.len() < room && contacts.len() < MAX_ADDRESSES && !contacts.contains(&underlay) {
                room -= 1 + underlay.len();
                contacts.push(underlay);
            }
        }
        Ticket { network, epoch, contacts }
    }

    /// The same invitation with `address` as its only way in, such as a relay or a forwarded port.
    pub fn through(self, address: &Multiaddr) -> Ticket {
        Ticket::new(self.network, self.epoch, vec![address.to_vec()])
    }

    fn from_fields(fields: &[u8]) -> Option<Ticket> {
        let (id, rest) = fields.split_first_chunk()?;
        let (secret, rest) = rest.split_first_chunk()?;
        let (&copies, mut rest) = rest.split_first()?;
        let mut epoch = 0;
        let mut contacts = Vec::new();
        while let Some((&length, tail)) = rest.split_first() {
            let (contact, tail) = tail.split_at_checked(length.into())?;
            match contact.strip_prefix(EPOCH_MARK) {
                Some(number) => epoch = u64::from_be_bytes(number.try_into().ok()?),
                None => contacts.push(contact.to_vec()),
            }
            rest = tail;
        }
        let network = Network { id: u64::from_be_bytes(*id), secret: *secret, copies: copies.into() };
        (1..=limits::COPIES).contains(&network.copies).then_some(Ticket { network, epoch, contacts })
    }
}

fn epoch_entry(epoch: u64) -> Option<Vec<u8>> {
    (epoch > 0).then(|| [EPOCH_MARK, &epoch.to_be_bytes()].concat())
}

/// No relay serves a newcomer, and the first release passes over any address with a peer id.
fn names_a_peer(underlay: &Underlay) -> bool {
    decode(underlay).iter().flatten().any(|part| matches!(part, Protocol::P2p(_) | Protocol::P2pCircuit))
}

fn is_loopback(underlay: &Underlay) -> bool {
    match decode(underlay).iter().flatten().next() {
        Some(Protocol::Ip4(ip)) => ip.is_loopback(),
        Some(Protocol::Ip6(ip)) => ip.is_loopback(),
        _ => false,
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = vec![0, 0];
        bytes.extend(self.network.id.to_be_bytes());
        bytes.extend(self.network.secret);
        bytes.push(self.network.copies as u8);
        for contact in self.contacts.iter().chain(&epoch_entry(self.epoch)) {
            bytes.push(contact.len() as u8);
            bytes.extend(contact);
        }
        let length = (bytes.len() + CHECKSUM_BYTES) as u8;
        bytes[..2].copy_from_slice(&[length, !length]);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        write!(f, "{PREFIX}{VERSION}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Network { id, copies, .. } = &self.network;
        f.debug_struct("Ticket").field("network_id", id).field("copies", copies).finish_non_exhaustive()
    }
}

impl FromStr for Ticket {
    type Err = TicketError;

    fn from_str(text: &str) -> Result<Ticket, TicketError> {
        let text = crate::unpasted(text);
        let mut characters = text.strip_prefix(PREFIX).ok_or(TicketError::NotATicket)?.chars();
        match characters.next() {
            Some(VERSION) => {}
            Some(other @ '0'..='9') => return Err(TicketError::Version(other)),
            Some(_) => return Err(TicketError::Typo),
            None => return Err(TicketError::Truncated),
        }
        let digits = characters.as_str().to_ascii_uppercase().into_bytes();
        let from_base32 = |digits| BASE32_NOPAD.decode(digits).map_err(|_| TicketError::Typo);

        // Base32 is read in groups of eight digits.
        let head = from_base32(digits.get(..8).ok_or(TicketError::Truncated)?)?;
        let length = match head[..] {
            [length, complement, ..] if length == !complement => usize::from(length),
            _ => return Err(TicketError::Typo),
        };
        if digits.len() < BASE32_NOPAD.encode_len(length) {
            return Err(TicketError::Truncated);
        }
        let bytes = from_base32(&digits)?;
        match bytes.split_last_chunk() {
            Some((body @ [_, _, fields @ ..], checksum))
                if bytes.len() == length && crc32fast::hash(body).to_le_bytes() == *checksum =>
            {
                Ticket::from_fields(fields).ok_or(TicketError::Typo)
            }
            _ => Err(TicketError::Typo),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn underlay(address: &str) -> Underlay {
        address.parse::<Multiaddr>().unwrap().to_vec()
    }

    fn ticket(underlays: Vec<Underlay>) -> Ticket {
        Ticket::new(Network { id: 77, secret: [0xab; 32], copies: 3 }, 0, underlays)
    }

    fn text() -> String {
        ticket(vec![underlay("/ip4/127.0.0.1/tcp/1634"), underlay("/ip6/::1/udp/1634/quic-v1")]).to_string()
    }

    #[test]
    fn it_survives_wrapping_and_capitals() {
        let text = text();
        let wrapped = format!("\u{feff} {}\r\n  {}\n", &text[..40], text[40..].to_uppercase());
        let read: Ticket = wrapped.parse().unwrap();
        assert_eq!((read.network.id, read.network.secret, read.network.copies), (77, [0xab; 32], 3));
        assert_eq!(read.contacts[0], underlay("/ip4/127.0.0.1/tcp/1634"));
        assert_eq!(read.to_string(), text);
        assert_eq!(format!("{read:?}"), "Ticket { network_id: 77, copies: 3, .. }");
    }

    #[test]
    fn every_cut_and_every_wrong_character_is_named() {
        let text = text();
        for length in PREFIX.len()..text.len() {
            assert_eq!(text[..length].parse::<Ticket>().unwrap_err(), TicketError::Truncated, "{length}");
        }
        for place in PREFIX.len() + 1..text.len() {
            for wrong in ["a", "q", "7", "0", "é"].into_iter().filter(|wrong| *wrong != &text[place..=place]) {
                let typed = format!("{}{wrong}{}", &text[..place], &text[place + 1..]);
                assert_eq!(typed.parse::<Ticket>().unwrap_err(), TicketError::Typo, "{typed}");
            }
        }
        assert_eq!(format!("{text}aa").parse::<Ticket>().unwrap_err(), TicketError::Typo);
        assert_eq!(text.replacen('1', "2", 1).parse::<Ticket>().unwrap_err(), TicketError::Version('2'));
        assert_eq!("".parse::<Ticket>().unwrap_err(), TicketError::NotATicket);
    }

    #[test]
    fn it_keeps_a_few_addresses_that_other_machines_can_use() {
        let lan = underlay("/ip4/192.0.2.1/tcp/1634");
        assert_eq!(ticket(vec![underlay("/ip4/127.0.0.1/tcp/1634"), lan.clone()]).contacts, [lan]);
        let crowded = ticket((1..=50).map(|byte| vec![byte; 60]).collect());
        assert_eq!(crowded.to_string().parse::<Ticket>().unwrap().contacts.len(), 3);
    }

    #[test]
    fn addresses_keep_their_order_and_one_that_does_not_fit_is_skipped() {
        let name = |letter: &str| underlay(&format!("/dns/{}.example/tcp/1634", letter.repeat(100)));
        let ports: Vec<Underlay> = (1..20).map(|port| underlay(&format!("/ip4/192.0.2.1/tcp/{port}"))).collect();
        let given = vec![name("a"), name("b"), ports[1].clone(), ports[0].clone(), ports[1].clone()];
        assert_eq!(ticket(given).contacts, [name("a"), ports[1].clone(), ports[0].clone()]);
        assert_eq!(ticket(ports.clone()).contacts, ports[..12]);
    }

    #[test]
    fn addresses_that_name_a_peer_or_an_epoch_are_left_out() {
        let loopback = underlay("/ip4/127.0.0.1/tcp/1634");
        let given = vec![
            underlay("/ip4/192.0.2.1/tcp/1634/p2p/QmYyQSo1c1Ym7orWxLYvCrM2EmxFTANf8wXmmE7DWjhx5N"),
            underlay("/ip4/192.0.2.1/tcp/1634/p2p-circuit"),
            epoch_entry(9).unwrap(),
            loopback.clone(),
        ];
        assert_eq!(ticket(given).contacts, [loopback]);
    }

    #[test]
    fn the_epoch_is_no_address_and_always_fits() {
        assert!(Multiaddr::try_from(epoch_entry(1).unwrap()).is_err());
        for length in 1..=ADDRESS_BYTES {
            let full = Ticket::new(ticket(Vec::new()).network, 7, (1..40).map(|byte| vec![byte; length]).collect());
            let read: Ticket = full.to_string().parse().unwrap();
            assert_eq!(read.contacts, full.contacts);
            assert_eq!(read.through(&"/ip4/192.0.2.1/tcp/1".parse().unwrap()).epoch, 7);
        }
    }
}
