//! The keys that an event takes, which depend on its fault.

use super::spec::Event;
use crate::fault::Fault;

/// The ways of saying which nodes.
const NODE_SELECTORS: [&str; 5] = ["count", "share", "nodes", "prefix", "root_bits"];

struct Keys {
    picks_nodes: bool,
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

impl Keys {
    fn of(fault: Fault) -> Keys {
        let (picks_nodes, required, optional): (_, &[_], &[_]) = match fault {
            Fault::Crash | Fault::Leave | Fault::Restart | Fault::Wipe | Fault::Partition => (true, &[], &[]),
            Fault::Vanish | Fault::Reappear | Fault::Withhold | Fault::Lie => (true, &[], &[]),
            Fault::PowerCut | Fault::FsyncFails | Fault::DiskFull => (true, &[], &[]),
            Fault::ReadOnly | Fault::DiskHangs => (true, &[], &[]),
            Fault::BadSector => (true, &[], &["sectors", "part"]),
            Fault::RollBack => (true, &[], &["to"]),
            Fault::ClockJump => (true, &["by"], &[]),
            Fault::Join => (false, &["count"], &[]),
            Fault::Churn => (false, &["session", "until"], &["shape", "downtime"]),
            Fault::Heal | Fault::LoseRoots | Fault::PowerCutOfAll => (false, &[], &[]),
            Fault::LoseChunks | Fault::Rot | Fault::RoutingGaps => (false, &["rate"], &[]),
            Fault::Congest => (true, &["bandwidth"], &[]),
            Fault::Slow => (true, &["delay"], &[]),
            Fault::HeavyTail => (false, &["delay", "shape"], &[]),
        };
        Keys { picks_nodes, required, optional }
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
        let fault = self.fault;
        let keys = Keys::of(self.fault);
        let selectors = if keys.picks_nodes { &NODE_SELECTORS[..] } else { &[] };
        let allowed = [selectors, keys.required, keys.optional].concat();
        if let Some(key) = given.iter().find(|key| !allowed.contains(key)) {
            let names = [&["at"], &allowed[..]].concat().join(", ");
            return Err(format!("the fault `{fault}` takes no `{key}`; its keys are {names}"));
        } else if let Some(key) = keys.required.iter().find(|key| !given.contains(key)) {
            return Err(format!("the fault `{fault}` needs `{key}`"));
        } else if keys.picks_nodes && given.iter().filter(|key| NODE_SELECTORS.contains(key)).count() != 1 {
            let names = NODE_SELECTORS.join(", ");
            return Err(format!("the fault `{fault}` needs exactly one of {names} to pick its nodes"));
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
