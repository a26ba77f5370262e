//! The three plots of "Non-local redundancy".

use super::ReportError;
use super::chart::{Chart, Series};
use super::page::document;
use crate::plan::{ALPHA, Group, PlanError};

const TOTAL: u64 = 128;
const LOSSES: [f64; 4] = [0.01, 0.05, 0.1, 0.5];

fn curve(label: String, xs: impl Iterator<Item = f64>, group: impl Fn(f64) -> Result<Group, PlanError>) -> Series {
    let line = xs.filter_map(|x| Some((x, group(x).ok()?.parities as f64))).collect();
    Series { label, line, ..Series::default() }
}

/// A page that plots parities against the loss ε, the allowed failure α and the data chunks m.
pub fn paper_page() -> Result<String, ReportError> {
    let by_loss = [0.1, 1e-3, ALPHA].map(|alpha| {
        let losses = (0..=100).map(|step| f64::from(step) / 200.0);
        curve(format!("α = {alpha:e}"), losses, |loss| Group::for_total(TOTAL, loss, alpha))
    });
    let by_alpha = LOSSES.map(|loss| {
        let alphas = (10..=90).map(|step| 10f64.powf(f64::from(-step) / 10.0));
        curve(format!("ε = {loss}"), alphas, |alpha| Group::for_total(TOTAL, loss, alpha))
    });
    let by_data = LOSSES.map(|loss| {
        curve(format!("ε = {loss}"), (1..=TOTAL).map(|m| m as f64), |m| Group::for_data(m as u64, loss, ALPHA))
    });
    let draw = |title: String, x_label, series: &[Series]| {
        Chart { title: &title, x_label, y_label: "parities k", categories: &[] }.svg(series)
    };
    let plots = [
        draw(format!("Parities among {TOTAL} chunks, by loss"), "chunk loss ε", &by_loss)?,
        draw(format!("Parities among {TOTAL} chunks, by allowed failure"), "allowed failure α", &by_alpha)?,
        draw(format!("Parities by data chunks, at α = {ALPHA:e}"), "data chunks m", &by_data)?,
    ];
    let about = "A group of m data chunks and k parities fails when more than k are lost. Each is lost by itself with the \
                 chance ε. The plots show the least k that fails with a chance of at most α.";
    Ok(document("How many parities a group needs", &format!("<p>{about}</p>\n{}", plots.concat())))
}
