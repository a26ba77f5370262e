//! How far a download reads ahead.
//!
//! What is asked for is sent, so on a slow link a fixed window would be minutes of data that other requests wait behind,
//! and that a reader who stops has fetched for nothing.

use std::time::Duration;

use skep_host::world::Load;

/// 8 MiB, or 160 MB/s over a round trip of 50 ms.
const MOST_CHUNKS: usize = 2048;
/// Three full groups, so that the next is under way before the window is refilled.
const LEAST_CHUNKS: usize = 384;
/// The window holds what comes in this much waiting. A slow reader is not a slow link, so its pauses do not count.
const SPAN: Duration = Duration::from_secs(4);
/// More than pings and gossip.
const TRICKLE_BYTES_PER_SEC: u64 = 4000;

#[derive(Default)]
struct Period {
    waited: Duration,
    leaves: usize,
}

#[derive(Default)]
pub(super) struct Lookahead {
    previous: Period,
    current: Period,
}

impl Lookahead {
    /// A wait while nothing comes is a stalled or distant peer, for which a smaller window would be worse.
    pub fn note_wait(&mut self, time: Duration, load: Load) {
        if load.receiving >= TRICKLE_BYTES_PER_SEC {
            self.current.waited += time;
        }
    }

    pub fn note_leaves(&mut self, leaves: usize) {
        self.current.leaves += leaves;
        if self.current.waited > SPAN {
            self.previous = std::mem::take(&mut self.current);
        }
    }

    /// Whether the link has shown itself slow. It must then never stand idle, even for the sake of the first bytes.
    pub fn is_slow(&self) -> bool {
        self.previous.waited + self.current.waited > SPAN / 8
    }

    /// The chunks that may be under way or waiting to be read.
    pub fn chunks(&self) -> usize {
        let spans = (self.previous.waited + self.current.waited).div_duration_f64(SPAN).max(f64::EPSILON);
        (((self.previous.leaves + self.current.leaves) as f64 / spans) as usize).clamp(LEAST_CHUNKS, MOST_CHUNKS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_rate_down_and_up() {
        let mut lookahead = Lookahead::default();
        for (leaves_per_sec, chunks) in [(10_000, MOST_CHUNKS), (10, LEAST_CHUNKS), (300, 1200), (9000, MOST_CHUNKS)] {
            for _ in 0..100 {
                lookahead.note_wait(Duration::from_millis(100), Load::new(0, 4096 * leaves_per_sec as u64));
                lookahead.note_wait(Duration::from_secs(1), Load::default());
                lookahead.note_leaves(leaves_per_sec / 10);
            }
            assert!(lookahead.chunks().abs_diff(chunks) <= chunks / 20, "{leaves_per_sec}: {}", lookahead.chunks());
        }
    }
}
