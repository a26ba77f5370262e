//! Slot files of any records, from which a store rebuilds its index. docs/storage.md has the layout.

#![no_main]

use libfuzzer_sys::fuzz_target;
use skep_coding::Chunk;
use skep_node::store::DiskStore;
use skep_protocol::world::{Batch, Store};
use skep_protocol::{Holding, Lease};

const CHUNK: u8 = 1;
const SLOT_BYTES: usize = 4352;
const CELL_BYTES: usize = 128;

/// A record with a few possible addresses and leases, so that records meet, and perhaps with a damaged byte.
fn record(space: &mut [u8], number: usize, [kind, sequence, name, lease, stage, length, at, flip]: [u8; 8]) {
    let chunk = chunk(name);
    let lease = [lease % 4; 32];
    let mut payload = match kind % 5 {
        CHUNK => [chunk.address().as_bytes(), &chunk.bytes()[..]].concat(),
        2 => [&chunk.address().as_bytes()[..], &lease, &[stage]].concat(),
        _ => [&lease[..], &[stage % 5], &[1; 65]].concat(),
    };
    payload.resize((if length < 128 { payload.len() } else { usize::from(length - 128) }).min(space.len() - 16), 0);
    let sequence = if sequence == u8::MAX { u64::MAX } else { sequence.into() };
    let body = [&[kind % 5, 0], &(payload.len() as u16).to_le_bytes()[..], &sequence.to_le_bytes(), &payload].concat();
    let mut checksum = crc32fast::Hasher::new_with_initial(number as u32);
    checksum.update(&body);
    space[..4 + body.len()].copy_from_slice(&[&checksum.finalize().to_le_bytes()[..], &body].concat());
    space[usize::from(at) % space.len()] ^= flip.saturating_sub(200);
}

fn chunk(name: u8) -> Chunk {
    Chunk::content([1, 0, 0, 0, 0, 0, 0, 0, name % 4].to_vec().into()).unwrap()
}

/// A tuple, which libFuzzer can make up with no derive macro.
type Input = (Vec<[[u8; 8]; 2]>, Vec<[u8; 8]>, u8);

fuzz_target!(|input: Input| {
    let (slot_fields, cell_fields, cut) = input;
    let mut slots = vec![0; slot_fields.len() * SLOT_BYTES];
    let mut cells = vec![0; cell_fields.len() * CELL_BYTES];
    for (number, (slot, [head, body])) in slots.chunks_mut(SLOT_BYTES).zip(slot_fields).enumerate() {
        record(&mut slot[..96], number, head);
        record(&mut slot[96..], number, body);
    }
    for (number, (cell, fields)) in cells.chunks_mut(CELL_BYTES).zip(cell_fields).enumerate() {
        record(cell, number, fields);
    }
    slots.truncate(slots.len().saturating_sub(usize::from(cut) * 20));
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in [("format", &b"skep-store 1\n"[..]), ("chunks.slots", &slots), ("leases.slots", &cells)] {
        std::fs::write(dir.path().join(name), bytes).unwrap();
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let store = DiskStore::open(dir.path(), None).unwrap();
    runtime.block_on(async {
        let wanted = [0, 1, 2, 3].map(chunk);
        let found = store.get(wanted.iter().map(Chunk::address).collect()).await.unwrap();
        assert!(
            found
                .iter()
                .zip(&wanted)
                .all(|(found, wanted)| found.as_ref().is_none_or(|it| it.address() == wanted.address()))
        );
        let lease = Lease::from_stored(&[&[9; 32][..], &[2], &[1; 65]].concat()).unwrap();
        let holdings =
            wanted.iter().map(|it| Holding { address: it.address(), lease: lease.id(), mark: None }).collect();
        store.write(Batch { leases: vec![lease], chunks: wanted.to_vec(), holdings }).await.unwrap();
        assert!(store.get(wanted.iter().map(Chunk::address).collect()).await.unwrap().iter().all(Option::is_some));
        store.close().await;
    });
});
