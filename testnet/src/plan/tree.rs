//! What a whole file's tree adds up to.

use std::collections::BTreeMap;

use skep_coding::{Level, MAX_PAYLOAD_BYTES};

use super::more_than;

/// How many groups of each number of data chunks the tree over `size` bytes has.
pub(super) fn groups(size: u64, level: Level, encrypted: bool) -> BTreeMap<usize, u64> {
    let (most, mut groups) = (level.max_data(encrypted) as u64, BTreeMap::new());
    let mut nodes = size.div_ceil(MAX_PAYLOAD_BYTES as u64);
    while nodes > 1 {
        // A lone last node gets no group, and moves up as it is.
        for (data, count) in
            [(most, nodes / most), (nodes % most, 1)].into_iter().filter(|(data, n)| *data > 1 && *n > 0)
        {
            *groups.entry(data as usize).or_default() += count;
        }
        nodes = nodes.div_ceil(most);
    }
    groups
}

/// The chance that a file can be read when each of its distinct chunks is lost by itself with the chance `loss`.
pub fn read_chance(size: u64, level: Level, encrypted: bool, loss: f64) -> f64 {
    let ln_survival = |(data, count): (usize, u64)| {
        let parities = level.parities(data, encrypted);
        count as f64 * libm::log1p(-more_than(parities as u64, (data + parities) as u64, loss))
    };
    let root = 1.0 - libm::pow(loss, 1.0 + level.replicas() as f64);
    root * libm::exp(groups(size, level, encrypted).into_iter().map(ln_survival).sum())
}
