//! The paper's tables, from its rule, beside the counts that Bee and Skep use.

use serde::Serialize;
use skep_coding::Level;

use super::{ALPHA, Group, PlanError};

/// The loss that each level is sized for.
const LOSSES: [(Level, f64); 4] =
    [(Level::Medium, 0.01), (Level::Strong, 0.05), (Level::Insane, 0.1), (Level::Paranoid, 0.5)];

/// Tables 1 to 4 of "Non-local redundancy".
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Tables {
    /// Table 1.
    pub full_groups: Vec<FullGroup>,
    /// Tables 2 and 3.
    pub short_groups: Vec<ShortGroups>,
    /// Table 4.
    pub root_replicas: Vec<RootReplicas>,
}

/// The largest group that fits a parent.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FullGroup {
    /// Whose group it is.
    pub level: Level,
    /// What the level is sized for.
    pub loss: f64,
    /// If so it has the plain group's parities, and half of the slots that they leave.
    pub encrypted: bool,
    /// By the rule.
    pub rule: Group,
    /// As stored.
    pub bee: Group,
}

/// The groups that get one number of parities.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ShortGroups {
    /// Whose groups they are.
    pub level: Level,
    /// By the rule.
    pub parities: u64,
    /// The least and most data chunks.
    pub plain: (u64, u64),
    /// Both ends halved, as the paper does, so neighbouring rows may overlap.
    pub encrypted: Option<(u64, u64)>,
    /// Bee's plain groups in this range that have other parities.
    pub bee_plain: Vec<Group>,
    /// Bee's encrypted groups in this range whose parities are those of no row that covers them.
    pub bee_encrypted: Vec<Group>,
}

/// What a lone chunk needs.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RootReplicas {
    /// Whose root it is.
    pub level: Level,
    /// By the rule.
    pub rule: Group,
    /// The power of two that is stored.
    pub bee: Group,
}

impl Tables {
    /// Applies the rule to every group size of every level.
    pub fn compute() -> Result<Tables, PlanError> {
        let mut tables = Tables::default();
        let slots = Level::None.max_data(false) as u64;
        for (level, loss) in LOSSES {
            let bee = |data: u64, encrypted| Group::new(data, level.parities(data as usize, encrypted) as u64, loss);
            let sizes = 1..=level.max_data(false) as u64;
            let groups = sizes.map(|data| Group::for_data(data, loss, ALPHA)).collect::<Result<Vec<_>, _>>()?;
            let full = groups.iter().rfind(|group| group.data + group.parities <= slots);
            let full = *full.ok_or(PlanError::Unreachable(slots))?;
            let halved = Group::new((slots - full.parities) / 2, full.parities, loss);
            for (encrypted, rule) in [(false, full), (true, halved)] {
                let bee = bee(level.max_data(encrypted) as u64, encrypted);
                tables.full_groups.push(FullGroup { level, loss, encrypted, rule, bee });
            }
            let is_listed =
                |half: &Group| groups.iter().any(|g| g.data / 2 == half.data && g.parities == half.parities);
            for row in groups.chunk_by(|a, b| a.parities == b.parities) {
                let parities = row[0].parities;
                let least = row[0].data;
                let most = row[row.len() - 1].data;
                let halves = (least / 2).max(1)..=most / 2;
                tables.short_groups.push(ShortGroups {
                    level,
                    parities,
                    plain: (least, most),
                    encrypted: (!halves.is_empty()).then(|| halves.clone().into_inner()),
                    bee_plain: (least..=most).map(|data| bee(data, false)).filter(|g| g.parities != parities).collect(),
                    bee_encrypted: halves.map(|data| bee(data, true)).filter(|group| !is_listed(group)).collect(),
                });
            }
            let bee = Group::new(1, level.replicas() as u64, loss);
            tables.root_replicas.push(RootReplicas { level, rule: groups[0], bee });
        }
        Ok(tables)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bee_departs_from_the_rule_only_in_the_largest_paranoid_groups() {
        let tables = Tables::compute().unwrap();
        let shape = |group: &Group| (group.data, group.parities);
        let full: Vec<_> = tables.full_groups.iter().map(|row| shape(&row.rule)).collect();
        assert_eq!(full, [(119, 9), (59, 9), (107, 21), (53, 21), (97, 31), (48, 31), (37, 89), (19, 89)]);
        let differing = tables.short_groups.iter().flat_map(|row| row.bee_plain.iter().chain(&row.bee_encrypted));
        assert_eq!(differing.map(shape).collect::<Vec<_>>(), [(38, 89), (19, 87), (39, 89), (19, 87)]);
        assert_eq!(format!("{:.2e}", tables.full_groups[6].bee.failure), "2.46e-6");
    }
}
