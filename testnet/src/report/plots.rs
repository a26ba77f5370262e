//! Chooses the plots that an outcome deserves.

use std::collections::BTreeSet;

use super::ReportError;
use super::chart::{COLOURS, Chart, Mark, Plot, Series};
use super::table::{axis_names, settings, varying, word};
use crate::scenario::{Metric, MetricName, Outcome, PointOutcome};

/// More error bars than this on a line hide it.
const MARKS_ON_TIMELINE: usize = 30;

struct Caption {
    title: &'static str,
    y_label: &'static str,
}

/// Each metric that varies against the last swept key, the timelines, and the distributions of latency and load.
pub fn plots(outcome: &Outcome) -> Result<Vec<Plot>, ReportError> {
    if outcome.points.iter().any(|point| !point.served_percent.is_empty()) {
        return ledger_plots(outcome);
    }
    let mut set = PlotSet { outcome, plots: Vec::new() };
    set.sweeps(varying(outcome))?;
    set.timelines()?;
    set.distribution("Latency distribution", "time of a successful read (ms)", |point| &point.latency_ms)?;
    set.distribution("Load per node", "chunks stored", |point| &point.stored_chunks)?;
    Ok(set.plots)
}

/// A ledger scenario's points measure either availability or load, and each kind has a plot of its own.
fn ledger_plots(outcome: &Outcome) -> Result<Vec<Plot>, ReportError> {
    let (read, loaded) = outcome.points.iter().cloned().partition(|point| point.served_percent.is_empty());
    let [read, loaded] = [read, loaded].map(|points| Outcome { points, ..outcome.clone() });
    let mut set = PlotSet { outcome: &read, plots: Vec::new() };
    set.sweeps([MetricName::Availability].into())?;
    set.outcome = &loaded;
    let Caption { title, y_label } = describe(MetricName::ServedPercent);
    set.distribution(title, y_label, |point| &point.served_percent)?;
    Ok(set.plots)
}

fn describe(name: MetricName) -> Caption {
    let (title, y_label) = match name {
        MetricName::Availability => ("Availability", "reads that succeed"),
        MetricName::Healthy => ("Health", "files that are healthy"),
        MetricName::SurvivesNodes => ("Lost nodes survived", "nodes, for the worst file"),
        MetricName::WeakestMargin => ("Weakest margin", "chunks to spare"),
        MetricName::LatencyP50Ms => ("Median latency", "ms"),
        MetricName::LatencyP99Ms => ("p99 latency", "ms"),
        MetricName::ChunksRequested => ("Requests", "chunks per read"),
        MetricName::ChunksRebuilt => ("Chunks rebuilt", "chunks per read"),
        MetricName::RootFromReplica => ("Roots from replicas", "successful reads"),
        MetricName::Hops => ("Hops", "links per chunk"),
        MetricName::ChunkTransfers => ("Transfers", "links crossed per read"),
        MetricName::Stalls => ("Stalls", "stalls per play"),
        MetricName::BufferNeededMs => ("Buffer needed", "ms, 99th percentile"),
        MetricName::RepairMb => ("Repair traffic", "MB in all"),
        MetricName::TableSize => ("Table size", "links per node"),
        MetricName::LoadImbalance => ("Load imbalance", "fullest node over the mean"),
        MetricName::KeptPercent => ("Kept", "% of the chain"),
        MetricName::DiskPercent => ("Disk", "% of the chain"),
        MetricName::ServedPercent => ("Load on each node", "% of the bytes read"),
        MetricName::BusiestPercent => ("Load on the busiest node", "% of the bytes read"),
    };
    Caption { title, y_label }
}

fn mark(x: f64, metric: &Metric) -> Mark {
    Mark { x, y: metric.value, interval: metric.interval }
}

fn slug(title: &str) -> String {
    let words = title.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_ascii_lowercase().chars().take(100).collect()
}

struct PlotSet<'a> {
    outcome: &'a Outcome,
    plots: Vec<Plot>,
}

impl PlotSet<'_> {
    fn sweeps(&mut self, names: BTreeSet<MetricName>) -> Result<(), ReportError> {
        let outcome = self.outcome;
        let Some((last, key)) = axis_names(outcome).into_iter().enumerate().next_back() else { return Ok(()) };
        let rows: Vec<_> = outcome.points.chunk_by(|a, b| a.values.get(..last) == b.values.get(..last)).collect();
        let number = |point: &PointOutcome| point.values.get(last)?.as_f64();
        let is_numeric = outcome.points.iter().all(|point| number(point).is_some());
        let named = rows.first().filter(|_| !is_numeric).copied().unwrap_or_default();
        let categories: Vec<String> = named.iter().filter_map(|point| point.values.get(last)).map(word).collect();
        for name in names {
            let has_theory = name == MetricName::Availability && outcome.points.iter().any(|p| p.theory.is_some());
            let series = |(index, row): (usize, &&[PointOutcome])| {
                // Side by side within a category, so that equal values do not hide each other.
                let shift = 0.5 * ((index as f64 + 0.5) / rows.len() as f64 - 0.5);
                let x = |column: usize, point| number(point).filter(|_| is_numeric).unwrap_or(column as f64 + shift);
                let mut placed: Vec<_> =
                    row.iter().enumerate().map(|(column, point)| (x(column, point), point)).collect();
                placed.sort_by(|(a, _), (b, _)| a.total_cmp(b));
                let marks: Vec<_> =
                    placed.iter().filter_map(|(x, at)| Some(mark(*x, at.metrics.get(&name)?))).collect();
                let line = if has_theory {
                    placed.iter().filter_map(|(x, point)| Some((*x, point.theory?))).collect()
                } else {
                    marks.iter().filter(|_| is_numeric).map(|mark| (mark.x, mark.y)).collect()
                };
                let keys = settings(outcome, &row[0]).into_iter().take(last).collect();
                Series { keys, marks, line, ..Series::default() }
            };
            let Caption { title, y_label } = describe(name);
            let y_label = if has_theory { &format!("{y_label} (lines: theory)") } else { y_label };
            let chart = Chart { title: &format!("{title} by {key}"), x_label: key, y_label, categories: &categories };
            self.add(chart, rows.iter().enumerate().map(series).collect())?;
        }
        Ok(())
    }

    fn timelines(&mut self) -> Result<(), ReportError> {
        let followed = || self.outcome.points.iter().filter(|point| point.timeline.len() > 1);
        let moments = || followed().flat_map(|point| &point.timeline);
        let end = moments().map(|moment| moment.at_secs).fold(0.0, f64::max);
        let units = [(3600.0, "hours"), (60.0, "minutes")];
        let (unit, x_label) = units.into_iter().find(|(length, _)| end >= 3.0 * length).unwrap_or((1.0, "seconds"));
        let names: BTreeSet<_> = moments().flat_map(|moment| moment.metrics.keys().copied()).collect();
        let points: Vec<_> = followed().collect();
        for name in names {
            let series = |point: &&PointOutcome| {
                let marks =
                    point.timeline.iter().filter_map(|at| Some(mark(at.at_secs / unit, at.metrics.get(&name)?)));
                let line = marks.clone().map(|mark| (mark.x, mark.y)).collect();
                let marks = marks.filter(|mark| mark.interval.is_some());
                let marks = marks.step_by(point.timeline.len().div_ceil(MARKS_ON_TIMELINE)).collect();
                Series { keys: settings(self.outcome, point), marks, line, ..Series::default() }
            };
            let Caption { title, y_label } = describe(name);
            let series = points.iter().map(series).collect();
            self.add(Chart { title: &format!("{title} over time"), x_label, y_label, categories: &[] }, series)?;
        }
        Ok(())
    }

    fn distribution(&mut self, title: &str, y_label: &str, of: fn(&PointOutcome) -> &[f64]) -> Result<(), ReportError> {
        let series = |point: &PointOutcome| {
            let line = (0..).map(f64::from).zip(of(point).iter().copied()).collect();
            Series { keys: settings(self.outcome, point), line, ..Series::default() }
        };
        let series = self.outcome.points.iter().map(series).collect();
        self.add(Chart { title, x_label: "percentile", y_label, categories: &[] }, series)
    }

    /// Adds a chart, or several if it has more series than there are colours: one for each value of the leading keys.
    fn add(&mut self, chart: Chart, mut all: Vec<Series>) -> Result<(), ReportError> {
        // An empty series stays in a plot, so that each setting has the same colour throughout.
        let is_drawn = |series: &Series| !series.marks.is_empty() || !series.line.is_empty();
        let key_count = all.first().map_or(0, |first| first.keys.len());
        let fits = |depth: &usize| {
            all.chunk_by(|a, b| a.keys[..*depth] == b.keys[..*depth]).all(|run| run.len() <= COLOURS.len())
        };
        let depth = (0..key_count).find(fits).unwrap_or(key_count.saturating_sub(1));
        for run in all.chunk_by_mut(|a, b| a.keys[..depth] == b.keys[..depth]) {
            let title =
                run[0].keys[..depth].iter().fold(chart.title.to_owned(), |title, key| format!("{title}, {key}"));
            let per_plot = run.len().div_ceil(run.len().div_ceil(COLOURS.len()));
            for part in run.chunks_mut(per_plot).filter(|part| part.iter().any(is_drawn)) {
                part.iter_mut().for_each(|series| series.label = series.keys[depth..].join(", "));
                let svg = Chart { title: &title, ..chart }.svg(part)?;
                let stem = slug(&title);
                let mut number = 1;
                let mut name = stem.clone();
                while self.plots.iter().any(|plot| plot.name == name) {
                    number += 1;
                    name = format!("{stem}-{number}");
                }
                self.plots.push(Plot { name, svg });
            }
        }
        Ok(())
    }
}
