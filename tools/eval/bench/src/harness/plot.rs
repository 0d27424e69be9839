// SPDX-License-Identifier: GPL-2.0-only
//! Bar charts in SVG.

use svg::node::element::{Line, Rectangle, Text};
use svg::Document;

use super::report::{number, Figure};

const ROW: f64 = 24.0;
const TOP: f64 = 56.0;
const LONGEST_BAR: f64 = 380.0;
/// The width of an average letter, with some to spare.
const LETTER: f64 = 7.0;

fn text(content: &str, x: f64, y: f64) -> Text {
    Text::new(content).set("x", x).set("y", y)
}

/// A bar from zero to each median, with a line over the range. Stock Linux's bars are grey.
pub fn bars(title: &str, figures: &[&Figure]) -> String {
    let letters = figures.iter().map(|figure| figure.row.chars().count()).max().unwrap_or(0);
    let left = 20.0 + LETTER * letters as f64;
    let largest = figures.iter().map(|figure| figure.max).fold(f64::MIN_POSITIVE, f64::max);
    let x = |value: f64| left + (value.max(0.0) / largest * LONGEST_BAR).round();
    let width = (left + LONGEST_BAR + 90.0).max(20.0 + (LETTER + 1.5) * title.len() as f64);
    let height = TOP + ROW * figures.len() as f64 + 10.0;
    let legend = format!("{}; bars are medians, lines are ranges", figures[0].column);

    let mut chart = Document::new()
        .set("width", width)
        .set("height", height)
        .set("font-family", "sans-serif")
        .set("font-size", 13)
        .add(Rectangle::new().set("width", "100%").set("height", "100%").set("fill", "white"))
        .add(text(title, 10.0, 22.0).set("font-weight", "bold"))
        .add(text(&legend, 10.0, 41.0).set("fill", "#555"));
    for (index, figure) in figures.iter().enumerate() {
        let y = TOP + ROW * index as f64;
        let is_stock = figure.row.to_lowercase().contains("stock");
        let bar = Rectangle::new()
            .set("x", left)
            .set("y", y)
            .set("width", x(figure.median) - left)
            .set("height", 18)
            .set("fill", if is_stock { "#aaa" } else { "#4c8fd1" });
        let range = Line::new()
            .set("x1", x(figure.min))
            .set("x2", x(figure.max))
            .set("y1", y + 9.0)
            .set("y2", y + 9.0)
            .set("stroke", "black");
        chart = chart
            .add(text(&figure.row, left - 8.0, y + 14.0).set("text-anchor", "end"))
            .add(bar)
            .add(range)
            .add(text(&number(figure.median), x(figure.max) + 6.0, y + 14.0));
    }
    chart.to_string()
}
