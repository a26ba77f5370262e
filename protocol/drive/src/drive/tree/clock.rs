//! Causality without wall clocks: every change has a dot, and a clock says which dots have been seen.

use std::collections::BTreeMap;

use skep_host::fields::Fields;

/// The `count`th change of a writer. A device is a new writer at each start, so that one restored from a backup cannot
/// use a dot twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dot {
    pub writer: u64,
    pub count: u64,
}

impl Dot {
    pub const BYTES: usize = 16;

    pub fn to_bytes(self) -> [u8; Dot::BYTES] {
        (u128::from(self.writer) << 64 | u128::from(self.count)).to_be_bytes()
    }

    pub fn read(fields: &mut Fields) -> Option<Dot> {
        Some(Dot { writer: fields.u64()?, count: fields.u64()? })
    }
}

/// The latest dot of each writer, which stands for all its earlier ones too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clock(Vec<Dot>);

impl Clock {
    fn place(&self, writer: u64) -> Result<usize, usize> {
        self.0.binary_search_by_key(&writer, |dot| dot.writer)
    }

    pub fn count(&self, writer: u64) -> u64 {
        self.place(writer).map_or(0, |place| self.0[place].count)
    }

    pub fn covers(&self, dot: Dot) -> bool {
        self.count(dot.writer) >= dot.count
    }

    pub fn includes(&self, other: &Clock) -> bool {
        other.dots().all(|dot| self.covers(dot))
    }

    pub fn add(&mut self, dot: Dot) {
        match self.place(dot.writer) {
            Ok(place) => self.0[place].count = self.0[place].count.max(dot.count),
            Err(place) => self.0.insert(place, dot),
        }
    }

    pub fn dots(&self) -> impl ExactSizeIterator<Item = Dot> + Clone {
        self.0.iter().copied()
    }

    /// The dots that `other` has not seen.
    pub fn beyond(&self, other: &Clock) -> Clock {
        Clock(self.dots().filter(|dot| !other.covers(*dot)).collect())
    }

    pub fn join(&self, other: &Clock) -> Clock {
        self.dots().chain(other.dots()).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        self.dots().flat_map(Dot::to_bytes).collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<Clock> {
        bytes.chunks(Dot::BYTES).map(|bytes| Dot::read(&mut Fields(bytes))).collect()
    }
}

impl FromIterator<Dot> for Clock {
    fn from_iter<T: IntoIterator<Item = Dot>>(dots: T) -> Clock {
        let mut latest = BTreeMap::new();
        for Dot { writer, count } in dots {
            latest.entry(writer).and_modify(|known| *known = count.max(*known)).or_insert(count);
        }
        Clock(latest.into_iter().map(|(writer, count)| Dot { writer, count }).collect())
    }
}
