//! Whom to ask for one chunk, and what their answers add up to.
//!
//! A node that knows the holders asks the best one, then the others, and then, if any of them cannot vouch for its
//! answer, the nodes that may be standing in. Any other node passes the request to a nearer peer.

use skep_coding::{Address, Overlay};

use super::Miss;
use crate::overlay::{Resident, View};

/// Relays tried before giving up. Each has already tried its own.
const RELAYS: usize = 3;

/// What came of asking one node, short of the chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Pending,
    /// Overdue, so that others are asked meanwhile.
    Late,
    Absent,
    Unsure,
    Failed,
}

pub(super) struct Question {
    pub whom: Overlay,
    pub relayed: bool,
    pub answer: Answer,
    /// The request that carries it.
    pub ask: u64,
}

pub(super) enum Step {
    Ask { whom: Vec<Resident>, relayed: bool, doubtful: bool },
    Wait,
    GiveUp(Miss),
}

#[derive(Default)]
pub(super) struct Search {
    pub questions: Vec<Question>,
    /// The chunk is known to be in this node's store.
    pub is_local: bool,
    pub reported_slow: bool,
}

impl Search {
    fn answer_of(&self, overlay: &Overlay) -> Option<Answer> {
        self.questions.iter().find(|question| question.whom == *overlay).map(|question| question.answer)
    }

    fn has(&self, answer: Answer) -> bool {
        self.questions.iter().any(|question| question.answer == answer)
    }

    pub fn step(&self, view: &View, address: &Address, may_relay: bool) -> Step {
        if self.has(Answer::Pending) {
            return Step::Wait;
        }
        let here = || Step::Ask { whom: vec![view.here().clone()], relayed: false, doubtful: false };
        if self.is_local && self.questions.is_empty() {
            return here();
        }
        let relays = self.questions.iter().any(|question| question.relayed) || (may_relay && view.relays(address));
        match if relays { self.relay(view, address) } else { self.probe(view, address) } {
            // A pin or a deferred upload is here wherever its share is.
            Step::GiveUp(_) if self.answer_of(&view.own).is_none() => here(),
            step => step,
        }
    }

    fn relay(&self, view: &View, address: &Address) -> Step {
        let relayed = || self.questions.iter().filter(|question| question.relayed);
        if relayed().any(|question| question.answer == Answer::Absent) {
            return Step::GiveUp(Miss::Absent);
        }
        let settled = relayed().any(|question| question.answer == Answer::Unsure) || relayed().count() >= RELAYS;
        match view.nearer(address, |overlay| self.answer_of(overlay).is_some()).filter(|_| !settled) {
            Some(relay) => Step::Ask { whom: vec![relay.clone()], relayed: true, doubtful: relay.is_suspect() },
            None if self.has(Answer::Late) => Step::Wait,
            None => Step::GiveUp(Miss::Unreachable),
        }
    }

    fn probe(&self, view: &View, address: &Address) -> Step {
        let around = view.around(address);
        let holders = &around[..view.copies.min(around.len())];
        let unasked = |among: &[&Resident]| -> Vec<Resident> {
            let open = among.iter().filter(|node| !node.is_away() && self.answer_of(&node.overlay).is_none());
            open.map(|node| (*node).clone()).collect()
        };

        let mut whom = unasked(holders);
        if self.questions.is_empty()
            && let Some(best) = whom.iter().min_by_key(|node| (node.is_suspect(), node.full, node.overlay != view.own))
        {
            whom = vec![best.clone()];
        }
        if !whom.is_empty() {
            let doubtful = whom.iter().all(Resident::is_suspect);
            return Step::Ask { whom, relayed: false, doubtful };
        }

        let said = |node: &&Resident, answer| self.answer_of(&node.overlay) == Some(answer);
        if !holders.iter().all(|node| said(node, Answer::Absent)) {
            let whom = unasked(&around);
            if !whom.is_empty() {
                return Step::Ask { whom, relayed: false, doubtful: true };
            }
        }
        let vouched = holders.iter().any(|node| said(node, Answer::Absent));
        if self.has(Answer::Late) && !(vouched && holders.iter().filter(|node| said(node, Answer::Absent)).count() > 1)
        {
            return Step::Wait;
        }
        let all_answered = around.iter().all(|node| said(node, Answer::Absent) || said(node, Answer::Unsure));
        let knows_holders = view.covers(address) || !view.relays(address);
        let absent = (vouched || all_answered) && knows_holders && !view.is_cut_off();
        Step::GiveUp(if absent { Miss::Absent } else { Miss::Unreachable })
    }
}
