//! What a whole file's tree adds up to.

use std::collections::BTreeMap;

use skep_coding::{Level, MAX_PAYLOAD_BYTES};

use super::more_than;

/// How many groups of each number of data chunks the tree over `size` bytes has.
pub(super) fn groups(size: u64, level: Level, encrypted: bool) -> BTreeMap<usize, u64> {
    let most = level.max_data(encrypted) as u64;
    let mut groups = BTreeMap::new();
    let mut nodes = size.div_ceil(MAX_PAYLOAD_BYTES as u64);
    while nodes > 1 {
        // A lone last node gets no group, and moves up as it is.
        let full_and_last = [(most, nodes / most), (nodes % most, 1)];
        for (data, count) in full_and_last.into_iter().filter(|(data, count)| *data > 1 && *count > 0) {
            *groups.entry(data as usize).or_default() += count;
        }
        nodes = nodes.div_ceil(most);
    }
    groups
}

/// The chance that a file can be read when each of its distinct chunks is lost by itself with the chance `loss`.
pub fn read_chance(size: u64, level: Level, encrypted: bool, loss: f64) -> f64 {
    libm::exp(ln_read_chance(size, level, encrypted, loss))
}

/// As a logarithm, which keeps a chance of failure that is too small to subtract from 1.
pub(super) fn ln_read_chance(size: u64, level: Level, encrypted: bool, loss: f64) -> f64 {
    let ln_survival = |(data, count): (usize, u64)| {
        let parities = level.parities(data, encrypted);
        count as f64 * libm::log1p(-more_than(parities as u64, (data + parities) as u64, loss))
    };
    let root = libm::log1p(-libm::pow(loss, 1.0 + level.replicas() as f64));
    root + groups(size, level, encrypted).into_iter().map(ln_survival).sum::<f64>()
}

/// Even an empty file has one.
pub(super) fn leaves(size: u64) -> u64 {
    size.div_ceil(MAX_PAYLOAD_BYTES as u64).max(1)
}

/// Leaves, parents, parities and the root's replicas.
pub(super) fn chunks(size: u64, level: Level, encrypted: bool) -> u64 {
    let added = |(data, count): (usize, u64)| count * (1 + level.parities(data, encrypted) as u64);
    leaves(size) + groups(size, level, encrypted).into_iter().map(added).sum::<u64>() + level.replicas() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gibibyte_is_read_at_least_as_often_as_the_paper_says() {
        let paper = (1.0 - crate::plan::ALPHA).powi((1 << 30) / (1 << 19));
        assert_eq!(format!("{paper:.3}"), "0.998");
        for (level, loss) in [(Level::Medium, 0.01), (Level::Strong, 0.05), (Level::Insane, 0.1)] {
            let exact = read_chance(1 << 30, level, false, loss);
            assert!((0.9975..0.9999).contains(&exact), "{level} {exact}");
        }
    }

    #[test]
    fn a_lone_last_leaf_has_no_group_of_its_own() {
        assert_eq!(chunks(120 * 4096, Level::Medium, false), 120 + (1 + 9) + (1 + 3) + 2);
        assert_eq!(chunks(0, Level::None, false), 1);
    }
}
