//! Holds the results to the file's expectations.
//!
//! A rate fails only if its whole interval misses. The intervals are widened by the number of such tests, so that a
//! true scenario fails on at most one seed in a thousand.

use toml::Value;

use super::MetricName;
use super::outcome::{PointOutcome, Verdict};
use super::parse::flatten;
use super::spec::{Expect, Spec};
use crate::fault::Fault;
use crate::plan::{binomial_interval, read_chance};

const FALSE_ALARM: f64 = 0.001;

/// The chance of a read, if the only fault is one independent loss of chunks and the reader does all it can.
pub(super) fn theory(spec: &Spec) -> Option<f64> {
    let [event] = &spec.event[..] else { return None };
    let work = &spec.workload;
    let unrepaired = spec.network.repair == Some(false);
    let is_independent_loss =
        event.fault == Fault::LoseChunks && unrepaired && work.fallback && work.replicas >= work.level;
    event.rate.filter(|_| is_independent_loss).map(|rate| read_chance(work.size.0, work.level, work.encrypt, rate.0))
}

impl Expect {
    fn conditions(&self) -> Vec<(String, Value)> {
        let mut conditions = Vec::new();
        flatten("", &self.when, &mut conditions);
        conditions
    }

    fn applies_to(&self, axes: &[String], values: &[Value]) -> bool {
        let holds = |(key, value): &(String, Value)| {
            let choices = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            axes.iter().zip(values).any(|(axis, chosen)| axis == key && choices.contains(chosen))
        };
        self.conditions().iter().all(holds)
    }

    /// Refuses an expectation that could never fail. Each point is its values and its theory, and `theories` says
    /// where there is one.
    pub fn check(&self, axes: &[String], points: &[(&[Value], Option<f64>)], theories: &str) -> Result<(), String> {
        let mut held = points.iter().filter(|(values, _)| self.applies_to(axes, values)).peekable();
        if let Some((key, _)) = self.conditions().iter().find(|(key, _)| !axes.contains(key)) {
            Err(format!("unknown sweep key `{key}`, expected one of `{}`", axes.join("`, `")))
        } else if held.peek().is_none() {
            Err("`when` matches no point of the sweep".into())
        } else if self.at_least.into_iter().chain(self.at_most).any(f64::is_nan) {
            Err("a bound must be a number".into())
        } else if !self.matches_theory && self.at_least.or(self.at_most).is_none() {
            Err("an expectation needs `at_least`, `at_most` or `matches_theory`".into())
        } else if self.matches_theory
            && (self.metric != MetricName::Availability || held.any(|(_, theory)| theory.is_none()))
        {
            Err(format!("there is a theory only for `availability`, {theories}"))
        } else {
            Ok(())
        }
    }
}

/// Each point is its values and the expectations of its file.
pub(super) fn judge(axes: &[String], points: &[(&[Value], &[Expect])], outcomes: &[PointOutcome]) -> Vec<Verdict> {
    let tests = points.iter().enumerate().flat_map(|(index, (values, expected))| {
        expected.iter().filter(|expect| expect.applies_to(axes, values)).map(move |expect| (index, expect))
    });
    let confidence = 1.0 - FALSE_ALARM / tests.clone().count().max(1) as f64;
    let judge = |(point, expect): (usize, &Expect)| {
        let name = expect.metric;
        let outcome = &outcomes[point];
        let Some(metric) = outcome.metrics.get(&name) else {
            return Verdict { point, text: format!("{name} could not be measured"), passed: false };
        };
        let interval = metric.counts.map(|(successes, trials)| binomial_interval(successes, trials, confidence));
        let (low, high) = interval.unwrap_or((metric.value, metric.value));
        let theory = outcome.theory.filter(|_| expect.matches_theory);
        let bounds = [
            expect.at_least.map(|least| (format!("at least {least}"), high >= least)),
            expect.at_most.map(|most| (format!("at most {most}"), low <= most)),
            theory.map(|theory| (format!("the theory's {theory:.4}"), (low..=high).contains(&theory))),
        ];
        let (wanted, held): (Vec<String>, Vec<bool>) = bounds.into_iter().flatten().unzip();
        let range = interval.map(|(low, high)| format!(" ({low:.4} to {high:.4})")).unwrap_or_default();
        let text = format!("{name} is {:.4}{range}; expected {}", metric.value, wanted.join(" and "));
        Verdict { point, text, passed: !held.contains(&false) }
    };
    tests.map(judge).collect()
}
