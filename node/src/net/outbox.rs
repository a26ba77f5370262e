//! Encoded frames that wait to be written.

/// Frames are joined up to this size, which yamux sends as one piece. Larger ones are not worth copying.
const JOIN_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    /// Whole frames in order, small ones joined.
    pub runs: Vec<Vec<u8>>,
    /// The room that they took, to be given back once they are written.
    pub reserved_bytes: usize,
}

impl Outbox {
    pub fn push(&mut self, frame: Vec<u8>) {
        match self.runs.last_mut() {
            Some(run) if run.len() + frame.len() <= run.capacity().max(JOIN_BYTES) => run.extend_from_slice(&frame),
            _ => self.runs.push(frame),
        }
    }
}
