//! The faults that a scenario can name, and the keys that each takes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::spec::Event;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Fault {
    Crash,
    Leave,
    Join,
    Restart,
    Wipe,
    Churn,
    Partition,
    Vanish,
    Reappear,
    Heal,
    LoseChunks,
    LoseRoots,
    Rot,
    RoutingGaps,
    Congest,
    Slow,
    HeavyTail,
    Withhold,
    Lie,
    PowerCut,
    BadSector,
    FsyncFails,
    DiskFull,
    ReadOnly,
    DiskHangs,
    RollBack,
    ClockJump,
}

/// The ways of saying which nodes.
const WHOM: [&str; 5] = ["count", "share", "nodes", "prefix", "root_bits"];

struct Keys {
    picks_nodes: bool,
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

impl Fault {
    fn keys(self) -> Keys {
        let (picks_nodes, required, optional): (_, &[_], &[_]) = match self {
            Fault::Crash | Fault::Leave | Fault::Restart | Fault::Wipe | Fault::Partition => (true, &[], &[]),
            Fault::Vanish | Fault::Reappear | Fault::Withhold | Fault::Lie => (true, &[], &[]),
            Fault::PowerCut | Fault::FsyncFails | Fault::DiskFull => (true, &[], &[]),
            Fault::ReadOnly | Fault::DiskHangs => (true, &[], &[]),
            Fault::BadSector => (true, &[], &["sectors", "part"]),
            Fault::RollBack => (true, &[], &["to"]),
            Fault::ClockJump => (true, &["by"], &[]),
            Fault::Join => (false, &["count"], &[]),
            Fault::Churn => (false, &["session", "until"], &["shape", "downtime"]),
            Fault::Heal | Fault::LoseRoots => (false, &[], &[]),
            Fault::LoseChunks | Fault::Rot | Fault::RoutingGaps => (false, &["rate"], &[]),
            Fault::Congest => (true, &["bandwidth"], &[]),
            Fault::Slow => (true, &["delay"], &[]),
            Fault::HeavyTail => (false, &["delay", "shape"], &[]),
        };
        Keys { picks_nodes, required, optional }
    }

    /// Whether it needs no more than starting and stopping processes, their disks, clocks and network. A real node has no
    /// way in for any other.
    pub fn suits_processes(self) -> bool {
        let is_about_processes =
            matches!(self, Fault::Crash | Fault::Leave | Fault::Join | Fault::Restart | Fault::Wipe | Fault::Churn);
        is_about_processes
            || self.needs_lab()
            || self.needs_bad_disks()
            || matches!(self, Fault::ClockJump | Fault::Heal)
    }

    /// Whether real processes must be in a lab for it.
    pub fn needs_lab(self) -> bool {
        matches!(self, Fault::Partition | Fault::Vanish | Fault::Reappear | Fault::Congest | Fault::Slow)
    }

    /// Whether real processes must be on bad disks for it.
    pub fn needs_bad_disks(self) -> bool {
        use Fault::{BadSector, DiskFull, DiskHangs, FsyncFails, PowerCut, ReadOnly, RollBack};
        matches!(self, PowerCut | BadSector | FsyncFails | DiskFull | ReadOnly | DiskHangs | RollBack)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Event {
    /// What is wrong with the keys that it has, if anything.
    pub fn check(&self) -> Result<(), String> {
        let given = [
            ("count", self.count.is_some()),
            ("share", self.share.is_some()),
            ("nodes", self.nodes.is_some()),
            ("prefix", self.prefix.is_some()),
            ("root_bits", self.root_bits.is_some()),
            ("rate", self.rate.is_some()),
            ("session", self.session.is_some()),
            ("shape", self.shape.is_some()),
            ("downtime", self.downtime.is_some()),
            ("until", self.until.is_some()),
            ("delay", self.delay.is_some()),
            ("bandwidth", self.bandwidth.is_some()),
            ("sectors", self.sectors.is_some()),
            ("part", self.part.is_some()),
            ("to", self.to.is_some()),
            ("by", self.by.is_some()),
        ];
        let given: Vec<&str> = given.into_iter().filter_map(|(key, given)| given.then_some(key)).collect();
        let (fault, keys) = (self.fault, self.fault.keys());
        let whom = if keys.picks_nodes { &WHOM[..] } else { &[] };
        let allowed = [whom, keys.required, keys.optional].concat();
        if let Some(key) = given.iter().find(|key| !allowed.contains(key)) {
            return Err(format!(
                "the fault `{fault}` takes no `{key}`; its keys are {}",
                [&["at"], &allowed[..]].concat().join(", ")
            ));
        } else if let Some(key) = keys.required.iter().find(|key| !given.contains(key)) {
            return Err(format!("the fault `{fault}` needs `{key}`"));
        } else if keys.picks_nodes && given.iter().filter(|key| WHOM.contains(key)).count() != 1 {
            return Err(format!("the fault `{fault}` needs exactly one of {} to pick its nodes", WHOM.join(", ")));
        } else if self.shape.is_some_and(|shape| !(0.1..=100.0).contains(&shape)) {
            return Err("`shape` must be from 0.1 to 100".into());
        } else if self.session.is_some_and(|session| session.0.as_secs() == 0) {
            return Err("`session` must be at least a second".into());
        } else if self.count.is_some_and(|count| count > 100_000) {
            return Err("`count` must be at most 100000".into());
        } else if self.to.is_some_and(|to| to.0 >= self.at.0) {
            return Err("`to` is when the copy is taken, so it must be earlier than `at`".into());
        } else if fault == Fault::RollBack && self.root_bits.is_some() && self.to.is_none() {
            return Err("with `root_bits`, give `to`: before the uploads there is no root".into());
        }
        Ok(())
    }
}
