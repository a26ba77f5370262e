//! The points as rows.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::scenario::{Metric, MetricName, Outcome, PointOutcome, Verdict};

/// A metric that moves by less than this share of its size is taken to be the same everywhere.
const NOTABLE_SPREAD: f64 = 0.05;

/// A swept value, without the quotes of a string.
pub(super) fn word(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// The last part of each swept key, or all of it if that would be ambiguous.
pub(super) fn axis_names(outcome: &Outcome) -> Vec<&str> {
    fn last(key: &str) -> &str {
        key.rsplit('.').next().unwrap_or(key)
    }
    let is_unique = |key: &str| outcome.axes.iter().filter(|other| last(other) == last(key)).count() == 1;
    outcome.axes.iter().map(|key| if is_unique(key) { last(key) } else { key }).collect()
}

/// Each of a point's swept values with its key, like `nodes 20`.
pub(super) fn settings(outcome: &Outcome, point: &PointOutcome) -> Vec<String> {
    axis_names(outcome).iter().zip(&point.values).map(|(key, value)| format!("{key} {}", word(value))).collect()
}

fn measured(outcome: &Outcome) -> BTreeSet<MetricName> {
    outcome.points.iter().flat_map(|point| point.metrics.keys().copied()).collect()
}

/// The metrics that differ between points.
pub(super) fn varying(outcome: &Outcome) -> BTreeSet<MetricName> {
    let varies = |name: &MetricName| {
        let metrics = || outcome.points.iter().filter_map(|point| point.metrics.get(name));
        let (low, high) = metrics().fold((f64::MAX, f64::MIN), |(low, high), m| (m.value.min(low), m.value.max(high)));
        // One failed read in a hundred is news.
        let is_rate = metrics().any(|metric| metric.interval.is_some());
        high - low > if is_rate { 0.0 } else { NOTABLE_SPREAD * high.abs().max(low.abs()) }
    };
    measured(outcome).into_iter().filter(varies).collect()
}

/// Availability, and whatever varies or was expected. A lone point has nothing to differ from, so all that is not zero.
fn notable(outcome: &Outcome) -> Vec<MetricName> {
    let varying = varying(outcome);
    let is_notable = |name: &MetricName| {
        let subject = format!("{name} ");
        *name == MetricName::Availability
            || varying.contains(name)
            || outcome.verdicts.iter().any(|verdict| verdict.text.starts_with(&subject))
            || matches!(&outcome.points[..], [only] if only.metrics[name].value != 0.0)
    };
    measured(outcome).into_iter().filter(is_notable).collect()
}

/// Only all and none are shown as 100 and 0.
fn percent(share: f64) -> String {
    match share {
        0.0 => "0".into(),
        1.0 => "100".into(),
        ..0.0005 => "<0.1".into(),
        0.9995.. => ">99.9".into(),
        _ => format!("{:.1}", share * 100.0),
    }
}

fn cell(metric: &Metric) -> String {
    let value = metric.value;
    match metric.interval {
        Some((low, high)) => format!("{}% ({}-{}%)", percent(value), percent(low), percent(high)),
        None if value.fract() == 0.0 || value.abs() >= 100.0 => format!("{value:.0}"),
        None => format!("{value:.*}", if value.abs() < 10.0 { 2 } else { 1 }),
    }
}

/// A heading, then a row for each point: its swept values, and the metrics that tell something, for people to read.
pub fn table(outcome: &Outcome) -> Vec<Vec<String>> {
    let names = notable(outcome);
    let has_theory = outcome.points.iter().any(|point| point.theory.is_some());
    let row = |mut cells: Vec<String>, of_metric: &dyn Fn(&MetricName) -> String, theory: String| {
        for name in &names {
            cells.push(of_metric(name));
            cells.extend((has_theory && *name == MetricName::Availability).then(|| theory.clone()));
        }
        cells
    };
    let heading =
        row(axis_names(outcome).into_iter().map(Into::into).collect(), &|name| name.to_string(), "theory".into());
    let of_point = |point: &PointOutcome| {
        let theory = point.theory.map_or("-".into(), |theory| percent(theory) + "%");
        row(point.values.iter().map(word).collect(), &|name| point.metrics.get(name).map_or("-".into(), cell), theory)
    };
    std::iter::once(heading).chain(outcome.points.iter().map(of_point)).collect()
}

/// A verdict, after the point that it is about.
pub fn verdict_line(outcome: &Outcome, verdict: &Verdict) -> String {
    let place = outcome.points.get(verdict.point).map(|point| settings(outcome, point).join(", ")).unwrap_or_default();
    if place.is_empty() { verdict.text.clone() } else { format!("{place}: {}", verdict.text) }
}

/// Quotes text, and keeps a spreadsheet from running it as a formula.
fn field(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", text.replace(char::is_control, " ").replace('"', "\"\""))
}

/// A row for each point, with every metric in full. What could not be measured is empty.
pub fn csv(outcome: &Outcome) -> String {
    let is_rate =
        |name| outcome.points.iter().any(|point| point.metrics.get(&name).is_some_and(|m| m.counts.is_some()));
    // A rate has all five columns, and any other metric only the first.
    let columns: Vec<_> = measured(outcome).into_iter().map(|name| (name, if is_rate(name) { 5 } else { 1 })).collect();
    let mut heading: Vec<String> = outcome.axes.iter().map(|key| field(key)).collect();
    for (name, width) in &columns {
        heading
            .extend(["", "_low", "_high", "_successes", "_trials"][..*width].iter().map(|end| format!("{name}{end}")));
    }
    heading.extend(["theory".into(), "passed".into()]);
    let number = |value: Option<f64>| value.map(|value| value.to_string()).unwrap_or_default();
    let row = |(index, point): (usize, &PointOutcome)| {
        let swept =
            |value: &Value| if value.is_number() || value.is_boolean() { word(value) } else { field(&word(value)) };
        let mut cells: Vec<String> = point.values.iter().map(swept).collect();
        for (name, width) in &columns {
            let metric = point.metrics.get(name);
            let (low, high) = metric.and_then(|metric| metric.interval).unzip();
            let (successes, trials) =
                metric.and_then(|metric| metric.counts).map(|(a, b)| (a as f64, b as f64)).unzip();
            cells.extend(
                [metric.map(|metric| metric.value), low, high, successes, trials].into_iter().take(*width).map(number),
            );
        }
        let passed = outcome.verdicts.iter().all(|verdict| verdict.passed || verdict.point != index);
        cells.extend([number(point.theory), passed.to_string()]);
        cells
    };
    let rows = std::iter::once(heading).chain(outcome.points.iter().enumerate().map(row));
    rows.map(|cells| cells.join(",") + "\r\n").collect()
}
