//! Summaries of measurements.

pub(crate) fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

/// The 0th to the 100th, or none of no values.
pub(crate) fn percentiles(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let rank = |percent: usize| (percent * values.len()).div_ceil(100).saturating_sub(1);
    (0..=100).filter_map(|percent| values.get(rank(percent)).copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_values_that_occurred() {
        let of_200 = percentiles((1..=200).map(f64::from));
        assert_eq!([of_200[0], of_200[50], of_200[99], of_200[100]], [1.0, 100.0, 198.0, 200.0]);
        assert_eq!(percentiles((1..=400).rev().map(f64::from))[99], 396.0);
        assert_eq!(percentiles([7.0].into_iter())[99], 7.0);
        assert!(percentiles(std::iter::empty()).is_empty());
    }
}
