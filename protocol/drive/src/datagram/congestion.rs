//! How many datagrams may be under way. It does no I/O and is told the time.
//!
//! A queue that grows is congestion. So is loss that has risen, until it turns out not to fall when less is sent: then
//! it is the link's own, and is only made up for.
//!
//! Windows are in datagrams, and a round is one round trip. The numbers that name no source are not derived: each
//! comment says what the value trades off, and the modelled links in `tests` show what changing it does.

use std::time::Duration;

use tokio::time::Instant;

use super::receiver::REPORT_DELAY;

// The window.

/// What draws one report from the receiver without a wait for its timer.
const FIRST_WINDOW: f64 = 16.0;
/// Enough that three later datagrams can still show the loss of one.
const LEAST_WINDOW: f64 = 4.0;
/// 4.6 MB, or a gigabit for 37 ms. It must stay below the receiver's window against replays.
const MOST_WINDOW: f64 = 4000.0;
/// It grows only after a round that used this part of it. A pacer seldom fills it, and an idle sender proves nothing.
const USED_PART: f64 = 0.5;

// Pacing.

/// Windows per round trip at the start, when the next window is twice this one.
const STARTING_PACE: f64 = 2.0;
/// And later. As in QUIC, it is a little over 1, so that a late timer does not leave the window unused.
const STEADY_PACE: f64 = 1.25;

// The round trip, estimated as in TCP.

/// A new sample counts for one in so many parts of the mean, and of the deviation.
const MEAN_PARTS: u32 = 8;
const DEVIATION_PARTS: u32 = 4;
/// The first sample comes with no deviation, which is taken to be this part of it.
const FIRST_DEVIATION_PARTS: u32 = 2;
/// A report is late once it is this many deviations behind the mean.
const LATE_DEVIATIONS: u32 = 4;
/// The receiver may hold a report back, and its coarse timer may take as long again.
const HELD_REPORT: Duration = REPORT_DELAY.saturating_mul(2);
/// The base, which is the shortest round trip, is looked for afresh this often, since paths change. BBR does the same.
const BASE_LIFE: Duration = Duration::from_secs(10);
/// The window then shrinks to this part, so that its own queue drains and does not become the new base.
const BASE_CUT: f64 = 0.5;

// Queues, which show as round trips above the base.

/// The queue that it is content to stand in. TCP fills far longer ones before it backs off, and so goes first.
const TARGET_QUEUE: Duration = Duration::from_millis(4);
/// However long the queue, it keeps this many datagrams in it, so that it gets somewhere beside a TCP flow that fills
/// it.
const TARGET_QUEUED: f64 = 8.0;
/// A buffer may be too shallow for that. So loss that comes with even this much of a queue is not taken for the link's
/// own. A shorter one cannot be told from the timer's tick.
const SHORT_QUEUE: Duration = Duration::from_millis(1);
/// With less than one datagram in it, the queue is someone else's.
const LEAST_QUEUED: f64 = 1.0;
/// So is any beside a window this small, which must not be kept from learning the link's own loss.
const LEAST_QUEUEING_WINDOW: f64 = 2.0 * LEAST_WINDOW;
/// A queue counts once it has stood for this many rounds. Radios and busy hosts delay whole rounds too, but not for
/// long.
const STANDING_ROUNDS: usize = 3;
/// A round with too long a queue leaves at least this part of the window, as a loss does in Reno.
const DEEPEST_QUEUE_CUT: f64 = 0.5;
/// And at most this part, so that a queue just over the target still drains.
const MILDEST_QUEUE_CUT: f64 = 0.95;

// Growth in one round.

/// The start ends before the target is reached, since one more doubling would overshoot it.
const STARTING_QUEUE: Duration = TARGET_QUEUE.checked_div(2).unwrap();
/// The part of the window that is added at the start: it doubles, as in TCP.
const STARTING_GROWTH: f64 = 1.0;
/// Among a link's own losses, those of a full buffer take many rounds to show, so there it starts more slowly.
const LOSSY_STARTING_GROWTH: f64 = 0.25;
/// After the start. With a cut to 0.7, about half a datagram a round takes as much of a link as Reno does.
const FIRST_STEP: f64 = 0.5;
/// The step gains a datagram in this many calm rounds: soon enough to fill a fast link, too late to crowd out TCP.
const ROUNDS_PER_STEP: f64 = 16.0;
/// The step is at most Reno's one datagram and this part of the window, which bounds what a full buffer drops.
const RENO_STEP: f64 = 1.0;
const MOST_GROWTH: f64 = 1.0 / 8.0;
/// On a lossy link with a queue, where overflow is near and slow to show, it only creeps.
const CREEPING_GROWTH: f64 = 1.0 / 128.0;

// Loss.

/// As in CUBIC.
const CUT: f64 = 0.7;
/// On a lossy link a first rise is often chance, so it costs half as much.
const GENTLE_CUT: f64 = 0.85;
/// When no reports come, as after a loss in Reno.
const SILENCE_CUT: f64 = 0.5;
/// After this many cuts in a row have not helped, the loss is the link's. They leave about a third of the window.
const FUTILE_CUTS: u32 = 3;
/// A link is lossy if it loses more than this by itself: a few in every sample, among which overflow can hide.
const LOSSY: f64 = 0.01;
/// No link is taken to lose more than this by itself, so that a path that is badly overloaded is always yielded to.
const MOST_OWN_LOSS: f64 = 0.4;
/// Datagrams in one sample of the loss. At the half percent from which coding pays, it has about one loss.
const SAMPLE: f64 = 256.0;
/// After a cut the window is small and a whole sample slow to come, so one is as short as this,
const SAMPLE_AFTER_CUT: f64 = 48.0;
/// provided that the loss which led to the cut would show in it this many times.
const LOSSES_AFTER_CUT: f64 = 2.0;
/// The link's own loss is known once it rests on more than one sample.
const SURE_AFTER: f64 = 2.0 * SAMPLE;
/// Datagrams in the memory of the link's own loss: 32 samples, or about 9 MB. More is steadier, and slower to follow.
const MEMORY: f64 = 8192.0;
/// A rise in loss counts from this many standard deviations. It is tested in every round, so chance must seldom pass.
const RISE_DEVIATIONS: f64 = 3.0;
/// The link's own loss may be this many above what was measured. Fewer than for a rise, so that no rise is absorbed.
const LIKELY_DEVIATIONS: f64 = 2.0;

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
        self.rate() + LIKELY_DEVIATIONS * (self.rate() / self.sent.max(1.0)).sqrt()
    }

    fn plus(self, other: Tally) -> Tally {
        Tally { sent: self.sent + other.sent, lost: self.lost + other.lost }
    }

    /// By more than chance explains, given the variance of the difference of two binomial rates.
    fn exceeds(self, usual: Tally) -> bool {
        let variance = usual.rate() * (1.0 - usual.rate()) * (1.0 / self.sent.max(1.0) + 1.0 / usual.sent.max(1.0));
        self.lost >= 1.0 && self.rate() > usual.rate() + RISE_DEVIATIONS * variance.sqrt()
    }
}

/// Tells the link's own loss from that of congestion.
#[derive(Default)]
struct Loss {
    usual: Tally,
    /// Only futile cuts raise this. Otherwise its own overflow would pass for the link's loss, a little at a time.
    most_usual: f64,
    recent: Tally,
    /// The cuts in a row, and the loss since the first of them.
    cuts: u32,
    since_cut: Tally,
    samples: u64,
}

pub(super) struct Congestion {
    window: f64,
    is_starting: bool,
    round_trip: Duration,
    deviation: Duration,
    /// The shortest round trips of this period and the last.
    shortest: Duration,
    shortest_before: Duration,
    period_began: Instant,
    /// A round ends when this datagram has been reported on.
    round_end: u32,
    round_shortest: Option<Duration>,
    /// How far the shortest round trip was above the base in the last rounds, the latest first.
    queues: [Duration; STANDING_ROUNDS],
    was_limited: bool,
    calm_rounds: f64,
    loss: Loss,
    /// Loss in datagrams up to this one says nothing of the window as it is now.
    cut_at: u32,
}

impl Congestion {
    pub fn new(now: Instant) -> Congestion {
        Congestion {
            window: FIRST_WINDOW,
            is_starting: true,
            round_trip: Duration::ZERO,
            deviation: Duration::ZERO,
            shortest: Duration::MAX,
            shortest_before: Duration::MAX,
            period_began: now,
            round_end: 0,
            round_shortest: None,
            queues: [Duration::ZERO; STANDING_ROUNDS],
            was_limited: false,
            calm_rounds: 0.0,
            loss: Loss::default(),
            cut_at: 0,
        }
    }

    /// The share of datagrams that the link loses by itself.
    pub fn own_loss(&self) -> f64 {
        self.loss.usual.rate()
    }

    /// How many samples of that there have been, if it rests on enough and is not in doubt.
    pub fn sure_samples(&self) -> Option<u64> {
        (self.loss.cuts == 0 && self.loss.usual.sent >= SURE_AFTER).then_some(self.loss.samples)
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    pub fn allows(&mut self, in_flight: usize) -> bool {
        self.was_limited |= in_flight as f64 >= self.window * USED_PART;
        (in_flight as f64) < self.window
    }

    /// Between datagrams: a little less than fills the window in a round trip.
    pub fn gap(&self) -> Duration {
        self.round_trip.div_f64(self.window * if self.is_starting { STARTING_PACE } else { STEADY_PACE })
    }

    /// How long a report may take.
    pub fn report_timeout(&self) -> Duration {
        self.round_trip + LATE_DEVIATIONS * self.deviation + HELD_REPORT
    }

    fn base(&self) -> Duration {
        self.shortest.min(self.shortest_before)
    }

    pub fn on_round_trip(&mut self, sample: Duration, now: Instant) {
        if self.base() == Duration::MAX {
            self.deviation = sample / FIRST_DEVIATION_PARTS;
            self.round_trip = sample;
        } else {
            let smooth = |old: Duration, new: Duration, parts: u32| (old * (parts - 1) + new) / parts;
            self.deviation = smooth(self.deviation, self.round_trip.abs_diff(sample), DEVIATION_PARTS);
            self.round_trip = smooth(self.round_trip, sample, MEAN_PARTS);
        }
        if now.duration_since(self.period_began) > BASE_LIFE {
            self.shortest_before = std::mem::replace(&mut self.shortest, Duration::MAX);
            self.period_began = now;
            self.window = (self.window * BASE_CUT).max(LEAST_WINDOW);
            self.is_starting = true;
        }
        self.shortest = self.shortest.min(sample);
        self.round_shortest = Some(self.round_shortest.unwrap_or(sample).min(sample));
    }

    /// Of the `sent` datagrams up to `highest`, `lost` did not come. `latest` is the last that has been sent.
    pub fn on_report(&mut self, highest: u32, sent: u32, lost: i64, latest: u32) {
        if highest - sent >= self.cut_at {
            self.loss.recent = self.loss.recent.plus(Tally { sent: sent.into(), lost: lost as f64 });
        }
        if let Some(shortest) = self.round_shortest.take_if(|_| highest >= self.round_end) {
            self.end_round(shortest, latest);
        }
    }

    /// Cuts the window for loss, shrinks it for a queue, or else lets it grow.
    fn end_round(&mut self, shortest: Duration, latest: u32) {
        let base = self.base();
        let queue = shortest.saturating_sub(base);
        self.queues.rotate_right(1);
        self.queues[0] = queue;
        let standing = self.queues.into_iter().min().unwrap_or_default();
        // The part of the window that waits in the queue, as in Vegas.
        let own_queued = self.window * queue.div_duration_f64(shortest.max(SHORT_QUEUE));
        let is_queueing = standing >= SHORT_QUEUE && own_queued >= LEAST_QUEUED;
        let is_lossy = self.own_loss() > LOSSY;
        let was_limited = std::mem::take(&mut self.was_limited);
        self.round_end = latest + 1;
        if self.calls_for_cut(is_queueing && self.window > LEAST_QUEUEING_WINDOW) {
            self.cut(if is_lossy && self.loss.cuts == 1 { GENTLE_CUT } else { CUT }, latest);
        } else if queue > TARGET_QUEUE && own_queued > TARGET_QUEUED {
            if standing > TARGET_QUEUE {
                self.is_starting = false;
                self.calm_rounds = 0.0;
                let to_target = (base + TARGET_QUEUE).div_duration_f64(base + standing);
                self.window *= to_target.clamp(DEEPEST_QUEUE_CUT, MILDEST_QUEUE_CUT);
            }
        } else if was_limited && self.loss.cuts == 0 {
            self.calm_rounds += 1.0;
            self.is_starting &= !is_queueing;
            // Like TCP at first, and faster for as long as nothing objects.
            let step = (FIRST_STEP + self.calm_rounds / ROUNDS_PER_STEP).min(RENO_STEP + self.window * MOST_GROWTH);
            self.window += if is_lossy && queue >= SHORT_QUEUE && own_queued >= LEAST_QUEUED {
                step.min(self.window * CREEPING_GROWTH)
            } else if self.is_starting && queue < STARTING_QUEUE {
                self.window * if is_lossy { LOSSY_STARTING_GROWTH } else { STARTING_GROWTH }
            } else {
                step
            };
        }
        self.window = self.window.clamp(LEAST_WINDOW, MOST_WINDOW);
        let cuts = self.loss.cuts;
        tracing::trace!(window = self.window as u32, ?base, ?queue, loss = self.own_loss(), cuts, was_limited);
    }

    /// Whether the recent loss is congestion. If not, it goes into the link's own.
    fn calls_for_cut(&mut self, is_queueing: bool) -> bool {
        let loss = &mut self.loss;
        let recent = loss.recent;
        let after_cut = SAMPLE_AFTER_CUT.max(LOSSES_AFTER_CUT / loss.since_cut.rate().max(1.0 / SAMPLE));
        let is_sample = recent.sent >= if loss.cuts > 0 { after_cut } else { SAMPLE };
        let has_risen = recent.exceeds(loss.usual);
        // Only a first rise is acted on before its sample is complete.
        if !is_sample && (loss.cuts > 0 || !has_risen) {
            return false;
        }
        loss.recent = Tally::default();
        loss.samples += u64::from(is_sample);
        if has_risen {
            // The first loss may have been congestion on top of the link's own, so the second starts the tally afresh.
            loss.since_cut = if loss.cuts == 1 { recent } else { loss.since_cut.plus(recent) };
            loss.cuts += 1;
            if loss.cuts <= FUTILE_CUTS || is_queueing || loss.since_cut.rate() > MOST_OWN_LOSS {
                return true;
            }
            loss.usual = loss.since_cut;
            loss.most_usual = loss.usual.highest_likely_rate();
            self.is_starting = true;
        } else {
            let all = loss.usual.plus(recent);
            let kept = (MEMORY / all.sent).min(1.0);
            let most = if is_queueing { loss.usual.rate() } else { loss.most_usual };
            loss.usual = Tally { sent: all.sent * kept, lost: all.lost.clamp(0.0, all.sent * most) * kept };
            loss.most_usual = loss.most_usual.min(loss.usual.highest_likely_rate());
        }
        loss.cuts = 0;
        loss.since_cut = Tally::default();
        false
    }

    fn cut(&mut self, factor: f64, latest: u32) {
        self.window = (self.window * factor).max(LEAST_WINDOW);
        self.is_starting = false;
        self.calm_rounds = 0.0;
        self.cut_at = latest;
    }

    /// Several reports in a row have not come.
    pub fn on_silence(&mut self, latest: u32) {
        self.cut(SILENCE_CUT, latest);
        self.loss.recent = Tally::default();
        self.is_starting = true;
    }
}
