//! What the kernels' tests share.

use proptest::test_runner::{Config, RngSeed};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub fn seeded() -> Config {
    Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Names the back ends that this processor cannot run.
pub fn on_hardware(kernel: &str, all: &[&str], present: Vec<&str>) {
    for name in all.iter().filter(|name| !present.contains(name)) {
        skep_testing::skip_on_this_processor(&format!(
            "it lacks the {name} {kernel} back end; software lanes stand in"
        ));
    }
}
