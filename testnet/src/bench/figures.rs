//! What the benchmark measured.

use serde::{Serialize, Serializer};

/// The benchmark's result.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// In the order in which they were first measured.
    pub rows: Vec<Row>,
    /// What was skipped, and what qualifies the rows.
    pub notes: Vec<String>,
}

/// One quantity, measured once or more.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// What was measured.
    pub name: String,
    /// The unit of the three figures.
    pub unit: Unit,
    /// The middle sample, or the mean of the middle two.
    pub median: f64,
    /// The lowest sample.
    pub min: f64,
    /// The highest sample.
    pub max: f64,
    /// Every sample, in rising order: one for each run, node or small object.
    pub samples: Vec<f64>,
}

/// The unit of a [`Row`]. A megabyte is a million bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Unit {
    MegabytesPerSecond,
    Megabytes,
    Seconds,
    Milliseconds,
    Percent,
    Ratio,
}

impl Unit {
    /// How it is written after a number.
    pub fn symbol(self) -> &'static str {
        ["MB/s", "MB", "s", "ms", "%", "x"][self as usize]
    }
}

impl Serialize for Unit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.symbol())
    }
}

impl Figures {
    /// Adds samples to the row called `name`. A row with no sample is never made.
    pub(super) fn extend(&mut self, name: &str, unit: Unit, values: impl IntoIterator<Item = f64>) {
        let place = self.rows.iter().position(|row| row.name == name).unwrap_or(self.rows.len());
        let mut samples = self.rows.get(place).map_or_else(Vec::new, |row| row.samples.clone());
        samples.extend(values);
        samples.sort_by(f64::total_cmp);
        let Some((&min, &max)) = samples.first().zip(samples.last()) else { return };
        let median = samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2]);
        let row = Row { name: name.into(), unit, median, min, max, samples };
        match self.rows.get_mut(place) {
            Some(old) => *old = row,
            None => self.rows.push(row),
        }
    }

    pub(super) fn add(&mut self, name: &str, unit: Unit, value: f64) {
        self.extend(name, unit, [value]);
    }

    pub(super) fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_summarised_by_rank() {
        let mut figures = Figures::default();
        figures.extend("none", Unit::Seconds, []);
        figures.extend("some", Unit::Seconds, [9.0, 1.0, 2.0]);
        assert_eq!(figures.rows[0].median, 2.0);
        figures.add("some", Unit::Seconds, 4.0);
        let [row] = &figures.rows[..] else { panic!("{figures:?}") };
        assert_eq!((row.min, row.median, row.max), (1.0, 3.0, 9.0));
    }
}
