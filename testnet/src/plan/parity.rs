//! How many parities a group needs.

use serde::Serialize;

use super::{PlanError, check_loss, more_than, require};

/// The chance of failure that the paper allows a group.
pub const ALPHA: f64 = 1e-6;
/// Beyond this the logarithms of factorials lose the digits that decide an answer.
const MOST_CHUNKS: u64 = 1_000_000;
/// 0.01 cubed meets a target of 1e-6, whichever way the floats round.
const ROUNDING: f64 = 1e-12;

/// Data chunks and their parities.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Group {
    /// The paper's m.
    pub data: u64,
    /// The paper's k.
    pub parities: u64,
    /// The chance that more chunks are lost than there are parities.
    pub failure: f64,
}

impl Group {
    pub(super) fn new(data: u64, parities: u64, loss: f64) -> Group {
        Group { data, parities, failure: more_than(parities, data + parities, loss) }
    }

    /// The fewest parities with which `data` chunks fail with a chance of at most `alpha`.
    pub fn for_data(data: u64, loss: f64, alpha: f64) -> Result<Group, PlanError> {
        check(data, loss, alpha)?;
        fewest(MOST_CHUNKS - data, alpha, |parities| Group::new(data, parities, loss))
    }

    /// The same, when data and parities together are `total` chunks.
    pub fn for_total(total: u64, loss: f64, alpha: f64) -> Result<Group, PlanError> {
        check(total, loss, alpha)?;
        fewest(total - 1, alpha, |parities| Group::new(total - parities, parities, loss))
    }
}

fn check(chunks: u64, loss: f64, alpha: f64) -> Result<(), PlanError> {
    require((1..=MOST_CHUNKS).contains(&chunks), format!("a group has 1 to {MOST_CHUNKS} chunks"))?;
    require((1e-250..1.0).contains(&alpha), "alpha must be at least 1e-250 and below 1, like 1e-6")?;
    check_loss(loss)
}

/// Bisects, since another parity never makes failure likelier.
fn fewest(most: u64, alpha: f64, group: impl Fn(u64) -> Group) -> Result<Group, PlanError> {
    let is_enough = |parities| group(parities).failure <= alpha * (1.0 + ROUNDING);
    if !is_enough(most) {
        return Err(PlanError::Unreachable(group(most).data + most));
    }
    let mut low = 0;
    let mut high = most;
    while low < high {
        let middle = low.midpoint(high);
        if is_enough(middle) { high = middle } else { low = middle + 1 }
    }
    Ok(group(high))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_figures_follow_from_the_rule() {
        let parities = |data, loss| Group::for_data(data, loss, ALPHA).unwrap().parities;
        assert_eq!(Group::for_total(128, 0.1, 0.1).unwrap().parities, 17);
        assert_eq!([0.01, 0.05, 0.1, 0.5].map(|loss| parities(1, loss)), [2, 4, 5, 19]);
        assert_eq!([parities(38, 0.5), parities(39, 0.5), parities(60, 0.01), parities(5, 0.0)], [91, 92, 7, 0]);
        assert_eq!(format!("{:.3e}", Group::new(38, 90, 0.5).failure), "1.003e-6");
    }

    #[test]
    fn extreme_questions_are_refused() {
        for (data, loss, alpha) in
            [(0, 0.1, 0.1), (u64::MAX, 0.1, 0.1), (1, 1.0, 0.1), (1, f64::NAN, 0.1), (1, 0.1, 0.0)]
        {
            assert!(matches!(Group::for_data(data, loss, alpha), Err(PlanError::OutOfRange(_))));
        }
        assert_eq!(Group::for_data(1000, 0.999_999, ALPHA), Err(PlanError::Unreachable(MOST_CHUNKS)));
        assert_eq!(Group::for_total(10, 0.5, ALPHA), Err(PlanError::Unreachable(10)));
    }
}
