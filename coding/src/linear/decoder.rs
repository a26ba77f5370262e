//! Getting the data back from fragments.

use bytes::Bytes;

use super::tableau::{Tableau, unit_index};
use super::{MAX_PIECES, is_piece_count};
use crate::kernel;

/// Why a row was refused, or the data could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinearError {
    /// The number of pieces is out of range.
    #[error("data is cut into 1 to {MAX_PIECES} pieces, not {0}")]
    Pieces(usize),
    /// A row does not have one coefficient for each piece.
    #[error("a row has {found} coefficients where {expected} were expected")]
    Coefficients {
        /// The row's count.
        found: usize,
        /// The number of pieces.
        expected: usize,
    },
    /// A fragment is not as long as a piece.
    #[error("a fragment has {found} bytes where {expected} were expected")]
    Fragment {
        /// The fragment's length.
        found: usize,
        /// A piece's length.
        expected: usize,
    },
    /// The rows do not determine the data yet.
    #[error("found {found} independent fragments, and {needed} are needed")]
    TooFew {
        /// The independent rows so far.
        found: usize,
        /// The number of pieces.
        needed: usize,
    },
}

/// A fragment, and the combination of pieces that it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// One for each piece.
    pub coefficients: Vec<u8>,
    /// As long as a piece.
    pub fragment: Bytes,
}

impl Row {
    /// Piece `index` as it is. An index out of range gives a row of zeros, which a decoder drops.
    pub fn plain(pieces: usize, index: usize, fragment: impl Into<Bytes>) -> Row {
        let mut coefficients = vec![0; pieces.min(MAX_PIECES)];
        if let Some(coefficient) = coefficients.get_mut(index) {
            *coefficient = 1;
        }
        Row { coefficients, fragment: fragment.into() }
    }

    pub(super) fn check(&self, pieces: usize, piece_bytes: usize) -> Result<(), LinearError> {
        if !is_piece_count(pieces) {
            Err(LinearError::Pieces(pieces))
        } else if self.coefficients.len() != pieces {
            Err(LinearError::Coefficients { found: self.coefficients.len(), expected: pieces })
        } else if self.fragment.len() != piece_bytes {
            Err(LinearError::Fragment { found: self.fragment.len(), expected: piece_bytes })
        } else {
            Ok(())
        }
    }
}

/// Counts independent rows of coefficients, without any data.
#[derive(Clone)]
pub struct Rank {
    pieces: usize,
    /// Nothing if `pieces` is out of range.
    tableau: Option<Tableau>,
}

impl Rank {
    /// No rows yet. If `pieces` is not from 1 to [`MAX_PIECES`], no row ever counts.
    pub fn new(pieces: usize) -> Rank {
        Rank { pieces, tableau: is_piece_count(pieces).then(|| Tableau::new(pieces, 0)) }
    }

    /// Whether `row` is independent of those before it. A row of the wrong length is not.
    pub fn add(&mut self, row: &[u8]) -> bool {
        self.place(row).is_some()
    }

    /// How many more independent rows would determine the data.
    pub fn missing(&self) -> usize {
        self.tableau.as_ref().map_or(self.pieces, Tableau::missing)
    }

    fn place(&mut self, row: &[u8]) -> Option<usize> {
        self.tableau.as_mut().filter(|tableau| tableau.missing() > 0 && row.len() == self.pieces)?.add(row)
    }
}

/// Collects rows until they determine the data. It works on coefficients alone until [`Decoder::finish`].
#[derive(Clone)]
pub struct Decoder {
    rank: Rank,
    piece_bytes: usize,
    /// By slot.
    fragments: Vec<Bytes>,
}

impl Decoder {
    /// A decoder for `pieces` pieces of `piece_bytes` each.
    pub fn new(pieces: usize, piece_bytes: usize) -> Decoder {
        Decoder { rank: Rank::new(pieces), piece_bytes, fragments: vec![Bytes::new(); pieces.min(MAX_PIECES)] }
    }

    /// Keeps `row` and returns true, unless it is dependent or surplus. Fails if one of its lengths is wrong.
    pub fn add(&mut self, row: Row) -> Result<bool, LinearError> {
        row.check(self.rank.pieces, self.piece_bytes)?;
        let Some(slot) = self.rank.place(&row.coefficients) else { return Ok(false) };
        self.fragments[slot] = row.fragment;
        Ok(true)
    }

    /// How many more independent rows it needs.
    pub fn missing(&self) -> usize {
        self.rank.missing()
    }

    /// The pieces, concatenated, with their padding. Those that came as they are cost only a copy.
    pub fn finish(self) -> Result<Vec<u8>, LinearError> {
        let Rank { pieces, tableau } = self.rank;
        let tableau = tableau.ok_or(LinearError::Pieces(pieces))?;
        if tableau.missing() > 0 {
            return Err(LinearError::TooFew { found: pieces - tableau.missing(), needed: pieces });
        }
        let slots: Vec<&[u8]> = self.fragments.iter().map(|fragment| &fragment[..]).collect();
        let mut copies: Vec<Option<&[u8]>> = slots.iter().copied().map(Some).collect();
        let mut formulas: Vec<_> = tableau.formulas().collect();
        formulas.sort_unstable_by_key(|&(piece, _)| piece);
        let mut matrix = Vec::with_capacity(formulas.len() * pieces);
        for (piece, formula) in formulas {
            // A unit row that came after its piece was displaced is in another slot.
            copies[piece] = unit_index(formula).map(|slot| slots[slot]);
            if copies[piece].is_none() {
                matrix.extend_from_slice(formula);
            }
        }
        let mut data = Vec::with_capacity(pieces * self.piece_bytes);
        for copy in &copies {
            match copy {
                Some(piece) => data.extend_from_slice(piece),
                None => data.resize(data.len() + self.piece_bytes, 0),
            }
        }
        if !matrix.is_empty() && !data.is_empty() {
            let outputs = data.chunks_exact_mut(self.piece_bytes).zip(&copies);
            let mut outputs: Vec<_> = outputs.filter(|(_, copy)| copy.is_none()).map(|(output, _)| output).collect();
            kernel::multiply(&matrix, &slots, &mut outputs);
        }
        Ok(data)
    }
}
