//! `skep plan`.

mod ledger;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use skep_testnet::plan::{ALPHA, FullGroup, Group, Plan, Question, RootReplicas, Setting, ShortGroups, Tables};
use skep_testnet::report;

use crate::{output, units};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// The size of the file
    #[arg(long, required = true, value_parser = units::parse_size)]
    size: Option<u64>,
    /// The storing nodes in the network
    #[arg(long, required = true, value_name = "N")]
    nodes: Option<u64>,
    /// The copies of each chunk
    #[arg(long, default_value = "3", value_name = "C", value_parser = units::parse_copies)]
    copies: usize,
    /// The nodes that are lost at once [default: 1, or 0 of a single node]
    #[arg(long, value_name = "K")]
    survive: Option<u64>,
    /// The chance that a chunk is lost with all its copies, like 0.05 or 5%
    #[arg(long, default_value = "0.01", value_name = "CHANCE", value_parser = parse_chance)]
    loss: f64,
    /// Plan for an encrypted file
    #[arg(long)]
    encrypt: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Find the fewest parities that a group needs
    Parities {
        /// The group's data chunks
        #[arg(long, value_name = "M", required_unless_present = "total", conflicts_with = "total")]
        data: Option<u64>,
        /// Its data chunks and parities together
        #[arg(long, value_name = "N")]
        total: Option<u64>,
        /// The chance that each chunk is lost, like 0.05 or 5%
        #[arg(long, value_name = "CHANCE", value_parser = parse_chance)]
        loss: f64,
        /// The chance of failure to allow
        #[arg(long, default_value_t = ALPHA, value_name = "CHANCE", value_parser = parse_chance)]
        alpha: f64,
    },
    /// Compare a ledger on low-storage nodes with random replication
    Ledger(ledger::Args),
    /// Compute the redundancy paper's tables, and mark where Bee's differ
    Tables,
    /// Draw the paper's plots of parities as one HTML page
    Plots {
        /// Where to write it
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
}

fn parse_chance(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let chance = number.parse::<f64>().ok().map(|number| number / whole).filter(|chance| (0.0..1.0).contains(chance));
    chance.ok_or_else(|| "write a chance of at least 0 and below 1, like 0.05, 5% or 1e-6".into())
}

pub fn run(args: Args, json: bool) -> Result<()> {
    match args.command {
        Some(Command::Parities { data, total, loss, alpha }) => {
            let group = match data {
                Some(data) => Group::for_data(data, loss, alpha)?,
                None => Group::for_total(total.context("give --data or --total")?, loss, alpha)?,
            };
            let Group { data, parities, failure, .. } = group;
            output::result(json, &group, [format!("{data} data + {parities} parity: fails with chance {failure:.3e}")])
        }
        Some(Command::Ledger(args)) => ledger::run(&args, json),
        Some(Command::Tables) => {
            let tables = Tables::compute()?;
            output::result(json, &tables, table_lines(&tables))
        }
        Some(Command::Plots { output: path }) => {
            std::fs::write(&path, report::paper_page()?).with_context(|| format!("cannot write {path:?}"))?;
            output::result(json, &json!({ "path": path.to_string_lossy() }), [format!("Wrote {}", path.display())])
        }
        None => {
            let (size, nodes) = args.size.zip(args.nodes).context("give --size and --nodes")?;
            let copies = args.copies as u64;
            let survive = args.survive.unwrap_or(u64::from(nodes > 1));
            let plan = Question { size, encrypted: args.encrypt, nodes, copies, survive, loss: args.loss }.answer()?;
            output::result(json, &plan, plan_lines(&plan))
        }
    }
}

fn titled<const N: usize>(title: &str, heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Vec<String> {
    [vec![title.to_owned(), String::new()], output::headed_table(&heading, rows.map(Vec::from)), vec![String::new()]]
        .concat()
}

/// Rounded down, so that a risk is never hidden.
fn percent(chance: f64, is_certain: bool) -> String {
    match (chance * 1e6).floor() {
        _ if is_certain => "100%".into(),
        999_999.0.. => ">99.9999%".into(),
        millionths => format!("{}%", millionths / 1e4),
    }
}

fn plan_lines(plan: &Plan) -> Vec<String> {
    let Question { size, encrypted, nodes, copies, survive, loss } = plan.question;
    let lost = units::count(survive, "node");
    let copies_of = |count| units::count_irregular(count, "copy", "copies");
    let row = |setting: &Setting| {
        let has_spare = survive < setting.copies;
        [
            setting.level.to_string(),
            format!("{:.2}x", setting.disk_factor),
            percent(setting.read_after_chunk_loss, loss == 0.0),
            percent(setting.read_after_typical_nodes, has_spare),
            percent(setting.read_after_any_nodes, has_spare),
            if setting.safe { "yes" } else { "no" }.into(),
        ]
    };
    let title = format!(
        "The chance of reading {}{} from {} with {}",
        units::size(size),
        if encrypted { ", encrypted," } else { "" },
        units::count(nodes, "node"),
        copies_of(copies.min(nodes))
    );
    let heading = ["level", "disk", "chunk loss", "typical nodes", "any nodes", "safe"];
    let mut lines = titled(&title, heading, plan.levels.iter().map(row));
    lines.extend([
        format!("chunk loss:    exact, when each chunk is lost by itself with chance {loss}"),
        format!("typical nodes: an estimate, after the loss of {lost} picked at random"),
        format!("any nodes:     a lower bound, after the loss of the worst {lost} for this file; safe from 99.9999%"),
        "Parity counts only if the nodes are evenly placed and the file's chunks differ. `skep check` measures a stored file."
            .into(),
        String::new(),
        match plan.cheapest {
            Some(Setting { level, copies, disk_factor, .. }) => format!(
                "Cheapest that survives any {lost}: level {level} with {}, at {disk_factor:.2}x the file's size",
                copies_of(copies)
            ),
            None => format!("No level and number of copies can be shown to survive any {lost}"),
        },
    ]);
    lines
}

fn table_lines(tables: &Tables) -> Vec<String> {
    let shape = |group: &Group| format!("{} + {}", group.data, group.parities);
    let failure = |group: &Group| format!("{:.2e}", group.failure);
    let departure = |group: &Group| format!("{}, fails at {}", shape(group), failure(group));
    let compared = |rule: &Group, bee: &Group| if rule == bee { String::new() } else { departure(bee) };
    let range = |(least, most): (u64, u64)| if least == most { least.to_string() } else { format!("{least}-{most}") };
    let full = tables.full_groups.iter().map(|FullGroup { level, loss, encrypted, rule, bee, .. }| {
        let kind = if *encrypted { "encrypted" } else { "plain" };
        [level.to_string(), loss.to_string(), kind.into(), shape(rule), failure(rule), compared(rule, bee)]
    });
    let short = tables.short_groups.iter().map(|row: &ShortGroups| {
        let encrypted = row.bee_encrypted.iter().map(|group| format!("encrypted {}", departure(group)));
        let bee = row.bee_plain.iter().map(departure).chain(encrypted).collect::<Vec<_>>().join("; ");
        let encrypted = row.encrypted.map_or("-".into(), range);
        [row.level.to_string(), row.parities.to_string(), range(row.plain), encrypted, bee]
    });
    let roots = tables.root_replicas.iter().map(|RootReplicas { level, rule, bee, .. }| {
        [level.to_string(), rule.parities.to_string(), failure(rule), bee.parities.to_string(), failure(bee)]
    });
    let full_heading = ["level", "loss", "kind", "data + parity", "failure", "Bee, if it differs"];
    let short_heading = ["level", "parities", "plain data", "encrypted data", "Bee, if it differs"];
    let rule =
        format!("Each count is the least that fails with a chance of at most {ALPHA:e}. Skep stores what Bee does.");
    [
        titled("Table 1: full groups", full_heading, full),
        titled("Tables 2 and 3: short groups", short_heading, short),
        titled("Table 4: the root's replicas", ["level", "needed", "failure", "Bee stores", "failure"], roots),
        vec![rule],
    ]
    .concat()
}
