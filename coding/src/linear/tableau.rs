//! Gauss-Jordan elimination in place, one row at a time.
//!
//! There is a slot for each piece. At first slot `j` stands for piece `j`, unknown. An independent row takes over one
//! such slot for its fragment, and the piece that it displaces gets a formula: a combination of the slots. When all
//! slots are taken, the formulas are the inverse matrix. A unit row only takes its own slot and needs no formula.

use reed_solomon_erasure::galois_8::div;

use crate::kernel::{self, ROW_ALIGN};

#[derive(Clone)]
pub(super) struct Tableau {
    /// 0xff for each slot that no row has taken, as a mask.
    open: Vec<u8>,
    missing: usize,
    /// The length of a row: a coefficient for each slot, then columns that are carried along.
    columns: usize,
    /// The pieces that have formulas, in the order of `formulas`.
    displaced: Vec<usize>,
    /// Each is padded to the length of `reduced`.
    formulas: Vec<u8>,
    /// The last row that was reduced, padded for the kernels.
    reduced: Vec<u8>,
    /// Scratch space, kept so that a row costs no allocation.
    factors: Vec<u8>,
}

impl Tableau {
    pub fn new(pieces: usize, carried: usize) -> Tableau {
        let columns = pieces + carried;
        Tableau {
            open: vec![0xff; pieces],
            missing: pieces,
            columns,
            displaced: Vec::new(),
            formulas: Vec::new(),
            reduced: vec![0; columns.next_multiple_of(ROW_ALIGN)],
            factors: Vec::new(),
        }
    }

    pub fn missing(&self) -> usize {
        self.missing
    }

    /// Returns the slot that `row` takes, or nothing if it depends on the rows before it.
    pub fn add(&mut self, row: &[u8]) -> Option<usize> {
        let slot = match unit_index(row) {
            Some(index) if self.open.get(index) == Some(&0xff) => index,
            Some(index) if index < self.open.len() && !self.displaced.contains(&index) => return None,
            _ => {
                self.reduce(row);
                let slot = self.open.iter().zip(&self.reduced).position(|(open, weight)| open & weight != 0)?;
                self.displace(slot);
                slot
            }
        };
        self.open[slot] = 0;
        self.missing -= 1;
        Some(slot)
    }

    /// Writes a combination of pieces as a combination of slots.
    pub fn reduce(&mut self, row: &[u8]) -> &[u8] {
        self.reduced[..self.columns].copy_from_slice(row);
        self.factors.clear();
        self.factors.extend(self.displaced.iter().map(|&piece| std::mem::take(&mut self.reduced[piece])));
        kernel::gather(&self.factors, &self.formulas, &mut self.reduced);
        &self.reduced[..self.columns]
    }

    /// Solves the row just reduced for the piece in `slot`, and substitutes that in the other formulas.
    fn displace(&mut self, slot: usize) {
        let width = self.reduced.len();
        let end = self.formulas.len();
        let inverse = div(1, std::mem::replace(&mut self.reduced[slot], 1));
        self.formulas.resize(end + width, 0);
        let (others, formula) = self.formulas.split_at_mut(end);
        kernel::scatter(&[inverse], &self.reduced, formula);
        self.factors.clear();
        self.factors.extend(others.chunks_exact(width).map(|other| other[slot]));
        // The extra 1 cancels the weight that each formula gave to the piece.
        formula[slot] ^= 1;
        kernel::scatter(&self.factors, formula, others);
        formula[slot] ^= 1;
        self.displaced.push(slot);
    }

    /// Each displaced piece with its formula. Any other piece is its own slot.
    pub fn formulas(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let formulas = self.formulas.chunks_exact(self.reduced.len()).map(|formula| &formula[..self.columns]);
        self.displaced.iter().copied().zip(formulas)
    }
}

/// Where the 1 is, in a row that is otherwise zero.
pub(super) fn unit_index(row: &[u8]) -> Option<usize> {
    // Sums without an early exit compile to vector code.
    if row.iter().map(|&byte| u32::from(byte)).sum::<u32>() != 1 {
        return None;
    }
    Some(row.iter().zip(0..row.len() as u16).map(|(&byte, index)| u16::from(byte) * index).sum::<u16>().into())
}
