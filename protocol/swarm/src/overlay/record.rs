//! Signed peer records on the wire.

use bytes::Bytes;
use parking_lot::Mutex;
use skep_coding::{Overlay, PeerRecord, PublicKey};
use skep_proto::wire;
use tokio::sync::Notify;

use super::Membership;

/// A departure is not signed, so a liar must not be able to use the numbers up.
const HIGHEST_BELIEVED: u64 = 1 << 62;

/// All its fields share one allocation, so it is cheap to keep and to pass on.
pub(super) fn encode(record: &PeerRecord) -> wire::PeerRecord {
    let fields =
        [record.signature.as_bytes(), &record.overlay.as_bytes()[..], &record.nonce, &record.encode_underlays()];
    let mut rest = Bytes::from(fields.concat());
    let [signature, overlay, nonce, underlay] = fields.map(|field| rest.split_to(field.len()));
    wire::PeerRecord { underlay, signature, overlay, nonce, timestamp: record.timestamp as i64 }
}

/// Reads a record without checking its signature.
pub(super) fn decode(record: &wire::PeerRecord) -> Option<PeerRecord> {
    Some(PeerRecord {
        underlays: PeerRecord::decode_underlays(&record.underlay).ok()?,
        overlay: record.overlay[..].try_into().ok()?,
        nonce: record.nonce[..].try_into().ok()?,
        timestamp: record.timestamp.try_into().ok()?,
        signature: record.signature[..].try_into().ok()?,
    })
}

/// The key that signed `record`, if the overlay in it is that key's.
pub(super) fn signer(membership: &Membership, record: &PeerRecord) -> Option<PublicKey> {
    let key = membership.host.compute.recover(&record.signed_message(membership.host.network.id), &record.signature)?;
    (Overlay::derive(&key.owner(), membership.host.network.id, &record.nonce) == record.overlay).then_some(key)
}

/// This node's record, signed afresh whenever its addresses change.
pub(super) fn own(membership: &Membership) -> PeerRecord {
    let underlays = membership.host.transport.underlays();
    let mut state = membership.own_record.state.lock();
    if let Some(record) = state.signed.as_ref().filter(|record| record.underlays == underlays) {
        return record.clone();
    }
    state.is_outdone = false;
    state.highest = membership.host.unix_secs().min(HIGHEST_BELIEVED).max(state.highest + 1);
    let record = PeerRecord::sign(
        &membership.host.key,
        membership.host.network.id,
        membership.host.nonce,
        underlays,
        state.highest,
    );
    membership.save_due.notify_one();
    state.signed.insert(record).clone()
}

/// A peer has passed on a record of this node's overlay.
pub(super) fn note_own(membership: &Membership, told: &wire::PeerRecord) {
    if *told != encode(&own(membership))
        && let Some(record) = decode(told).filter(|record| signer(membership, record).is_some())
    {
        membership.own_record.note_rival(record.timestamp);
    }
}

/// What this node has signed.
///
/// The timestamp of a record is only a rising number. It is above the last one saved, and above any that a peer still
/// holds, which after a roll-back may be higher. The clock only helps when both are missing.
#[derive(Default)]
pub(super) struct Own {
    state: Mutex<OwnState>,
    /// Rung when a peer goes by something other than the present record.
    pub is_contested: Notify,
}

#[derive(Default)]
struct OwnState {
    signed: Option<PeerRecord>,
    /// Of all that were signed, in this run or another.
    highest: u64,
    is_outdone: bool,
}

impl Own {
    pub fn highest(&self) -> u64 {
        self.state.lock().highest
    }

    pub fn raise(&self, timestamp: u64) {
        let mut state = self.state.lock();
        state.highest = state.highest.max(timestamp.min(HIGHEST_BELIEVED));
    }

    /// A peer takes no record up to `timestamp`.
    pub fn note_rival(&self, timestamp: u64) {
        self.raise(timestamp);
        let mut state = self.state.lock();
        state.is_outdone |= state.signed.as_ref().is_some_and(|record| record.timestamp <= timestamp);
        self.is_contested.notify_one();
    }

    /// Has the record signed again, if it has been outdone.
    pub fn renew(&self) {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.is_outdone) {
            state.signed = None;
        }
    }
}
