//! How far a download reads ahead. It is told the time.
//!
//! What is asked for is sent, so on a slow link a fixed window would be minutes of data that other requests wait behind,
//! and that a reader who stops has fetched for nothing.

use std::time::Duration;

use tokio::time::Instant;

/// 8 MiB, or 160 MB/s over a round trip of 50 ms.
const MOST_CHUNKS: usize = 2048;
/// Three full groups, so that the next is under way before the window is refilled.
const LEAST_CHUNKS: usize = 384;
/// The window holds what was read in this long.
const SPAN: Duration = Duration::from_secs(4);

struct Period {
    began: Instant,
    leaves: usize,
}

pub(super) struct Lookahead {
    previous: Period,
    current: Period,
}

impl Lookahead {
    pub fn new(now: Instant) -> Lookahead {
        Lookahead { previous: Period { began: now, leaves: 0 }, current: Period { began: now, leaves: 0 } }
    }

    pub fn note(&mut self, leaves: usize, now: Instant) {
        if now - self.current.began > SPAN {
            self.previous = std::mem::replace(&mut self.current, Period { began: now, leaves: 0 });
        }
        self.current.leaves += leaves;
    }

    /// The chunks that may be under way or waiting to be read.
    pub fn chunks(&self, now: Instant) -> usize {
        let spans = (now - self.previous.began).div_duration_f64(SPAN).max(f64::EPSILON);
        (((self.previous.leaves + self.current.leaves) as f64 / spans) as usize).clamp(LEAST_CHUNKS, MOST_CHUNKS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_rate_down_and_up() {
        let mut now = Instant::now();
        let mut lookahead = Lookahead::new(now);
        for (leaves_per_sec, chunks) in [(10_000, MOST_CHUNKS), (10, LEAST_CHUNKS), (300, 1200), (9000, MOST_CHUNKS)] {
            for _ in 0..100 {
                now += Duration::from_millis(100);
                lookahead.note(leaves_per_sec / 10, now);
            }
            assert!(
                lookahead.chunks(now).abs_diff(chunks) <= chunks / 20,
                "{leaves_per_sec}: {}",
                lookahead.chunks(now)
            );
        }
    }
}
