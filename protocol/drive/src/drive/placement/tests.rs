//! When a device takes a share, and when it may drop one.

use skep_coding::SecretKey;

use super::decide::Verdict::{Grow, Settled, Shrink, Waiting};
use super::*;

fn rows(rows: usize) -> Holding {
    Holding { rows, is_whole: false }
}

fn whole_and(rows: usize) -> Holding {
    Holding { rows, is_whole: true }
}

fn plan(devices: usize) -> Plan {
    let key = |seed| SecretKey::from_bytes(&[seed; 32]).unwrap().public();
    Plan::new((1..).take(devices).map(|seed| Member { key: key(seed), capacity_bytes: 1, fixed: None }).collect(), 1)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum When {
    AllIsWell,
    /// The last device has no link.
    OneIsAway,
    /// For so long that the others stand in for it.
    OneIsLongAway,
    KeptHere,
    FullHere,
}

/// For the first of some equal devices that must survive the loss of one.
fn verdict(holdings: &[Holding], when: When) -> Verdict {
    let hash = Hash::of(b"content");
    let all = plan(holdings.len());
    let without_last = plan(holdings.len() - 1);
    assert_eq!(all.rows_of(&hash), all.rows, "the table assumes rows that are independent");
    let is_away = matches!(when, When::OneIsAway | When::OneIsLongAway);
    let holder = |(place, holding): (usize, &Holding)| Holder {
        key: all.members[place].key,
        planned: Holding::planned(all.rows[place]),
        holding: *holding,
        is_linked: !is_away || place + 1 < holdings.len(),
    };
    let situation = Situation {
        hash,
        holders: holdings.iter().enumerate().map(holder).collect(),
        tolerance: all.tolerance,
        is_kept: when == When::KeptHere,
        is_full: when == When::FullHere,
        stopgap: (when == When::OneIsLongAway).then_some(&without_last),
    };
    situation.verdict(&all.members[0].key)
}

#[test]
fn a_device_grows_first_and_shrinks_only_when_the_linked_ones_have_enough() {
    let check =
        |holdings: &[Holding], when, expected| assert_eq!(verdict(holdings, when), expected, "{holdings:?} {when:?}");
    // Two devices each keep it whole, three keep 12 rows, and four keep 8.
    check(&[rows(0), whole_and(0)], When::AllIsWell, Grow(whole_and(0)));
    check(&[whole_and(0), whole_and(0)], When::AllIsWell, Settled);
    check(&[rows(0), whole_and(0), rows(0)], When::AllIsWell, Grow(rows(12)));
    check(&[rows(12), rows(12), rows(0)], When::AllIsWell, Waiting);
    check(&[rows(12), rows(12), rows(12)], When::AllIsWell, Settled);

    // The writer's whole copy goes last.
    check(&[whole_and(0), rows(0), rows(0)], When::AllIsWell, Grow(whole_and(12)));
    check(&[whole_and(12), rows(12), rows(0)], When::AllIsWell, Waiting);
    check(&[whole_and(12), whole_and(12), rows(0)], When::AllIsWell, Waiting);
    check(&[whole_and(12), rows(12), rows(12)], When::OneIsAway, Waiting);
    check(&[whole_and(12), rows(12), rows(12)], When::AllIsWell, Shrink(rows(12)));

    // A fourth device has joined.
    check(&[rows(12), rows(12), rows(12), rows(0)], When::AllIsWell, Waiting);
    check(&[rows(12), rows(12), rows(12), rows(8)], When::AllIsWell, Shrink(rows(8)));

    // Others stand in only for what is not safe without that.
    check(&[rows(12), rows(12), rows(0)], When::OneIsAway, Waiting);
    check(&[rows(12), rows(12), rows(0)], When::OneIsLongAway, Grow(whole_and(12)));
    check(&[rows(12), rows(12), rows(12)], When::OneIsLongAway, Settled);
    check(&[rows(8), rows(8), rows(8), rows(0)], When::OneIsLongAway, Grow(rows(12)));

    check(&[rows(12), rows(12), rows(12)], When::KeptHere, Grow(whole_and(12)));
    check(&[whole_and(12), rows(12), rows(12)], When::KeptHere, Settled);

    // A full device gives up its whole copy before it has its share, if the others are safe without it.
    check(&[whole_and(0), rows(13), rows(13), rows(13)], When::AllIsWell, Grow(whole_and(8)));
    check(&[whole_and(0), rows(13), rows(13), rows(13)], When::FullHere, Shrink(rows(0)));
    check(&[whole_and(0), rows(8), rows(8), rows(8)], When::FullHere, Grow(whole_and(8)));
}
