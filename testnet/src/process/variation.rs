//! Nodes that run another program than the rest, or have more flags.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::TestnetError;
use super::launch::NodeToStart;

/// Changes how some nodes are started, from now on.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Variation {
    /// Which nodes. With no range, all that are being started.
    pub nodes: Vec<RangeInclusive<usize>>,
    /// Another `skep` executable.
    pub program: Option<PathBuf>,
    /// More arguments of `skep start`. They replace those from earlier commands.
    pub flags: Option<Vec<String>>,
}

pub(super) fn apply(variations: &[Variation], starting: &mut [NodeToStart]) -> Result<(), TestnetError> {
    let mut named = variations.iter().flat_map(|variation| variation.nodes.iter().cloned().flatten());
    if let Some(index) = named.find(|index| starting.iter().all(|node| node.index != *index)) {
        return Err(TestnetError::NotStarted { index });
    }
    for node in starting {
        let mut flags: Option<Vec<String>> = None;
        for variation in variations.iter().filter(|variation| variation.covers(node.index)) {
            if let Some(program) = &variation.program {
                // A later command may run in another directory.
                node.overrides.program = Some(std::path::absolute(program).map_err(TestnetError::at(program))?);
            }
            if let Some(more) = &variation.flags {
                flags.get_or_insert_default().extend_from_slice(more);
            }
        }
        if let Some(flags) = flags {
            node.overrides.flags = flags;
        }
    }
    Ok(())
}

impl Variation {
    fn covers(&self, index: usize) -> bool {
        self.nodes.is_empty() || self.nodes.iter().any(|range| range.contains(&index))
    }
}
