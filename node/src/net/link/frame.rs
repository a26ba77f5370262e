//! Frames as bytes: a four-byte big-endian length, then a `Frame`.

use bytes::{Buf, Bytes};
use prost::Message;
use skep_proto::ledger::{Answer, Ask, answer, ask};
use skep_proto::limits::{BATCH_CHUNKS, BATCH_TAGS, COPIES, FRAME_BYTES, HOPS, LISTED_PEERS};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Frame, News, reply, request};

use super::segment::{HEADER_BYTES, Segment};

/// The most varints (keys, lengths and numbers) in a member's frame. Two bytes on the wire can decode to a struct of
/// over a hundred, so a frame's length alone does not bound its memory. A receipt for each copy of each chunk
/// of a batch makes half as many.
pub(crate) const MEMBER_VARINTS: usize = 64 << 10;
/// The same for a stranger's frame. The fullest `Seating` has just over 500.
pub(crate) const STRANGER_VARINTS: usize = 2 << 10;

/// The frame with its header.
pub(crate) fn encode(frame: &Frame) -> Vec<u8> {
    let length = frame.encoded_len();
    let mut bytes = Vec::with_capacity(HEADER_BYTES + length);
    bytes.extend_from_slice(&Segment::Whole(length).encode());
    frame.encode(&mut bytes).expect("a Vec has room for anything");
    bytes
}

/// Decodes a frame of at most `varints` varints. Its byte fields share `bytes`.
pub(crate) fn decode(bytes: Bytes, varints: usize) -> Option<Frame> {
    let mut limited = StepLimited { bytes, steps_left: varints + 1 };
    Frame::decode(&mut limited).ok().filter(|_| limited.steps_left > 0)
}

/// Counts the decoder's steps, and then feeds it an endless varint, on which it fails. Unlike a walk over the fields,
/// this needs no second copy of the schema.
struct StepLimited {
    bytes: Bytes,
    steps_left: usize,
}

impl Buf for StepLimited {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        if self.steps_left > 0 { &self.bytes } else { &[0xff; 16][..self.bytes.len().min(16)] }
    }

    fn advance(&mut self, count: usize) {
        self.steps_left = self.steps_left.saturating_sub(1);
        self.bytes.advance(count);
    }

    fn copy_to_bytes(&mut self, count: usize) -> Bytes {
        self.bytes.split_to(count)
    }
}

/// The length of a frame that is to be sent, or the name of the limit that it breaks. Public for the simulator.
pub fn checked_length(frame: &Frame) -> Result<usize, &'static str> {
    let length = frame.encoded_len();
    broken_limit(frame).or((length > FRAME_BYTES).then_some("FRAME_BYTES")).map_or(Ok(length), Err)
}

/// The name of a limit that the frame's lists or numbers break.
pub(crate) fn broken_limit(frame: &Frame) -> Option<&'static str> {
    let over = |count: usize, limit: usize, name| (count > limit).then_some(name);
    let chunks = |count| over(count, BATCH_CHUNKS, "BATCH_CHUNKS");
    let peers = |count| over(count, LISTED_PEERS, "LISTED_PEERS");
    let hops = |left: u32| (left > HOPS).then_some("HOPS");
    let news = |news: &News| peers(news.live.len().max(news.down.len()).max(news.departed.len()));
    match frame.body.as_ref()? {
        Body::Request(request) => match request.body.as_ref()? {
            request::Body::Get(get) => chunks(get.addresses.len()).or(hops(get.hops_left)),
            request::Body::Locate(locate) => chunks(locate.addresses.len()).or(hops(locate.hops_left)),
            request::Body::Push(push) => {
                chunks(push.entries.len()).or(over(push.copies as usize, COPIES, "COPIES")).or(hops(push.hops_left))
            }
            request::Body::Commit(commit) => peers(commit.holders.len()).or(hops(commit.hops_left)),
            request::Body::Summarize(ranges) | request::Body::List(ranges) => chunks(ranges.prefixes.len()),
            request::Body::Leases(leases) => chunks(leases.released.len().max(leases.wanted_ids.len())),
            request::Body::Describe(describe) => hops(describe.hops_left),
            request::Body::Seat(seat) => hops(seat.hops_left),
            request::Body::News(list) => news(list),
            request::Body::Ledger(Ask { body: Some(ask::Body::Search(search)), .. }) => hops(search.hops_left),
            _ => None,
        },
        Body::Reply(reply) => match reply.body.as_ref()? {
            reply::Body::News(list) => news(list),
            reply::Body::Ledger(Answer { body: Some(answer::Body::Followers(list)) }) => peers(list.followers.len()),
            reply::Body::Listing(listing) => over(listing.leases.len(), BATCH_TAGS, "BATCH_TAGS"),
            reply::Body::Seating(seating) => peers(seating.overlays.len()),
            reply::Body::Delivery(got) => chunks(got.found.len().max(got.absent.len()).max(got.unsure.len())),
            _ => None,
        },
        _ => None,
    }
}

/// Reads a frame as a link does. What is accepted must survive being passed on.
pub fn fuzz(bytes: &[u8]) {
    let Some(frame) = decode(Bytes::copy_from_slice(bytes), MEMBER_VARINTS) else { return };
    if checked_length(&frame).is_ok() {
        assert_eq!(Frame::decode(&encode(&frame)[HEADER_BYTES..]).ok(), Some(frame));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use skep_proto::wire::{Entry, Push, Request};

    use super::*;

    fn push(push: Push) -> Frame {
        Frame { id: u64::MAX, body: Some(Body::Request(Request { body: Some(request::Body::Push(push)) })) }
    }

    fn fullest_push() -> Push {
        let entry = Entry { address: vec![1; 32].into(), data: vec![2; 4201].into(), mark: 0x84 };
        Push { lease: vec![3; 98].into(), entries: vec![entry; BATCH_CHUNKS], copies: COPIES as u32, hops_left: HOPS }
    }

    #[test]
    fn the_fullest_push_decodes_without_copying_its_chunks() {
        let frame = push(fullest_push());
        assert_eq!(broken_limit(&frame), None);
        let bytes = Bytes::from(encode(&frame)).slice(HEADER_BYTES..);
        let decoded = decode(bytes.clone(), MEMBER_VARINTS).unwrap();
        assert_eq!(decoded, frame);
        let Some(Body::Request(Request { body: Some(request::Body::Push(push)) })) = decoded.body else { panic!() };
        assert!(bytes.as_ptr_range().contains(&push.entries[0].data.as_ptr()));
    }

    #[test]
    fn one_more_of_anything_breaks_a_limit() {
        let broken = |change: fn(&mut Push)| {
            let mut fuller = fullest_push();
            change(&mut fuller);
            checked_length(&push(fuller)).err()
        };
        assert_eq!(broken(|push| push.entries.push(Entry::default())), Some("BATCH_CHUNKS"));
        assert_eq!(broken(|push| push.copies += 1), Some("COPIES"));
        assert_eq!(broken(|push| push.hops_left += 1), Some("HOPS"));
        assert_eq!(broken(|push| push.entries[0].data = vec![0; FRAME_BYTES].into()), Some("FRAME_BYTES"));
    }

    #[test]
    fn decoding_stops_early_in_a_flood_of_empty_entries() {
        let flood = push(Push { entries: vec![Entry::default(); 100_000], ..Push::default() }).encode_to_vec();
        let mut limited = StepLimited { bytes: flood.into(), steps_left: MEMBER_VARINTS };
        assert!(Frame::decode(&mut limited).is_err());
        assert!(limited.remaining() > 200_000 - MEMBER_VARINTS - 64);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn metering_never_changes_what_is_decoded(at in 0..60usize, byte: u8, varints in 0..60usize) {
            let entry = Entry { address: vec![1; 4].into(), data: vec![2; 4].into(), mark: 1 };
            let mut bytes = push(Push { entries: vec![entry; 3], ..Push::default() }).encode_to_vec();
            bytes[at] = byte;
            let plain = Frame::decode(&bytes[..]).ok();
            let limited = decode(bytes.clone().into(), varints);
            prop_assert!(limited.is_none() || limited == plain);
            prop_assert_eq!(decode(bytes.into(), MEMBER_VARINTS), plain);
        }
    }
}
