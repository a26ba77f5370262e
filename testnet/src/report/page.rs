//! One HTML page that needs nothing else.

use super::{ReportError, plots, table, verdict_line};
use crate::scenario::Outcome;

const STYLE: &str = "body{font:15px/1.5 sans-serif;color:#222;background:#fff;max-width:1300px;margin:2em auto;padding:0 1em}\
    p{max-width:50em}svg{max-width:100%;height:auto}.table{overflow-x:auto}\
    table{border-collapse:collapse;font-size:13px;font-variant-numeric:tabular-nums}\
    th,td{padding:3px 8px;text-align:right;white-space:nowrap;border-bottom:1px solid #ddd}\
    .failed{color:#b00020}.passed{color:#00694d}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `title` is text, and `body` is markup.
pub(super) fn document(title: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n{body}</html>\n"
    )
}

fn verdicts(outcome: &Outcome) -> String {
    let items = |passed: bool| -> Vec<String> {
        let chosen = outcome.verdicts.iter().filter(|verdict| verdict.passed == passed);
        chosen.map(|verdict| format!("<li>{}</li>\n", escape(&verdict_line(outcome, verdict)))).collect()
    };
    let list = |items: Vec<String>, class: &str, open: &str| match items.len() {
        0 => String::new(),
        count => format!(
            "<details{open}><summary class=\"{class}\">{count} of {} expectations {class}</summary>\n<ul>{}</ul></details>\n",
            outcome.verdicts.len(),
            items.concat()
        ),
    };
    list(items(false), "failed", " open") + &list(items(true), "passed", "")
}

/// The scenario's text, verdicts, table and plots.
pub fn page(outcome: &Outcome) -> Result<String, ReportError> {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let body = format!(
        "<p>{}</p>\n<p>{}, with seed {}. Brackets and error bars are exact 95% intervals, which take trials to be \
         independent.</p>\n{}<h2>Results</h2>\n<div class=\"table\"><table>\n{}</table></div>\n<h2>Plots</h2>\n{}",
        escape(&outcome.about),
        if outcome.simulated { "Simulated" } else { "Run on real processes" },
        outcome.seed,
        verdicts(outcome),
        table(outcome).iter().enumerate().map(row).collect::<String>(),
        plots(outcome)?.into_iter().map(|plot| plot.svg).collect::<String>(),
    );
    Ok(document(if outcome.title.is_empty() { "Scenario" } else { &outcome.title }, &body))
}
