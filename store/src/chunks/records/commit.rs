//! The records of one group commit, which share a sequence number and one sync of each file.

use std::io;

use super::Record;
use crate::chunks::directory::Directory;
use crate::chunks::place::{CELL_BYTES, HEAD_BYTES, SLOT_BYTES};

/// Each record is listed with the number of its unit.
#[derive(Default)]
pub struct Commit<'a> {
    pub(super) cells: Vec<(u32, Record<'a>)>,
    pub(super) slots: Vec<(u32, Slot<'a>)>,
    /// Bodies of slots in use that were found damaged, to be written again where they are.
    pub(super) repairs: Vec<(u32, Record<'a>)>,
}

pub(super) struct Slot<'a> {
    pub head: Record<'a>,
    pub body: Record<'a>,
}

impl Commit<'_> {
    /// Whether a full store refuses it.
    pub fn needs_capacity(&self) -> bool {
        !self.slots.is_empty() || self.cells.iter().any(|(_, record)| record.needs_capacity())
    }

    pub fn bytes(&self) -> u64 {
        (self.slots.len() * SLOT_BYTES + self.cells.len() * CELL_BYTES) as u64
    }

    /// Returns once the records are durable. A file that gains none is not synced.
    pub fn write(&self, directory: &Directory, sequence: u64) -> io::Result<()> {
        // Cells go first, so that no chunk is durable before its lease.
        if !self.cells.is_empty() {
            directory.cells.write_units(&self.cells, |cell, number, record| record.encode(cell, number, sequence))?;
            directory.cells.sync()?;
        }
        if self.slots.is_empty() && self.repairs.is_empty() {
            return Ok(());
        }
        directory.slots.write_units(&self.slots, |unit, number, slot| {
            slot.head.encode(&mut unit[..HEAD_BYTES], number, sequence);
            slot.body.encode(&mut unit[HEAD_BYTES..], number, sequence);
        })?;
        for (number, record) in &self.repairs {
            let mut body = [0; SLOT_BYTES - HEAD_BYTES];
            record.encode(&mut body, *number, sequence);
            directory.slots.write(*number, HEAD_BYTES, &body)?;
        }
        directory.slots.sync()
    }

    /// Erases whatever a failed [`Commit::write`] left. An erasure that fails too is repeated before the next write.
    pub fn undo(&self, directory: &Directory) {
        let _ = directory.slots.punch(&numbers(&self.slots));
        // Or the page cache would pass these off as sound, and a repeated write be acknowledged on their strength.
        let _ = directory.slots.zero_part(&numbers(&self.repairs), HEAD_BYTES..SLOT_BYTES);
        let _ = directory.cells.zero(&numbers(&self.cells));
        let _ = directory.sync();
    }
}

fn numbers<T>(units: &[(u32, T)]) -> Vec<u32> {
    units.iter().map(|(number, _)| *number).collect()
}
