//! The kernels against the crates that they replace. docs/kernels.md has the command and the figures.

use std::{hint::black_box, time::Duration};

use bytes::Bytes;
use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use reed_solomon_erasure::galois_8::ReedSolomon;
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Splitter, bench, keccak256, kernels};

const SHARD_BYTES: usize = 8 + MAX_PAYLOAD_BYTES;
const BASELINE: &str = if cfg!(feature = "bench-simd-baseline") { "rse-simd" } else { "rse-plain" };

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut bytes);
    bytes
}

fn payloads(count: usize) -> Throughput {
    Throughput::BytesDecimal((count * MAX_PAYLOAD_BYTES) as u64)
}

fn root_by_sha3(data: &[u8]) -> [u8; 32] {
    let (left, right) = data.split_at(data.len() / 2);
    if data.len() == 64 { keccak256(&[data]) } else { keccak256(&[&root_by_sha3(left), &root_by_sha3(right)]) }
}

fn bmt(criterion: &mut Criterion) {
    let name = kernels().unwrap().keccak;
    let bytes = Bytes::from(random_bytes(128 * SHARD_BYTES));
    let by_sha3 = |chunk: &[u8]| keccak256(&[&chunk[..8], &root_by_sha3(&chunk[8..])]);
    let claims: Vec<_> =
        bytes.chunks(SHARD_BYTES).map(|chunk| (by_sha3(chunk).into(), bytes.slice_ref(chunk))).collect();
    assert!(Chunk::verify_batch(claims.clone()).iter().all(Result::is_ok));

    let mut group = criterion.benchmark_group("bmt");
    group.throughput(payloads(1));
    group.bench_function("sha3", |bencher| bencher.iter(|| by_sha3(black_box(&claims[0].1))));
    group.throughput(payloads(claims.len()));
    group.bench_function(BenchmarkId::new(name, "batch"), |bencher| {
        bencher.iter(|| Chunk::verify_batch(claims.clone()))
    });
    for length in [MAX_PAYLOAD_BYTES, 1000] {
        group.throughput(Throughput::BytesDecimal(length as u64));
        let id = BenchmarkId::new(name, format!("lone-{length}"));
        group.bench_function(id, |bencher| bencher.iter(|| Chunk::content(bytes.slice(..8 + length))));
    }
}

/// The codec of a full group, and its shards.
fn full_group(level: Level) -> (ReedSolomon, Vec<Vec<u8>>) {
    let data_count = level.max_data(false);
    let codec = ReedSolomon::new(data_count, level.parities(data_count, false)).unwrap();
    let bytes = random_bytes(codec.total_shard_count() * SHARD_BYTES);
    let mut shards: Vec<_> = bytes.chunks(SHARD_BYTES).map(<[u8]>::to_vec).collect();
    codec.encode(&mut shards).unwrap();
    (codec, shards)
}

fn encode(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("encode");
    for &level in &Level::ALL[1..] {
        let (codec, shards) = full_group(level);
        let (data, expected) = shards.split_at(codec.data_shard_count());
        let data: Vec<&[u8]> = data.iter().map(Vec::as_slice).collect();
        let mut parities = vec![0; expected.len() * SHARD_BYTES];
        bench::encode(level, false, &data, &mut parities);
        assert!(parities == expected.concat());

        group.throughput(payloads(data.len()));
        group.bench_function(BenchmarkId::new(kernels().unwrap().field, level), |bencher| {
            bencher.iter(|| bench::encode(level, false, &data, black_box(&mut parities)))
        });
        let mut parities: Vec<_> = parities.chunks_mut(SHARD_BYTES).collect();
        group.bench_function(BenchmarkId::new(BASELINE, level), |bencher| {
            bencher.iter(|| codec.encode_sep(&data, black_box(&mut parities)).unwrap())
        });
    }
}

/// Loses as many shards as there are parities, anywhere in the group, and solves for the data among them.
fn decode(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decode");
    for &level in &Level::ALL[1..] {
        let (codec, mut shards) = full_group(level);
        let data_count = codec.data_shard_count();
        let fresh_pattern = |rng: &mut ChaCha8Rng| {
            let mut present: Vec<bool> = (0..codec.total_shard_count()).map(|index| index < data_count).collect();
            present.shuffle(rng);
            present
        };
        let solve = |present: Vec<bool>| {
            let known: Vec<usize> = (0..present.len()).filter(|&position| present[position]).collect();
            let wanted: Vec<usize> = (0..data_count).filter(|&position| !present[position]).collect();
            let inputs: Vec<&[u8]> = known.iter().map(|&position| &shards[position][..]).collect();
            let mut outputs = vec![0; wanted.len() * SHARD_BYTES];
            bench::interpolate(&known, &inputs, &wanted, &mut outputs);
            (wanted, outputs)
        };
        let mut rng = ChaCha8Rng::seed_from_u64(2);
        let (wanted, outputs) = solve(fresh_pattern(&mut rng));
        assert!(outputs.chunks(SHARD_BYTES).eq(wanted.iter().map(|&position| &shards[position])));

        group.throughput(payloads(data_count));
        group.bench_function(BenchmarkId::new(kernels().unwrap().field, level), |bencher| {
            bencher.iter_batched(|| fresh_pattern(&mut rng), solve, BatchSize::PerIteration)
        });
        group.bench_function(BenchmarkId::new(BASELINE, level), |bencher| {
            let mut reconstruct = |present: Vec<bool>| {
                let mut slots: Vec<_> = shards.iter_mut().map(Vec::as_mut_slice).zip(present).collect();
                codec.reconstruct_data(&mut slots).unwrap();
            };
            bencher.iter_batched(|| fresh_pattern(&mut rng), &mut reconstruct, BatchSize::PerIteration)
        });
    }
}

/// One long file, written in the blocks that `skep hash` reads, on all cores.
fn split(criterion: &mut Criterion) {
    let block = random_bytes(8 << 20);
    let mut group = criterion.benchmark_group("split");
    group.throughput(Throughput::BytesDecimal(block.len() as u64));
    for (name, seed) in [("plain", None), ("encrypted", Some([1; 32]))] {
        let mut splitter = Splitter::new(Level::Medium, seed);
        group.bench_function(name, |bencher| bencher.iter(|| splitter.write(&block).unwrap()));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).nresamples(2000).warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(500));
    targets = bmt, encode, decode, split
}
criterion_main!(benches);
