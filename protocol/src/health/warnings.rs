//! What an operator should act on, in words.

use skep_coding::Overlay;

use crate::context::Cx;
use crate::disk;
use crate::overlay::{Resident, View, twins};

/// The rest are in the list of peers.
const MEMBERS_NAMED: usize = 5;

/// This node's own troubles come first.
pub(crate) fn warnings(cx: &Cx, view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    warnings.extend(twins::own(cx).map(|twin| twin.to_string()));
    warnings.extend(disk::trouble(cx).map(|trouble| trouble.to_string()));
    warnings.extend(isolation(view).filter(|_| cx.membership.is_ready()));
    let others = view.residents.iter().filter(|node| node.line().is_some());
    warnings.extend(others.filter_map(about_member).take(MEMBERS_NAMED));
    warnings
}

fn isolation(view: &View) -> Option<String> {
    let next = "check the network, start the members that `skep peers` shows as down, or `skep forget` dead ones";
    let reachable = view.reachable_members();
    let needed = view.required_copies();
    if view.is_cut_off() {
        Some(format!("this node is cut off: it can reach no other member; {next}"))
    } else {
        (reachable < needed)
            .then(|| format!("only {reachable} of the {needed} members that an upload needs can be reached; {next}"))
    }
}

fn about_member(node: &Resident) -> Option<String> {
    let name = |overlay: Overlay| format!("{:.8}", overlay.to_string());
    if node.has_twin {
        return Some(format!("two running nodes have the identity of member {}; stop one", name(node.overlay)));
    }
    let ailment = node.condition.ailment?;
    Some(format!("the disk of member {} {ailment}; see `skep status` there", name(node.overlay)))
}
