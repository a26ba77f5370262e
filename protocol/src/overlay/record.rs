//! Signed peer records on the wire.

use bytes::Bytes;
use skep_coding::{Overlay, PeerRecord, PublicKey};
use skep_proto::wire;

use crate::context::Context;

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
pub(super) fn signer(cx: &Context, record: &PeerRecord) -> Option<PublicKey> {
    let key = cx.world.compute.recover(&record.signed_message(cx.network.id), &record.signature)?;
    (Overlay::derive(&key.owner(), cx.network.id, &record.nonce) == record.overlay).then_some(key)
}

/// This node's record, signed afresh whenever its addresses change.
pub(super) fn own(cx: &Context) -> PeerRecord {
    let underlays = cx.world.transport.underlays();
    let mut cached = cx.membership.own_record.lock();
    if let Some(record) = cached.as_ref().filter(|record| record.underlays == underlays) {
        return record.clone();
    }
    let timestamp = cx.unix_secs().max(cached.as_ref().map_or(1, |record| record.timestamp + 1));
    cached.insert(PeerRecord::sign(&cx.identity.key, cx.network.id, cx.identity.nonce, underlays, timestamp)).clone()
}
