//! Whom to ask for one chunk, and what their answers add up to.
//!
//! A node that knows the holders asks the best one, then the others, and then, if any of them cannot vouch for its
//! answer, the nodes that may be standing in. Any other node passes the request to a nearer peer, and takes no single
//! peer's word that the chunk cannot be had.

use skep_coding::{Address, Overlay};
use skep_proto::limits::HOPS;

use super::Miss;
use crate::overlay::{KnownNode, View};

/// The routes that a reader tries before it gives up.
const READERS_ROUTES: usize = 8;
/// The routes that a relay tries if they fail. Each has tried its own.
const RELAYS_ROUTES: usize = 3;
/// A request with no more hops left than this doubts an earlier answer, and each relay passes it on by two routes at
/// once. Otherwise a reader's routes would mostly meet again at the relay that gave that answer.
const DOUBTING_HOPS: u32 = HOPS / 2;

/// What a search may spend.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub hops_left: u32,
    /// It is one of many, so bytes matter more than round trips.
    pub is_bulk: bool,
}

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
    /// With no hops left, the request is for their own stores.
    Ask {
        whom: Vec<KnownNode>,
        hops_left: u32,
        doubtful: bool,
    },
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

    pub fn step(&self, view: &View, address: &Address, allowance: Allowance) -> Step {
        if self.has(Answer::Pending) {
            return Step::Wait;
        }
        let here = || Step::Ask { whom: vec![view.here().clone()], hops_left: 0, doubtful: false };
        if self.is_local && self.questions.is_empty() {
            return here();
        }
        let relays =
            self.questions.iter().any(|question| question.relayed) || (allowance.hops_left > 0 && view.relays(address));
        match if relays { self.relay(view, address, allowance) } else { self.probe(view, address, allowance) } {
            // A pin or a deferred upload is here wherever its share is.
            Step::GiveUp(_) if self.answer_of(&view.own).is_none() => here(),
            Step::GiveUp(_) if self.answer_of(&view.own) == Some(Answer::Late) && !view.here().is_ailing() => {
                Step::Wait
            }
            step => step,
        }
    }

    fn relay(&self, view: &View, address: &Address, allowance: Allowance) -> Step {
        let relayed = || self.questions.iter().filter(|question| question.relayed);
        let count = |answer| relayed().filter(|question| question.answer == answer).count();
        let tried = relayed().count();
        let absent = count(Answer::Absent);
        let unsure = count(Answer::Unsure);
        let denials = absent + unsure;
        let is_reader = allowance.hops_left == HOPS;
        let more = match allowance.hops_left {
            // If the first was wrong, all the rest would send the chunk.
            HOPS if denials > usize::from(allowance.is_bulk) => READERS_ROUTES.saturating_sub(tried),
            HOPS => usize::from(tried < READERS_ROUTES),
            ..=DOUBTING_HOPS if tried == 0 => 2,
            _ => usize::from(tried < RELAYS_ROUTES && denials == 0),
        };
        let mut whom: Vec<KnownNode> = Vec::new();
        while whom.len() < more {
            let is_asked = |it: &Overlay| self.answer_of(it).is_some() || whom.iter().any(|node| node.overlay == *it);
            let Some(relay) = view.nearer(address, is_asked) else { break };
            whom.push(relay.clone());
        }
        if !whom.is_empty() {
            let doubtful = denials > 0 || whom.iter().all(KnownNode::is_suspect);
            let hops_left = if is_reader && denials > 0 { DOUBTING_HOPS } else { allowance.hops_left };
            Step::Ask { whom, hops_left, doubtful }
        } else if self.has(Answer::Late) && absent <= usize::from(is_reader) {
            Step::Wait
        } else {
            Step::GiveUp(if absent > unsure { Miss::Absent } else { Miss::Unreachable })
        }
    }

    fn probe(&self, view: &View, address: &Address, allowance: Allowance) -> Step {
        let around = view.around(address);
        let holders = &around[..view.copies.min(around.len())];
        let unasked = |among: &[&KnownNode]| -> Vec<KnownNode> {
            let open = among.iter().filter(|node| !node.is_away() && self.answer_of(&node.overlay).is_none());
            open.map(|node| (*node).clone()).collect()
        };

        let mut whom = unasked(holders);
        let is_laggard = |node: &KnownNode| node.channel().is_some_and(|channel| channel.is_laggard());
        let rank = |node: &&KnownNode| (node.is_suspect(), is_laggard(node), node.full, node.overlay != view.own);
        if (self.questions.is_empty() || allowance.is_bulk)
            && let Some(best) = whom.iter().min_by_key(rank)
        {
            whom = vec![best.clone()];
        }
        if !whom.is_empty() {
            let doubtful = whom.iter().all(KnownNode::is_suspect);
            return Step::Ask { whom, hops_left: 0, doubtful };
        }

        let said = |node: &&KnownNode, answer| self.answer_of(&node.overlay) == Some(answer);
        if !holders.iter().all(|node| said(node, Answer::Absent)) {
            let whom = unasked(&around);
            if !whom.is_empty() {
                return Step::Ask { whom, hops_left: 0, doubtful: true };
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
