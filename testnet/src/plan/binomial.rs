//! The binomial distribution.

/// Each step halves the error, so this reaches the precision of a float.
const BISECTIONS: usize = 60;
/// Adding less than this share of a float does not change it.
const NEGLIGIBLE: f64 = 1e-17;

/// The logarithm of the number of ways to pick `k` of `n`.
pub(super) fn ln_choose(n: u64, k: u64) -> f64 {
    let ln_factorial = |n: u64| libm::lgamma(n as f64 + 1.0);
    ln_factorial(n) - ln_factorial(k) - ln_factorial(n - k)
}

/// The chance that just `k` of `trials` independent events happen, each with a `chance` that is neither 0 nor 1.
pub(super) fn exactly(k: u64, trials: u64, chance: f64) -> f64 {
    libm::exp(ln_choose(trials, k) + k as f64 * libm::log(chance) + (trials - k) as f64 * libm::log1p(-chance))
}

/// The chance that more than `most` of `trials` independent events happen, each with `chance`.
pub fn more_than(most: u64, trials: u64, chance: f64) -> f64 {
    if most >= trials || chance <= 0.0 {
        return 0.0;
    } else if chance >= 1.0 {
        return 1.0;
    }
    // The smaller tail is summed from its largest term, and only while that matters.
    let tail = |terms: &mut dyn Iterator<Item = u64>| {
        let mut sum = 0.0;
        for term in terms.map(|k| exactly(k, trials, chance)) {
            sum += term;
            if term <= sum * NEGLIGIBLE {
                break;
            }
        }
        sum
    };
    if most as f64 >= trials as f64 * chance {
        tail(&mut (most + 1..=trials))
    } else {
        1.0 - tail(&mut (0..=most).rev())
    }
}

/// The Clopper-Pearson interval for a rate: it covers the true one with at least this `confidence`.
pub fn binomial_interval(successes: u64, trials: u64, confidence: f64) -> (f64, f64) {
    let lowest = |successes: u64| {
        let Some(fewer) = successes.checked_sub(1) else { return 0.0 };
        let mut low = 0.0;
        let mut high = 1.0;
        for _ in 0..BISECTIONS {
            let middle = (low + high) / 2.0;
            if more_than(fewer, trials, middle) < (1.0 - confidence) / 2.0 { low = middle } else { high = middle }
        }
        low
    };
    (lowest(successes), 1.0 - lowest(trials.saturating_sub(successes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_and_intervals_match_their_closed_forms() {
        let close = |a: f64, b: f64| assert!((a / b - 1.0).abs() < 1e-9, "{a} {b}");
        close(more_than(0, 10, 0.3), 1.0 - 0.7f64.powi(10));
        close(more_than(19, 20, 0.01), 1e-40);
        close(more_than(2, 5, 0.5), 0.5);
        let (low, high) = binomial_interval(0, 100, 0.95);
        close(high, 1.0 - 0.025f64.powf(0.01));
        assert_eq!((low, binomial_interval(100, 100, 0.95).1), (0.0, 1.0));
    }
}
