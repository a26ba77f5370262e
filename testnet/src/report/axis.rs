//! One type for linear, logarithmic and named axes, so that one routine draws every plot.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

/// Values whose ends are this far apart get a logarithmic axis, unless they are spread evenly.
const LOG_RATIO: f64 = 50.0;
/// Keeps marks off the frame.
const PADDING: f64 = 0.04;
/// Between ticks. More would crowd their labels.
const MOST_STEPS: f64 = 7.0;

#[derive(Clone)]
pub(super) struct Axis {
    /// Logarithms, if the axis is.
    ends: Range<f64>,
    log: bool,
    ticks: Vec<Tick>,
}

#[derive(Clone)]
struct Tick {
    at: f64,
    label: String,
}

fn tick(value: f64) -> Tick {
    let is_long = value != 0.0 && !(1e-3..1e6).contains(&value.abs());
    // `f32` drops the noise in the last digits, and adding zero turns -0 into 0.
    let text = if is_long { format!("{:e}", value as f32) } else { (value as f32 + 0.0).to_string() };
    Tick { at: value, label: text }
}

impl Axis {
    /// The words stand at 0, 1, 2 and so on.
    pub fn named(words: &[String]) -> Axis {
        let ticks = words.iter().enumerate().map(|(index, word)| Tick { at: index as f64, label: word.clone() });
        let ticks = ticks.step_by(words.len().div_ceil(10).max(1)).collect();
        Axis { ends: -0.5..words.len() as f64 - 0.5, log: false, ticks }
    }

    pub fn percent() -> Axis {
        let quarter = |number| Tick { at: f64::from(number) / 4.0, label: format!("{}%", number * 25) };
        let ticks = (0..=4).map(quarter).collect();
        Axis { ends: -PADDING..1.0 + PADDING, log: false, ticks }
    }

    /// An axis that shows all the values, and zero too if it is linear and `from_zero`.
    pub fn fitting(values: impl Iterator<Item = f64>, from_zero: bool) -> Axis {
        let mut values: Vec<f64> = values.filter(|value| value.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        let [low, middle, high] = [0, values.len().saturating_sub(1) / 2, values.len().saturating_sub(1)]
            .map(|index| values.get(index).copied().unwrap_or_default());
        if low > 0.0 && high / low >= LOG_RATIO && middle < high / 5.0 {
            Axis::logarithmic(low, high)
        } else if from_zero {
            Axis::linear(low.min(0.0), high.max(0.0), values.iter().all(|value| value.fract() == 0.0))
        } else {
            Axis::linear(low, high, values.iter().all(|value| value.fract() == 0.0))
        }
    }

    fn logarithmic(low: f64, high: f64) -> Axis {
        let low = low.log10();
        let high = high.log10();
        let ends = low - PADDING * (high - low)..high + PADDING * (high - low);
        let multiples: &[f64] = if high - low <= 3.0 { &[1.0, 3.0] } else { &[1.0] };
        let decades =
            (low.floor() as i32..=high.ceil() as i32).step_by(((high - low) / MOST_STEPS).ceil().max(1.0) as usize);
        let ticks = decades.flat_map(|power| multiples.iter().map(move |multiple| multiple * 10f64.powi(power)));
        let ticks = ticks.filter(|at| (ends.start..=ends.end).contains(&at.log10())).map(tick).collect();
        Axis { ends, log: true, ticks }
    }

    fn linear(low: f64, high: f64, whole: bool) -> Axis {
        let span = if high > low { high - low } else { low.abs().max(1.0) };
        let ends = low - PADDING * span..low + (1.0 + PADDING) * span;
        let unit = 10f64.powf((span / MOST_STEPS).log10().floor());
        let is_coarse_enough = |multiple: &f64| span / (unit * multiple) <= MOST_STEPS;
        let step = unit * [1.0, 2.0, 5.0].into_iter().find(is_coarse_enough).unwrap_or(10.0);
        let step = if whole { step.max(1.0) } else { step };
        let ticks = (0..10).map(|index| ((ends.start / step).ceil() + f64::from(index)) * step);
        Axis { ticks: ticks.filter(|at| *at <= ends.end).map(tick).collect(), ends, log: false }
    }

    pub fn label(&self, at: f64) -> String {
        self.ticks.iter().find(|tick| tick.at == at).map(|tick| tick.label.clone()).unwrap_or_default()
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let position = if self.log { value.log10() } else { *value };
        let share = ((position - self.ends.start) / (self.ends.end - self.ends.start)).clamp(0.0, 1.0);
        from + (share * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.iter().map(|tick| tick.at).collect() }
    }

    fn range(&self) -> Range<f64> {
        if self.log { 10f64.powf(self.ends.start)..10f64.powf(self.ends.end) } else { self.ends.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_suit_the_values() {
        let ticks = |values: &[f64]| {
            let axis = Axis::fitting(values.iter().copied(), false);
            axis.ticks.into_iter().map(|tick| tick.label).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(ticks(&[10.0, 100.0, 1000.0]), "10 30 100 300 1000");
        assert_eq!(ticks(&[0.005, 0.3, 0.6]), "0 0.1 0.2 0.3 0.4 0.5 0.6");
        assert_eq!(ticks(&[1.0, 3.0]), "1 2 3");
        assert_eq!(ticks(&[]), "0 1");
    }
}
