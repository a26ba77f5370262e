//! What an operator should act on, in words.

use skep_coding::Overlay;

use super::Healer;
use crate::overlay::{KnownNode, View, own_disk, twins};

/// The rest are in the list of peers.
const MEMBERS_NAMED: usize = 5;

/// This node's own troubles come first.
pub(crate) fn warnings(healer: &Healer, view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    warnings.extend(twins::own(&healer.membership).map(|twin| twin.to_string()));
    warnings.extend(own_disk::trouble(&healer.membership).map(|trouble| trouble.to_string()));
    warnings.extend(isolation(view).filter(|_| healer.membership.is_ready()));
    let others = view.nodes.iter().filter(|node| node.channel().is_some());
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

fn about_member(node: &KnownNode) -> Option<String> {
    let name = |overlay: Overlay| format!("{:.8}", overlay.to_string());
    if node.has_twin {
        return Some(format!("two running nodes have the identity of member {}; stop one", name(node.overlay)));
    }
    let ailment = node.condition.ailment?;
    Some(format!("the disk of member {} {ailment}; see `skep status` there", name(node.overlay)))
}
