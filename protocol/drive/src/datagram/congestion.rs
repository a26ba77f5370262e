//! How many datagrams may be under way. It does no I/O and is told the time.
//!
//! A queue that grows is congestion. So is loss that has risen, until it turns out not to fall when less is sent: then it
//! is the link's own, and is only made up for.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_WINDOW: f64 = 16.0;
const LEAST_WINDOW: f64 = 4.0;
/// 4.6 MB, or a gigabit for 37 ms. It is also the receiver's window against replays.
const MOST_WINDOW: f64 = 4000.0;
/// The queue that it is content to stand in. TCP fills far longer ones before it backs off, and so goes first.
const TARGET_QUEUE: Duration = Duration::from_millis(4);
/// However long the queue, it keeps this many datagrams in it, so that it gets somewhere beside a TCP flow that fills it.
const TARGET_QUEUED: f64 = 8.0;
/// A buffer may be too shallow for that. So loss that comes with even this much of a queue is not taken for the link's own.
const SHORT_QUEUE: Duration = Duration::from_millis(1);
/// The shortest round trip is looked for afresh this often, since paths change.
const BASE_LIFE: Duration = Duration::from_secs(10);
/// As in CUBIC.
const CUT: f64 = 0.7;
/// On a lossy link a first rise is often chance.
const GENTLE_CUT: f64 = 0.85;
/// After this many cuts in a row have not helped, the loss is the link's.
const FUTILE_CUTS: u32 = 3;
/// Datagrams in one sample of the loss, and in the memory of the link's own.
const SAMPLE: f64 = 256.0;
const SAMPLE_AFTER_CUT: f64 = 48.0;
const MEMORY: f64 = 8192.0;
/// No link is taken to lose more than this by itself.
const MOST_OWN_LOSS: f64 = 0.4;

#[derive(Clone, Copy, Default)]
struct Tally {
    sent: f64,
    lost: f64,
}

impl Tally {
    fn rate(self) -> f64 {
        (self.lost / self.sent.max(1.0)).clamp(0.0, 1.0)
    }

    fn highest_likely_rate(self) -> f64 {
        self.rate() + 2.0 * (self.rate() / self.sent.max(1.0)).sqrt()
    }

    fn plus(self, other: Tally) -> Tally {
        Tally { sent: self.sent + other.sent, lost: self.lost + other.lost }
    }

    /// By three standard deviations of the difference.
    fn exceeds(self, usual: Tally) -> bool {
        let variance = usual.rate() * (1.0 - usual.rate()) * (1.0 / self.sent.max(1.0) + 1.0 / usual.sent.max(1.0));
        self.lost >= 1.0 && self.rate() > usual.rate() + 3.0 * variance.sqrt()
    }
}

pub(super) struct Congestion {
    window: f64,
    is_starting: bool,
    pub round_trip: Duration,
    deviation: Duration,
    /// The shortest round trips of this period and the last, and when this one began.
    bases: ([Duration; 2], Instant),
    /// A round ends when this datagram has been reported on.
    round_end: u32,
    round_shortest: Option<Duration>,
    /// How far the shortest round trip was above the base in the last rounds, the latest first.
    queues: [Duration; 3],
    was_limited: bool,
    calm_rounds: f64,
    usual: Tally,
    /// Only futile cuts raise this. Otherwise its own overflow would pass for the link's loss, a little at a time.
    most_usual: f64,
    recent: Tally,
    /// Loss in datagrams up to this one says nothing of the window as it is now.
    cut_at: u32,
    /// The cuts in a row, and the loss since the first of them.
    cuts: (u32, Tally),
    pub samples: u64,
}

impl Congestion {
    pub fn new(now: Instant) -> Congestion {
        Congestion {
            window: FIRST_WINDOW,
            is_starting: true,
            round_trip: Duration::ZERO,
            deviation: Duration::ZERO,
            bases: ([Duration::MAX; 2], now),
            round_end: 0,
            round_shortest: None,
            queues: [Duration::ZERO; 3],
            was_limited: false,
            calm_rounds: 0.0,
            usual: Tally::default(),
            most_usual: 0.0,
            recent: Tally::default(),
            cut_at: 0,
            cuts: (0, Tally::default()),
            samples: 0,
        }
    }

    /// The share of datagrams that the link loses by itself.
    pub fn own_loss(&self) -> f64 {
        self.usual.rate()
    }

    /// Whether that rests on enough, and is not in doubt.
    pub fn is_sure(&self) -> bool {
        self.cuts.0 == 0 && self.usual.sent >= 2.0 * SAMPLE
    }

    pub fn allows(&mut self, in_flight: usize) -> bool {
        self.was_limited |= in_flight as f64 >= self.window / 2.0;
        (in_flight as f64) < self.window
    }

    /// Between datagrams: a little less than fills the window in a round trip.
    pub fn gap(&self) -> Duration {
        self.round_trip.div_f64(self.window * if self.is_starting { 2.0 } else { 1.25 })
    }

    /// How long a report may take.
    pub fn patience(&self) -> Duration {
        self.round_trip + 4 * self.deviation + 2 * super::receiver::REPORT_DELAY
    }

    pub fn on_round_trip(&mut self, sample: Duration, now: Instant) {
        (self.round_trip, self.deviation) = match self.bases.0 {
            [Duration::MAX, Duration::MAX] => (sample, sample / 2),
            _ => ((self.round_trip * 7 + sample) / 8, (self.deviation * 3 + self.round_trip.abs_diff(sample)) / 4),
        };
        if now.duration_since(self.bases.1) > BASE_LIFE {
            self.bases = ([Duration::MAX, self.bases.0[0]], now);
            // Its own queue must not become the new base.
            self.window = (self.window / 2.0).max(LEAST_WINDOW);
            self.is_starting = true;
        }
        self.bases.0[0] = self.bases.0[0].min(sample);
        self.round_shortest = Some(self.round_shortest.unwrap_or(sample).min(sample));
    }

    /// Of the `sent` datagrams up to `highest`, `lost` did not come. `latest` is the last that has been sent.
    pub fn on_report(&mut self, highest: u32, sent: u32, lost: i64, latest: u32) {
        if highest - sent >= self.cut_at {
            self.recent = self.recent.plus(Tally { sent: sent.into(), lost: lost as f64 });
        }
        if highest < self.round_end {
            return;
        }
        let base = self.bases.0[0].min(self.bases.0[1]);
        let Some(shortest) = self.round_shortest.take() else { return };
        self.queues = [shortest.saturating_sub(base), self.queues[0], self.queues[1]];
        // Radios and busy hosts delay whole rounds too, but only a queue lasts.
        let (queue, standing) = (self.queues[0], self.queues.into_iter().min().unwrap_or_default());
        let own_queued = self.window * queue.div_duration_f64(shortest.max(SHORT_QUEUE));
        let is_queueing = standing >= SHORT_QUEUE && own_queued >= 1.0;
        // Among the link's own losses, those of a full buffer take many rounds to show.
        let is_lossy = self.own_loss() > 0.01;
        let was_limited = std::mem::take(&mut self.was_limited);
        self.round_end = latest + 1;
        if self.judge_loss(is_queueing && self.window > 2.0 * LEAST_WINDOW) {
            self.cut(if is_lossy && self.cuts.0 == 1 { GENTLE_CUT } else { CUT }, latest);
        } else if queue > TARGET_QUEUE && own_queued > TARGET_QUEUED {
            if standing > TARGET_QUEUE {
                (self.is_starting, self.calm_rounds) = (false, 0.0);
                self.window *= (base + TARGET_QUEUE).div_duration_f64(base + standing).clamp(0.5, 0.95);
            }
        } else if was_limited && self.cuts.0 == 0 {
            self.calm_rounds += 1.0;
            self.is_starting &= !is_queueing;
            // Like TCP at first, and faster for as long as nothing objects.
            let step = (0.5 + self.calm_rounds / 16.0).min(1.0 + self.window / 8.0);
            self.window += match (
                is_lossy && queue >= SHORT_QUEUE && own_queued >= 1.0,
                self.is_starting && queue < TARGET_QUEUE / 2,
            ) {
                (true, _) => step.min(self.window / 128.0),
                (false, true) => self.window * if is_lossy { 0.25 } else { 1.0 },
                (false, false) => step,
            };
        }
        self.window = self.window.clamp(LEAST_WINDOW, MOST_WINDOW);
        tracing::trace!(
            window = self.window as u32,
            ?base,
            ?queue,
            loss = self.own_loss(),
            cuts = self.cuts.0,
            was_limited
        );
    }

    /// Whether the loss calls for a cut.
    fn judge_loss(&mut self, is_queueing: bool) -> bool {
        let recent = self.recent;
        let is_sample = recent.sent
            >= if self.cuts.0 > 0 { SAMPLE_AFTER_CUT.max(2.0 / self.cuts.1.rate().max(1.0 / SAMPLE)) } else { SAMPLE };
        if !is_sample && (self.cuts.0 > 0 || !recent.exceeds(self.usual)) {
            return false;
        }
        self.recent = Tally::default();
        self.samples += u64::from(is_sample);
        if !recent.exceeds(self.usual) {
            let all = self.usual.plus(recent);
            let kept = (MEMORY / all.sent).min(1.0);
            let most = if is_queueing { self.usual.rate() } else { self.most_usual };
            self.usual = Tally { sent: all.sent * kept, lost: all.lost.clamp(0.0, all.sent * most) * kept };
            (self.most_usual, self.cuts) = (self.most_usual.min(self.usual.highest_likely_rate()), Default::default());
            return false;
        }
        // The first loss may have been congestion on top of the link's own.
        self.cuts = (self.cuts.0 + 1, if self.cuts.0 == 1 { recent } else { self.cuts.1.plus(recent) });
        if self.cuts.0 <= FUTILE_CUTS || is_queueing || self.cuts.1.rate() > MOST_OWN_LOSS {
            return true;
        }
        (self.usual, self.cuts, self.is_starting) = (self.cuts.1, Default::default(), true);
        self.most_usual = self.usual.highest_likely_rate();
        false
    }

    fn cut(&mut self, factor: f64, latest: u32) {
        self.window = (self.window * factor).max(LEAST_WINDOW);
        (self.is_starting, self.calm_rounds, self.cut_at) = (false, 0.0, latest);
    }

    /// Several reports in a row have not come.
    pub fn on_silence(&mut self, latest: u32) {
        self.cut(0.5, latest);
        self.recent = Tally::default();
        self.is_starting = true;
    }
}
