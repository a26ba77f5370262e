//! A node's signed word that it follows a ledger, and where it can be reached.

use prost::Message;
use skep_coding::{Overlay, PublicKey};
use skep_host::Host;
use skep_host::refusal::field;
use skep_proto::ledger as wire;

use crate::LedgerId;

const RECORD_BYTES: usize = 1024;
/// What a record needs beside its addresses: the nonce, the time and the signature.
const FIXED_BYTES: usize = 128;
/// The tag and the length before each address.
const ADDRESS_FRAME_BYTES: usize = 3;

/// Its signature has been checked.
#[derive(Clone)]
pub(crate) struct Announcement {
    pub overlay: Overlay,
    pub key: PublicKey,
    pub record: wire::Follower,
}

fn message(host: &Host, ledger: &LedgerId, record: &wire::Follower) -> Vec<u8> {
    let mut message = [
        b"skep-follower-",
        &host.network.id.to_be_bytes()[..],
        ledger.as_bytes(),
        &record.nonce,
        &record.unix_secs.to_be_bytes(),
    ]
    .concat();
    for underlay in &record.underlays {
        message.extend((underlay.len() as u32).to_be_bytes().iter().chain(underlay));
    }
    message
}

impl Announcement {
    pub fn own(host: &Host, ledger: &LedgerId, unix_secs: u64) -> Announcement {
        let mut room = RECORD_BYTES - FIXED_BYTES;
        let fits = |underlay: &Vec<u8>| {
            room.checked_sub(underlay.len() + ADDRESS_FRAME_BYTES).map(|left| room = left).is_some()
        };
        let underlays = host.transport.underlays().into_iter().filter(fits).map(Into::into).collect();
        let mut record = wire::Follower { underlays, nonce: field(&host.nonce), unix_secs, ..Default::default() };
        record.signature = field(host.key.sign(&message(host, ledger, &record)).as_bytes());
        Announcement { overlay: host.overlay, key: host.key.public(), record }
    }

    pub fn verify(host: &Host, ledger: &LedgerId, record: &wire::Follower) -> Option<Announcement> {
        if record.encoded_len() > RECORD_BYTES {
            return None;
        }
        let key = host.compute.recover(&message(host, ledger, record), &record.signature[..].try_into().ok()?)?;
        let overlay = Overlay::derive(&key.owner(), host.network.id, record.nonce[..].try_into().ok()?);
        // Decoded afresh, or it would keep the whole frame in memory that it came in.
        Some(Announcement { overlay, key, record: wire::Follower::decode(&record.encode_to_vec()[..]).ok()? })
    }
}
