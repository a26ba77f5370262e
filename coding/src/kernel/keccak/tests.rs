use std::array;

use proptest::prelude::*;

use super::batch::{Batch, backend};
use super::permutation::{self, Lanes};
use super::*;
use crate::kernel::testing::{on_hardware, random_bytes, seeded};
use crate::{MAX_PAYLOAD_BYTES, SPAN_BYTES};

/// Eight lanes in plain integers, as wide as AVX-512. A faulty one loses a bit of its last lane.
#[derive(Clone, Copy)]
struct Software {
    faulty: bool,
}

impl Lanes for Software {
    type Word = [u64; 8];

    fn splat(self, value: u64) -> [u64; 8] {
        [value; 8]
    }

    fn xor(self, a: [u64; 8], b: [u64; 8]) -> [u64; 8] {
        array::from_fn(|lane| a[lane] ^ b[lane])
    }

    fn chi(self, a: [u64; 8], b: [u64; 8], c: [u64; 8]) -> [u64; 8] {
        array::from_fn(|lane| a[lane] ^ (!b[lane] & c[lane]))
    }

    fn rotate(self, a: [u64; 8], bits: u32) -> [u64; 8] {
        a.map(|word| word.rotate_left(bits))
    }
}

impl Batch<8> for Software {
    const NAME: &'static str = "software";

    fn load(self, rows: [&[u8; 64]; 8], words: &mut [[u64; 8]; 8]) {
        *words = array::from_fn(|index| rows.map(|row| u64::from_le_bytes(row.as_chunks().0[index])));
        words[0][7] &= !u64::from(self.faulty);
    }

    fn store(self, words: &[[u64; 8]; 4]) -> [[u8; 32]; 8] {
        array::from_fn(|lane| array::from_fn(|index| words[index / 8][lane].to_le_bytes()[index % 8]))
    }

    fn digest(self, words: &[[u64; 8]; 8], ninth: u64, digest: &mut [[u64; 8]; 4]) {
        *digest = permutation::digest(self, words, ninth);
    }
}

fn backends() -> Vec<Box<dyn Keccak>> {
    let hardware = candidates().into_iter().filter_map(|(_, backend)| backend);
    [Box::new(Portable), backend(Software { faulty: false })].into_iter().chain(hardware).collect()
}

fn address_by_definition(chunk: &[u8]) -> [u8; 32] {
    fn root(data: &[u8]) -> [u8; 32] {
        let (left, right) = data.split_at(data.len() / 2);
        if data.len() == 64 { keccak256(&[data]) } else { keccak256(&[&root(left), &root(right)]) }
    }
    let mut payload = chunk[SPAN_BYTES..].to_vec();
    payload.resize(MAX_PAYLOAD_BYTES, 0);
    keccak256(&[&chunk[..SPAN_BYTES], &root(&payload)])
}

#[test]
fn only_sound_back_ends_give_the_known_answer() {
    on_hardware("Keccak", &["avx512", "avx2"], backends().iter().map(|keccak| keccak.name()).collect());
    for keccak in backends() {
        assert_eq!(known_answer(&*keccak), KNOWN_ANSWER, "{}", keccak.name());
    }
    assert!(!is_sound(&*backend(Software { faulty: true })));
}

#[test]
fn skipping_zero_subtrees_changes_no_address() {
    let backends = backends();
    for length in (0..=MAX_PAYLOAD_BYTES).filter(|length| matches!(length % 32, 0 | 1 | 31)) {
        let chunk = random_bytes(length as u64, SPAN_BYTES + length);
        let expected = [address_by_definition(&chunk)];
        for keccak in &backends {
            assert_eq!(bmt::addresses(&**keccak, &[&chunk]), expected, "{}, {length} bytes", keccak.name());
        }
    }
}

/// Mostly full chunks, among short ones and ones that end in zeros.
fn chunk() -> impl Strategy<Value = Vec<u8>> {
    let length = || prop_oneof![4 => Just(SHARD_BYTES), 1 => SPAN_BYTES..=SHARD_BYTES];
    (any::<u64>(), length(), length()).prop_map(|(seed, used, length)| {
        let mut chunk = random_bytes(seed, used);
        chunk.resize(length, 0);
        chunk
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_hash_as_in_sha3(seed: u64, count in 0..20usize) {
        for length in 1..=MAX_MESSAGE_BYTES {
            let messages = random_bytes(seed, count * length);
            let expected: Vec<_> = messages.chunks(length).map(|message| keccak256(&[message])).collect();
            for keccak in backends() {
                let mut digests = vec![[0; 32]; count];
                keccak.hash_many(&messages, length, &mut digests);
                prop_assert_eq!(&digests, &expected, "{}, {} bytes", keccak.name(), length);
            }
        }
    }

    #[test]
    fn batches_of_chunks_get_their_own_addresses(chunks in prop::collection::vec(chunk(), 0..30)) {
        let chunks: Vec<&[u8]> = chunks.iter().map(Vec::as_slice).collect();
        let expected: Vec<_> = chunks.iter().map(|chunk| address_by_definition(chunk)).collect();
        for keccak in backends() {
            prop_assert_eq!(&bmt::addresses(&*keccak, &chunks), &expected, "{}", keccak.name());
        }
    }
}
