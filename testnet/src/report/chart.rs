//! Draws series as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use unicode_width::UnicodeWidthStr;

use super::ReportError;
use super::axis::Axis;

/// Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
pub(super) const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];
const WIDTH: u32 = 640;
const HEIGHT: u32 = 340;
/// The legend takes this many pixels for each column of its longest label, up to so many columns.
const COLUMN_WIDTH: u32 = 7;
const MOST_COLUMNS: usize = 36;
const FONT: &str = "sans-serif";

/// A picture that stands by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plot {
    /// What it shows, in lower-case letters, digits and hyphens. No two plots of an outcome have the same.
    pub name: String,
    /// The document.
    pub svg: String,
}

pub(super) struct Mark {
    pub x: f64,
    pub y: f64,
    /// As in [`crate::scenario::Metric`].
    pub interval: Option<(f64, f64)>,
}

#[derive(Default)]
pub(super) struct Series {
    /// The settings that set it apart from the others. Those that are not in the title make its label.
    pub keys: Vec<String>,
    pub label: String,
    pub marks: Vec<Mark>,
    /// Of x and y, as plotters takes them.
    pub line: Vec<(f64, f64)>,
}

impl Series {
    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.marks.iter().map(|mark| (mark.x, mark.y)).chain(self.line.iter().copied())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Chart<'a> {
    pub title: &'a str,
    pub x_label: &'a str,
    pub y_label: &'a str,
    /// If there are any, x is an index into them.
    pub categories: &'a [String],
}

impl Chart<'_> {
    pub fn svg(&self, series: &[Series]) -> Result<String, ReportError> {
        let mut svg = String::new();
        let drawn = self.draw(&SVGBackend::with_string(&mut svg, (WIDTH, HEIGHT)).into_drawing_area(), series);
        drawn.map_err(|error| ReportError(error.to_string()))?;
        // XML has no way to write most control characters.
        Ok(svg.replace(" opacity=\"1\"", "").replace(|c: char| c.is_control() && c != '\n', " "))
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>, series: &[Series]) -> DrawResult<(), SVGBackend<'_>> {
        let points = || series.iter().flat_map(Series::points);
        let x = match self.categories {
            [] => Axis::fitting(points().map(|(x, _)| x), false),
            words => Axis::named(words),
        };
        let is_rate = series.iter().flat_map(|series| &series.marks).any(|mark| mark.interval.is_some());
        let y = if is_rate { Axis::percent() } else { Axis::fitting(points().map(|(_, y)| y), true) };
        let longest = series.iter().map(|series| series.label.width()).max().unwrap_or(0).min(MOST_COLUMNS) as u32;
        let legend_width = if longest == 0 { 0 } else { 24 + COLUMN_WIDTH * longest };
        area.fill(&WHITE)?;
        area.draw(&Text::new(self.title, (14, 10), (FONT, 18)))?;
        let mut chart = ChartBuilder::on(area)
            .margin(8)
            .margin_top(38)
            .margin_right(16 + legend_width)
            .x_label_area_size(42)
            .y_label_area_size(62)
            .build_cartesian_2d(x.clone(), y.clone())?;
        chart
            .configure_mesh()
            .bold_line_style(RGBColor(230, 230, 230))
            .label_style((FONT, 15))
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .x_label_formatter(&|at| x.label(*at))
            .y_label_formatter(&|at| y.label(*at))
            .draw()?;
        for (row, (series, colour)) in (0..).zip(series.iter().zip(COLOURS.iter().cycle())) {
            chart.draw_series(LineSeries::new(series.line.iter().copied(), colour.stroke_width(2)))?;
            let bar = |mark: &Mark| {
                mark.interval.map(|(low, high)| ErrorBar::new_vertical(mark.x, low, mark.y, high, colour.filled(), 6))
            };
            chart.draw_series(series.marks.iter().filter_map(bar))?;
            let dots = series.marks.iter().filter(|mark| mark.interval.is_none());
            chart.draw_series(dots.map(|mark| Circle::new((mark.x, mark.y), 4, colour.filled())))?;
            if !series.label.is_empty() {
                let left = (WIDTH - legend_width) as i32;
                let top = 44 + 20 * row;
                area.draw(&Rectangle::new([(left, top), (left + 10, top + 10)], colour.filled()))?;
                area.draw(&Text::new(series.label.as_str(), (left + 16, top), (FONT, 15)))?;
            }
        }
        area.present()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_legend_is_as_wide_as_its_labels_look() {
        let chart = Chart { title: "", x_label: "", y_label: "", categories: &[] };
        let layout =
            |label: &str| chart.svg(&[Series { label: label.into(), ..Series::default() }]).unwrap().replace(label, "");
        for label in ["蜂巣", "🐝🍯", "e\u{301}te\u{301}s"] {
            assert_eq!(layout(label), layout("QQQQ"), "{label}");
        }
        assert_ne!(layout("QQ"), layout("QQQQ"));
    }
}
