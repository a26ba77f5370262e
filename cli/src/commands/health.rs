//! `skep check` and `skep repair`.

use anyhow::Result;
use serde::Serialize;
use skep_coding::Level;
use skep_protocol::{Health, LastCheck, State};

use crate::output::{self, Reported};
use crate::units::{self, count};
use crate::{Global, input};

#[derive(clap::Args)]
#[command(after_help = "Exit codes: 0 healthy, 3 degraded, 4 lost, 5 unknown because this node is cut off")]
pub struct Check {
    /// The reference that `skep put` printed
    #[arg(value_name = "REF")]
    reference: String,
    /// Download and hash every chunk, in place of believing its holders
    #[arg(long)]
    verify: bool,
}

#[derive(clap::Args)]
#[command(after_help = "The exit code is that of `skep check` afterwards")]
pub struct Repair {
    /// A file's reference, or with --replicas any chunk's address
    #[arg(value_name = "REF")]
    reference: String,
    /// First publish the chunk's dispersed replicas: medium, strong, insane or paranoid
    #[arg(long, value_name = "LEVEL")]
    replicas: Option<Level>,
}

pub async fn check(args: Check, global: &Global) -> Result<()> {
    let reference = input::reference(&args.reference)?;
    let client = global.client()?;
    let health = output::waiting("Checking", client.check(reference, args.verify)).await?;
    output::result(global.json, &health, report(&health, "Run `skep repair` with this reference."))?;
    exit_code(health.state)
}

pub async fn repair(args: Repair, global: &Global) -> Result<()> {
    #[derive(Serialize)]
    struct Outcome<'a> {
        chunks_repaired: u64,
        #[serde(flatten)]
        health: Option<&'a Health>,
    }

    let reference = input::reference(&args.reference)?;
    let client = global.client()?;
    let repaired = output::waiting("Repairing", client.repair(reference, args.replicas)).await?;
    let outcome = Outcome { chunks_repaired: repaired.chunks_repaired, health: repaired.health.as_ref() };
    let mut lines = vec![format!("Pushed {}.", count(outcome.chunks_repaired, "chunk"))];
    let remedy = "Look for nodes that are down or full with `skep peers` and `skep status`, then repair again.";
    lines.extend(outcome.health.into_iter().flat_map(|health| report(health, remedy)));
    output::result(global.json, &outcome, lines)?;
    outcome.health.map_or(Ok(()), |health| exit_code(health.state))
}

fn exit_code(state: State) -> Result<()> {
    let code = match state {
        State::Healthy => return Ok(()),
        State::Degraded => 3,
        State::Lost => 4,
        State::Unknown => 5,
    };
    Err(Reported(code).into())
}

/// A saved verdict in a few words. Good news that is out of date is not repeated.
pub fn past_verdict(check: &LastCheck) -> String {
    let verdict =
        if check.out_of_reach { "out of reach".into() } else { short_verdict(check.state, check.survives_nodes) };
    match (check.out_of_date, check.state) {
        (None, _) => verdict,
        (Some(reason), State::Healthy) => format!("out of date: {reason}"),
        (Some(reason), State::Degraded) => format!("out of date: was degraded, and {reason}"),
        (Some(reason), _) => format!("out of date: was {verdict}, and {reason}"),
    }
}

/// The verdict in a few words.
fn short_verdict(state: State, survives_nodes: usize) -> String {
    match state {
        State::Healthy => format!("healthy, {}", survival(survives_nodes)),
        State::Degraded => format!("degraded, {}", survival(survives_nodes)),
        State::Lost => "lost".into(),
        State::Unknown => "unknown".into(),
    }
}

pub fn survival(nodes: usize) -> String {
    match nodes {
        0 => "may not survive losing a node".into(),
        _ => format!("survives any {}", count(nodes, "node")),
    }
}

/// `remedy` is the next step if the file is degraded.
fn report(health: &Health, remedy: &str) -> Vec<String> {
    let is_out_of_reach = health.state == State::Lost && health.unreachable_chunks > 0;
    let verdict = match is_out_of_reach {
        true => "out of reach: the nodes that answer lack too much of it".into(),
        false => short_verdict(health.state, health.survives_nodes),
    };
    let mut rows = vec![("verdict", verdict)];
    let is_folder = health.trees > 1;
    if is_folder {
        rows.push(("folder", format!("{} distinct files and manifest nodes, at level {}", health.trees, health.level)));
        rows.extend((health.lost_trees > 0).then(|| ("unreadable", format!("{} of them", health.lost_trees))));
    } else {
        rows.extend(health.size.map(|size| ("file", format!("{} at level {}", units::size(size), health.level))));
    }
    rows.extend(health.weakest_margin.map(|margin| {
        let chunks = count(margin.unsigned_abs(), "chunk");
        ("weakest group", if margin < 0 { format!("{chunks} short") } else { format!("{chunks} to spare") })
    }));
    let mut missing = format!("{} of {}", health.missing_chunks, count(health.chunks, "chunk"));
    if health.unreachable_chunks > 0 {
        missing += &format!("; {} may be on nodes that are down", health.unreachable_chunks);
    }
    rows.push(("missing", missing));
    if health.missing_chunks < health.chunks {
        let mut copies = format!("at least {} of {}", health.fewest_copies, health.required_copies);
        if health.undercopied_chunks > 0 {
            copies += &format!("; too few of {}", count(health.undercopied_chunks, "chunk"));
        }
        rows.push(("copies", copies));
    }
    let root = if health.root_present { "present" } else { "missing" };
    rows.push(match (health.root_replicas, health.expected_root_replicas) {
        (_, 0) => ("root", format!("{root}, with no replicas")),
        (found, expected) => ("root", format!("{root}, with {found} of {expected} replicas")),
    });
    if let Some(lost) = &health.lost {
        let label = if is_out_of_reach { "first gap" } else { "first loss" };
        rows.push((label, format!("bytes {}-{}", lost.start, lost.end.saturating_sub(1))));
    }
    let next = match health.state {
        State::Healthy if health.survives_nodes > 0 => None,
        State::Healthy => Some("Add nodes with `skep invite`, or put it again with a higher --level."),
        State::Degraded => Some(remedy),
        State::Lost if is_out_of_reach => Some("Start the nodes that `skep peers` shows as down, or put it again."),
        State::Lost if health.size.is_none() => {
            Some("No node has the root: the reference is wrong, or the file was removed or must be put again.")
        }
        State::Lost if is_folder => {
            Some("Put the folder again. `skep get REF -o DIR` saves the files that remain, and names the others.")
        }
        State::Lost => Some("Put the file again. `skep get --range` still reads the parts that remain."),
        State::Unknown => Some("This node is cut off. Look at `skep peers`, or check from another node."),
    };
    rows.extend(next.map(|next| ("next", next.into())));
    output::facts(rows)
}
