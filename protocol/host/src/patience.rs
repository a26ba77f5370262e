//! How much longer than usual a healthy peer may take to be heard, on a long or a crowded link.

use std::time::Duration;

use crate::world::{Gauge, Load};

/// Below this, a node's link is idle, and explains no silence.
const IDLE_BYTES_PER_SEC: u64 = 24_000;
/// What other links may move through a shared bottleneck while one waits its turn, or waits to resend.
const BACKLOG_BYTES: f64 = 512e3;
const LONGEST_BACKLOG: Duration = Duration::from_secs(8);
const ROUND_TRIPS: u32 = 3;
/// A peer chooses when it answers a ping, and must not make every deadline long by it.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(5);

/// For this node's own link. Asking another peer would only add to the queue.
pub fn for_load(load: Load) -> Duration {
    let backlog = |rate: u64| match rate {
        ..IDLE_BYTES_PER_SEC => Duration::ZERO,
        _ => Duration::from_secs_f64(BACKLOG_BYTES / rate as f64).min(LONGEST_BACKLOG),
    };
    backlog(load.sending).max(backlog(load.receiving))
}

pub fn for_link(gauge: &Gauge) -> Duration {
    for_load(gauge.load) + for_distance(gauge)
}

pub fn for_distance(gauge: &Gauge) -> Duration {
    gauge.round_trip.unwrap_or_default().min(LONGEST_ROUND_TRIP) * ROUND_TRIPS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_and_busy_link_earns_patience() {
        for (sending, receiving, millis) in
            [(0, 0, 0), (2_000, 9_000, 0), (0, 62_500, 8000), (256_000, 0, 2000), (100_000_000, 0, 5)]
        {
            assert_eq!(for_load(Load::new(sending, receiving)).as_millis(), millis, "{sending} {receiving}");
        }
    }
}
