//! The time by which old versions age. It follows the system's clock, but never goes back and leaves out its leaps.

use std::time::Duration;

use skep_host::fields::Fields;
use tokio::time::Instant;

/// A step up to this long is taken for a sleep or a stop, and a longer one for a clock that was set.
const LONGEST_GAP: Duration = Duration::from_secs(2 * 24 * 3600);
/// One gap counts for at most this part of the retention, as it may be a clock that was set all the same.
const RETENTION_PARTS: u32 = 10;
/// More than a clock drifts or is slewed between two readings.
const LEAST_LEAP: Duration = Duration::from_secs(60);

pub struct TrashClock {
    /// What it showed at the last reading, and what the system's clock did. Both are since 1970.
    time: Duration,
    system: Duration,
    read_at: Instant,
    /// How far the system's clock has stepped back. Stepping forward again by as much is no time gone by.
    owed: Duration,
    has_leapt: bool,
}

impl TrashClock {
    pub fn new(system: Duration) -> TrashClock {
        TrashClock { time: system, system, read_at: Instant::now(), owed: Duration::ZERO, has_leapt: false }
    }

    /// The present, in seconds.
    pub fn read(&mut self, system: Duration, retention: Duration) -> u64 {
        let now = Instant::now();
        let elapsed = now - self.read_at;
        let expected = self.system.saturating_add(elapsed);
        let step = system.abs_diff(expected);
        let mut gap = Duration::ZERO;
        if step > LONGEST_GAP {
            self.owed = Duration::ZERO;
        } else if system < expected {
            self.owed = LONGEST_GAP.min(self.owed + step);
        } else {
            gap = step.saturating_sub(self.owed).min(retention / RETENTION_PARTS);
            self.owed = self.owed.saturating_sub(step);
        }
        self.has_leapt |= step > LEAST_LEAP;
        self.time = self.time.saturating_add(elapsed + gap);
        self.system = system;
        self.read_at = now;
        self.time.as_secs()
    }

    /// Whether the system's clock has leapt since this was last asked.
    pub fn take_leap(&mut self) -> bool {
        std::mem::take(&mut self.has_leapt)
    }

    /// One of its times, as the system's clock would now have it.
    pub fn to_unix_secs(&self, secs: u64) -> u64 {
        match self.system.checked_sub(self.time) {
            Some(ahead) => secs.saturating_add(ahead.as_secs()),
            None => secs.saturating_sub((self.time - self.system).as_secs()),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [self.system, self.time, self.owed].iter().flat_map(|time| time.as_secs().to_be_bytes()).collect()
    }

    /// Earlier releases stored only the system's time, and went by it.
    pub fn decode(bytes: &[u8]) -> Option<TrashClock> {
        let mut fields = Fields(bytes);
        let mut next = || fields.u64().map(Duration::from_secs);
        let system = next()?;
        let time = next().unwrap_or(system);
        let owed = next().unwrap_or_default().min(LONGEST_GAP);
        Some(TrashClock { time, owed, ..TrashClock::new(system) })
    }
}
