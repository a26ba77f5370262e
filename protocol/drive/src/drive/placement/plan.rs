//! How many combinations of a generation each device should keep, and whether a set of them survives losses.
//!
//! Every device works the same plan out of the same settings, so none has to tell another what to store.

use skep_coding::PublicKey;
use skep_coding::linear::{self, Rank};

use crate::drive::content::{Hash, PIECES};

/// The coefficients of a device's rows of a generation.
pub fn coefficients(device: &PublicKey, generation: &Hash, rows: std::ops::Range<usize>) -> Vec<u8> {
    linear::coefficients(&Hash::of(&[b"skep-drive-", &device.compressed()[..], &generation.0].concat()).0, PIECES, rows)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub key: PublicKey,
    pub capacity_bytes: u64,
    /// Its rows, if they are set by hand.
    pub fixed: Option<usize>,
}

/// [`PIECES`] rows stand for the whole generation, kept as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub members: Vec<Member>,
    /// Of each member, before any are added for dependent rows.
    pub rows: Vec<usize>,
    /// As asked, or as near to that as these devices and their fixed shares allow.
    pub tolerance: usize,
}

/// What is left by count when the `lost` devices that have the most are gone.
fn left_after(rows: &[usize], lost: usize) -> usize {
    let mut rows = rows.to_vec();
    rows.sort_unstable();
    rows.iter().rev().skip(lost).sum()
}

impl Plan {
    pub fn new(mut members: Vec<Member>, tolerate: usize) -> Plan {
        // Rows that no decoding could ever use are not what anyone meant.
        if members.iter().map(|member| member.fixed.unwrap_or(PIECES)).sum::<usize>() < PIECES {
            members.iter_mut().for_each(|member| member.fixed = None);
        }
        let most: Vec<usize> = members.iter().map(|member| member.fixed.unwrap_or(PIECES)).collect();
        let tolerance = (0..=tolerate).rev().find(|lost| left_after(&most, *lost) >= PIECES).unwrap_or(0);
        let mut rows: Vec<usize> = members.iter().map(|member| member.fixed.unwrap_or(0)).collect();
        // Sainte-Laguë's method, under which nearly equal disks get equal shares.
        let claim = |place: usize, rows: &[usize]| {
            u128::from(members[place].capacity_bytes.max(1)) * 1024 / (2 * rows[place] as u128 + 1)
        };
        while left_after(&rows, tolerance) < PIECES
            && let Some(place) =
                (0..rows.len()).filter(|place| rows[*place] < most[*place]).max_by_key(|place| claim(*place, &rows))
        {
            rows[place] += 1;
        }
        // What the largest have beyond the next is lost with them, and so adds nothing.
        let useful = left_after(&rows, tolerance) - left_after(&rows, tolerance + 1);
        for (rows, _) in rows.iter_mut().zip(&members).filter(|(_, member)| member.fixed.is_none()) {
            *rows = useful.min(*rows);
        }
        Plan { members, rows, tolerance }
    }

    pub fn place_of(&self, key: &PublicKey) -> Option<usize> {
        self.members.iter().position(|member| member.key == *key)
    }

    /// Each member's rows of one generation: the plan's, and more wherever those would turn out to be dependent.
    pub fn rows_of(&self, generation: &Hash) -> Vec<usize> {
        let mut rows = self.rows.clone();
        loop {
            let shares: Vec<_> = self.members.iter().zip(&rows).map(|(member, rows)| (member.key, *rows)).collect();
            let Some(lost) = Matrices::new(generation, &shares).fatal_loss(self.tolerance) else { return rows };
            let survivors = (0..rows.len()).filter(|place| !lost.contains(place));
            let turn = |place: usize| (place + usize::from(generation.0[0])) % rows.len();
            // A share that was set by hand, or to nothing, is the last to grow. Equal ones take turns by the hash.
            let reluctance = |at: &usize| (self.members[*at].fixed.is_some(), rows[*at] == 0, rows[*at], turn(*at));
            let Some(place) = survivors.min_by_key(reluctance) else { return rows };
            rows[place] += 1;
        }
    }
}

/// The coefficients of each device's rows of one generation. `None` for a device that has it whole.
struct Matrices(Vec<Option<Vec<u8>>>);

impl Matrices {
    /// From each device's number of rows.
    fn new(generation: &Hash, shares: &[(PublicKey, usize)]) -> Matrices {
        let matrix =
            |(key, rows): &(PublicKey, usize)| (*rows < PIECES).then(|| coefficients(key, generation, 0..*rows));
        Matrices(shares.iter().map(matrix).collect())
    }

    /// Some `count` devices, by their places, without which the rest cannot decode.
    fn fatal_loss(&self, count: usize) -> Option<Vec<usize>> {
        let mut lost = Vec::new();
        self.can_fail(0, &Rank::new(PIECES), count, &mut lost).then_some(lost)
    }

    /// Decides for each device from `place` on whether it is lost. `rank` is that of the survivors so far.
    fn can_fail(&self, place: usize, rank: &Rank, losses_left: usize, lost: &mut Vec<usize>) -> bool {
        let Some(share) = self.0.get(place).filter(|_| rank.missing() > 0) else { return rank.missing() > 0 };
        if losses_left > 0 {
            lost.push(place);
            if self.can_fail(place + 1, rank, losses_left - 1, lost) {
                return true;
            }
            lost.pop();
        }
        share.as_ref().is_some_and(|rows| {
            let mut rank = rank.clone();
            rows.chunks(PIECES).for_each(|row| _ = rank.add(row));
            self.can_fail(place + 1, &rank, losses_left, lost)
        })
    }
}

/// How many of these devices may be lost, up to `most`. `None` if even all of them cannot decode.
pub fn survives(generation: &Hash, shares: &[(PublicKey, usize)], most: usize) -> Option<usize> {
    let rows: Vec<usize> = shares.iter().map(|(_, rows)| *rows).collect();
    let by_count = (0..=most).rev().find(|lost| left_after(&rows, *lost) >= PIECES)?;
    let matrices = Matrices::new(generation, shares);
    (0..=by_count).rev().find(|lost| matrices.fatal_loss(*lost).is_none())
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::*;

    fn plan(devices: &[(u64, Option<usize>)], tolerate: usize) -> Plan {
        let member = |(seed, (capacity_bytes, fixed)): (u8, &(u64, Option<usize>))| Member {
            key: SecretKey::from_bytes(&[seed; 32]).unwrap().public(),
            capacity_bytes: *capacity_bytes,
            fixed: *fixed,
        };
        Plan::new((1..).zip(devices).map(member).collect(), tolerate)
    }

    fn rows(capacities: &[u64], tolerate: usize) -> Vec<usize> {
        plan(&capacities.iter().map(|capacity| (*capacity, None)).collect::<Vec<_>>(), tolerate).rows
    }

    #[test]
    fn shares_follow_capacity_as_far_as_that_helps() {
        assert_eq!(rows(&[100], 1), [24]);
        assert_eq!(rows(&[100, 1], 1), [24, 24]);
        assert_eq!(rows(&[100, 104, 97, 150], 1), [8, 8, 8, 8]);
        assert_eq!(rows(&[100; 4], 2), [12; 4]);
        assert_eq!(rows(&[100, 300], 0), [6, 18]);
        assert_eq!(rows(&[300, 300, 100], 1), [18, 18, 6]);
        assert_eq!(rows(&[1000, 1000, 1], 1), [24, 24, 0]);
    }

    #[test]
    fn shares_set_by_hand_stand_even_where_they_survive_nothing() {
        let papers = plan(&[(1, Some(16)), (1, Some(16))], 1);
        assert_eq!((papers.rows, papers.tolerance), (vec![16, 16], 0));
        let phone = plan(&[(1, Some(0)), (1, None), (1, None), (1, None)], 1);
        assert_eq!((phone.rows, phone.tolerance), (vec![0, 12, 12, 12], 1));
        assert_eq!(plan(&[(1, Some(2)), (1, Some(2))], 1).rows, [24, 24]);
    }

    #[test]
    fn dependent_rows_are_found_and_made_up_for() {
        let plan = plan(&[(1, None); 4], 1);
        let shares = |rows: &[usize]| {
            plan.members.iter().zip(rows).map(|(member, rows)| (member.key, *rows)).collect::<Vec<_>>()
        };
        let mut topped_up = 0;
        for generation in (0..1000u32).map(|number| Hash::of(&number.to_be_bytes())) {
            let rows = plan.rows_of(&generation);
            assert_eq!(survives(&generation, &shares(&rows), 3), Some(1));
            assert_eq!(survives(&generation, &shares(&plan.rows), 3) == Some(0), rows != plan.rows);
            topped_up += usize::from(rows != plan.rows);
        }
        // Each of four triples is singular once in 255.
        assert!((6..=30).contains(&topped_up), "{topped_up}");
    }
}
