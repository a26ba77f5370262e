//! A scenario's outcome as a table, CSV, plots and a page, and the plots of the paper.

mod axis;
mod chart;
mod page;
mod paper;
mod plots;
mod table;

pub use chart::Plot;
pub use page::page;
pub use paper::paper_page;
pub use plots::plots;
pub use table::{csv, table, verdict_line};

/// Why a report could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot draw a plot: {0}")]
pub struct ReportError(String);

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::scenario::Outcome;

    const MARKUP: &str = "=<script>\"a\",b</script>";

    fn outcome() -> Outcome {
        let point = |word: &str, nodes: u32, value: f64| {
            let metrics = json!({
                "availability": { "value": value, "counts": [1, 2], "interval": [0.25, 1.0] },
                "hops": { "value": 2.0 },
            });
            let timeline = [0, 60].map(|at| json!({ "at_secs": at, "metrics": metrics }));
            json!({ "values": [word, nodes], "metrics": metrics, "theory": 0.6, "timeline": timeline,
                    "latency_ms": [1, 5, 900], "stored_chunks": [] })
        };
        let outcome = json!({
            "title": MARKUP, "about": MARKUP, "simulated": true, "seed": 1, "axes": ["workload.level", "network.nodes"],
            "points": [point(MARKUP, 10, 0.5), point(MARKUP, 1000, 1.0), point("b", 10, 0.5), point("b", 1000, 0.5)],
            "verdicts": [{ "point": 0, "text": MARKUP, "passed": false }], "passed": false,
        });
        serde_json::from_value(outcome).unwrap()
    }

    #[test]
    fn the_table_leaves_out_what_does_not_vary() {
        let rows = table(&outcome());
        assert_eq!(rows[0], ["level", "nodes", "availability", "theory"]);
        assert_eq!(rows[3], ["b", "10", "50.0% (25.0-100%)", "60.0%"]);
    }

    #[test]
    fn text_stays_text_in_pages_and_spreadsheets() {
        let page = page(&outcome()).unwrap();
        assert!(page.contains("<svg") && page.contains("&lt;script&gt;") && !page.contains("<script"));
        let line = "\"'=<script>\"\"a\"\",b</script>\",10,0.5,0.25,1,1,2,2,0.6,false";
        assert_eq!(csv(&outcome()).lines().nth(1), Some(line));
    }

    #[test]
    fn plots_are_named_by_what_they_show() {
        let names: Vec<String> = plots(&outcome()).unwrap().into_iter().map(|plot| plot.name).collect();
        assert_eq!(
            names,
            ["availability-by-nodes", "availability-over-time", "hops-over-time", "latency-distribution"]
        );
        assert_eq!(paper_page().unwrap().matches("<svg").count(), 3);
    }
}
