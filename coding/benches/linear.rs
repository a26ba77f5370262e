//! The linear code, beside ISA-L with the feature `bench-isal`. docs/linear-code.md has the command and the figures.

use std::hint::black_box;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use skep_coding::kernels;
use skep_coding::linear::{Decoder, Row, SIFT_EFFORT, coefficients, encode, sift};

#[path = "../tests/coded/mod.rs"]
mod coded;
use coded::{LIES, Lie, noise, plain_rows, rows_of, sources};

const PIECES: usize = 100;
const DATA_BYTES: usize = 1_000_000;
const ROUNDS: usize = 500;

type Contender<'a> = (&'a str, &'a dyn Fn() -> Vec<u8>);

/// Prints the best time of each. They take turns, so that a busy machine treats them alike.
fn race(work: &str, bytes: usize, contenders: &[Contender]) {
    let (_, first) = contenders[0];
    let expected = first();
    assert!(contenders.iter().all(|(_, run)| run() == expected), "{work}: the results differ");
    let mut best = vec![Duration::MAX; contenders.len()];
    for _ in 0..ROUNDS {
        for ((_, run), best) in contenders.iter().zip(&mut best) {
            let start = Instant::now();
            black_box(run());
            *best = start.elapsed().min(*best);
        }
    }
    for ((name, _), time) in contenders.iter().zip(&best) {
        let micros = time.as_secs_f64() * 1e6;
        let ratio = time.div_duration_f64(best[0]);
        println!("{work:28} {name:20} {micros:8.1} µs {:7.1} Gbit/s {ratio:5.2}×", bytes as f64 * 8e-3 / micros);
    }
}

fn decode(rows: &[Row]) -> Vec<u8> {
    let mut decoder = Decoder::new(rows.len(), rows[0].fragment.len());
    for row in rows {
        decoder.add(row.clone()).unwrap();
    }
    decoder.finish().unwrap()
}

/// The wrappers only check lengths and collect pointers.
#[cfg(feature = "bench-isal")]
mod isal {
    pub fn tables(matrix: &[u8]) -> Vec<u8> {
        isa_l::ec_init_tables_owned(super::PIECES, matrix.len() / super::PIECES, matrix)
    }

    pub fn multiply(tables: &[u8], inputs: &[&[u8]]) -> Vec<u8> {
        let length = inputs[0].len();
        let rows = tables.len() / 32 / inputs.len();
        let mut outputs = vec![0; rows * length];
        isa_l::ec_encode_data(
            length,
            inputs.len(),
            rows,
            tables,
            inputs,
            outputs.chunks_mut(length).collect::<Vec<_>>(),
        );
        outputs
    }

    pub fn decoding_tables(rows: &[super::Row]) -> Vec<u8> {
        let matrix = rows.iter().map(|row| &row.coefficients[..]).collect::<Vec<_>>().concat();
        tables(&isa_l::gf_invert_matrix(matrix).unwrap())
    }
}

fn coding(data: &[u8]) {
    for count in [5, 20] {
        let matrix = coefficients(&[1; 32], PIECES, 0..count);
        #[cfg(feature = "bench-isal")]
        let pieces: Vec<_> = data.chunks(DATA_BYTES / PIECES).collect();
        #[cfg(feature = "bench-isal")]
        let tables = isal::tables(&matrix);
        let contenders: &[Contender] = &[
            ("skep", &|| encode(data, PIECES, &matrix)),
            #[cfg(feature = "bench-isal")]
            ("isa-l", &|| isal::multiply(&isal::tables(&matrix), &pieces)),
            #[cfg(feature = "bench-isal")]
            ("isa-l, product only", &|| isal::multiply(&tables, &pieces)),
        ];
        race(&format!("encode, r = {count}"), DATA_BYTES, contenders);
    }
    let rows = rows_of(data, PIECES, 1, PIECES);
    assert!(decode(&rows) == data);
    #[cfg(feature = "bench-isal")]
    let fragments: Vec<_> = rows.iter().map(|row| &row.fragment[..]).collect();
    #[cfg(feature = "bench-isal")]
    let tables = isal::decoding_tables(&rows);
    let contenders: &[Contender] = &[
        ("skep", &|| decode(&rows)),
        #[cfg(feature = "bench-isal")]
        ("isa-l", &|| isal::multiply(&isal::decoding_tables(&rows), &fragments)),
        #[cfg(feature = "bench-isal")]
        ("isa-l, product only", &|| isal::multiply(&tables, &fragments)),
    ];
    race("decode", DATA_BYTES, contenders);
}

fn datagrams() {
    let data = noise(2, 128 * 1200);
    for lost in [0, 13, 128] {
        let rows = [&plain_rows(&data, 128)[lost..], &rows_of(&data, 128, 1, lost)].concat();
        assert!(decode(&rows) == data);
        race(&format!("128 × 1,200 bytes, {lost} coded"), data.len(), &[("skep", &|| decode(&rows))]);
    }
}

/// This thread's processor time where Linux tells it, and otherwise the time since `origin`.
fn clock(origin: Instant) -> Duration {
    let statistics = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let nanos = statistics.split(' ').next().and_then(|nanos| nanos.parse().ok());
    nanos.map_or_else(|| origin.elapsed(), Duration::from_nanos)
}

/// The search's length is a matter of chance, so this prints the median and the worst of a few seeds.
fn sifting(data: &[u8]) {
    let hash = Sha256::digest(data);
    let origin = Instant::now();
    let time = |name: String, sources: &[Vec<Row>], seeds: u8| {
        let run = |seed| {
            let start = clock(origin);
            let accept = |data: &[u8]| Sha256::digest(data) == hash;
            let found = sift(PIECES, DATA_BYTES / PIECES, sources, [seed; 32], SIFT_EFFORT, accept).is_some();
            (clock(origin) - start, found)
        };
        let mut runs: Vec<_> = (0..seeds).map(run).collect();
        runs.sort();
        let (median, _) = runs[runs.len() / 2];
        let (worst, _) = runs[runs.len() - 1];
        let found = runs.iter().filter(|(_, found)| *found).count();
        println!("sift, {name:28} median {median:8.1?}, worst {worst:8.1?}, found {found} of {seeds}");
    };
    for lie in LIES {
        for (count, liars) in [(25, 1), (25, 2), (25, 3), (25, 4), (100, 10), (22, 2)] {
            time(format!("{liars} of {count}, {lie:?}"), &sources(data, count, liars, lie), 9);
        }
    }
    time("6 of 25, Garbage".into(), &sources(data, 25, 6, Lie::Garbage), 1);
}

fn main() {
    println!("field kernel: {}", kernels().unwrap().field);
    let data = noise(1, DATA_BYTES);
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    if filter.as_deref() != Some("sift") {
        coding(&data);
        datagrams();
    }
    if filter.as_deref() != Some("code") {
        sifting(&data);
    }
}
