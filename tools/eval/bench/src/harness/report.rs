// SPDX-License-Identifier: GPL-2.0-only
//! A table of repeated measurements, the targets that they are held to, and their plots.

use std::fmt;
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use serde::Serialize;

use super::plot;

/// One figure over all runs.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    pub row: String,
    pub column: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    samples: Vec<f64>,
}

/// The bound of a target.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// Met by this value and by any lower one.
    AtMost(f64),
    /// Met by this value and by any higher one.
    AtLeast(f64),
}

#[derive(Debug, Serialize)]
struct Target {
    what: String,
    value: f64,
    goal: Goal,
    met: bool,
}

/// What a benchmark found. Rows and columns appear in the order of their first use.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    method: String,
    figures: Vec<Figure>,
    targets: Vec<Target>,
    #[serde(skip)]
    plots: Vec<(String, String)>,
}

/// A number with at least three significant digits, and commas between thousands.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if size < 100.0 && value.fract() != 0.0 || !value.is_finite() {
        let decimals = if size < 10.0 { 3 } else { 2 };
        return format!("{value:.decimals$}");
    }
    let mut text = format!("{size:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    if value < 0.0 {
        text.insert(0, '-');
    }
    text
}

impl Report {
    /// An empty report. `method` tells the reader how the figures were obtained.
    pub fn new(method: &str) -> Report {
        Report { method: method.to_owned(), ..Report::default() }
    }

    /// Adds one run's value of a figure, and logs it, in case the benchmark does not finish.
    pub fn record(&mut self, row: &str, column: &str, value: f64) {
        eprintln!("  {row}: {column}: {}", number(value));
        let same = |figure: &Figure| figure.row == row && figure.column == column;
        let old = self.figures.iter().position(same);
        let mut samples = old.map_or(Vec::new(), |at| self.figures[at].samples.clone());
        samples.push(value);
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let figure = Figure {
            row: row.to_owned(),
            column: column.to_owned(),
            median: (sorted[last / 2] + sorted[last.div_ceil(2)]) / 2.0,
            min: sorted[0],
            max: sorted[last],
            samples,
        };
        match old {
            Some(at) => self.figures[at] = figure,
            None => self.figures.push(figure),
        }
    }

    fn figure(&self, row: &str, column: &str) -> Option<&Figure> {
        self.figures.iter().find(|figure| figure.row == row && figure.column == column)
    }

    fn recorded(&self, row: &str, column: &str) -> Result<&Figure> {
        self.figure(row, column).with_context(|| format!("no {column:?} for {row:?}"))
    }

    /// The median of a figure.
    pub fn median(&self, row: &str, column: &str) -> Result<f64> {
        Ok(self.recorded(row, column)?.median)
    }

    /// The lowest and the highest value of a figure.
    pub fn range(&self, row: &str, column: &str) -> Result<RangeInclusive<f64>> {
        self.recorded(row, column).map(|figure| figure.min..=figure.max)
    }

    /// The median of `row` over that of `baseline`.
    pub fn ratio(&self, row: &str, baseline: &str, column: &str) -> Result<f64> {
        Ok(self.median(row, column)? / self.median(baseline, column)?)
    }

    /// Holds `value` to a goal. A miss is reported; it does not stop the benchmark.
    pub fn target(&mut self, what: &str, value: f64, goal: Goal) {
        let met = match goal {
            Goal::AtMost(bound) => value <= bound,
            Goal::AtLeast(bound) => value >= bound,
        };
        self.targets.push(Target { what: what.to_owned(), value, goal, met });
    }

    /// Plots a column as it stands, a bar for each row that has it, in `BENCH-name.svg`.
    pub fn plot(&mut self, name: &str, title: &str, column: &str) -> Result<()> {
        let bars: Vec<_> = self.figures.iter().filter(|figure| figure.column == column).collect();
        ensure!(!bars.is_empty(), "no {column:?} to plot");
        self.plots.push((name.to_owned(), plot::bars(title, &bars)));
        Ok(())
    }

    /// Writes `bench.json` and the plots into `directory`.
    pub fn save(&self, directory: &Path, bench: &str) -> Result<()> {
        let write = |name: String, text: &str| {
            let path = directory.join(name);
            fs::write(&path, format!("{text}\n")).with_context(|| path.display().to_string())
        };
        write(format!("{bench}.json"), &serde_json::to_string_pretty(self)?)?;
        self.plots.iter().try_for_each(|(name, svg)| write(format!("{bench}-{name}.svg"), svg))
    }

    fn cell(&self, row: &str, column: &str) -> String {
        let Some(figure) = self.figure(row, column) else { return String::new() };
        let [median, min, max] = [figure.median, figure.min, figure.max].map(number);
        if min == max {
            median
        } else {
            format!("{median} ({min}–{max})")
        }
    }
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

/// Writes a Markdown table whose columns also line up in a terminal.
fn table(out: &mut fmt::Formatter, lines: &[Vec<String>]) -> fmt::Result {
    let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    for line in [&lines[0], &rule].into_iter().chain(&lines[1..]) {
        for (cell, width) in line.iter().zip(&widths) {
            write!(out, "| {cell:width$} ")?;
        }
        writeln!(out, "|")?;
    }
    writeln!(out)
}

impl fmt::Display for Report {
    /// Rows that have the same columns share a table.
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let runs = self.figures.iter().map(|figure| figure.samples.len()).max().unwrap_or(0);
        writeln!(out, "{}\nMedian (range); runs: {runs}.\n", self.method)?;
        let rows = distinct(self.figures.iter().map(|figure| figure.row.as_str()));
        let columns_of = |row: &str| -> Vec<&str> {
            self.figures.iter().filter(|it| it.row == row).map(|it| it.column.as_str()).collect()
        };
        for columns in distinct(rows.iter().map(|row| columns_of(row))) {
            let mut lines = vec![[""].iter().chain(&columns).map(|&it| it.to_owned()).collect()];
            for &row in rows.iter().filter(|row| columns_of(row) == columns) {
                let cells = columns.iter().map(|column| self.cell(row, column));
                lines.push([row.to_owned()].into_iter().chain(cells).collect());
            }
            table(out, &lines)?;
        }
        if self.targets.is_empty() {
            return Ok(());
        }
        let mut lines = vec![["Target", "Goal", "Measured", ""].map(String::from).to_vec()];
        for Target { what, value, goal, met } in &self.targets {
            let goal = match *goal {
                Goal::AtMost(bound) => format!("at most {}", number(bound)),
                Goal::AtLeast(bound) => format!("at least {}", number(bound)),
            };
            let verdict = if *met { "met" } else { "MISSED" };
            lines.push(vec![what.clone(), goal, number(*value), verdict.to_owned()]);
        }
        table(out, &lines)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_median_and_range() {
        let mut report = Report::new("");
        [3000.0, 1000.0, 9000.0].into_iter().for_each(|value| report.record("a", "x", value));
        assert_eq!(report.cell("a", "x"), "3,000 (1,000–9,000)");
        report.record("a", "x", 4000.0);
        assert_eq!(report.median("a", "x").unwrap(), 3500.0);
        assert!(report.median("a", "y").is_err());
    }

    #[test]
    fn formats_numbers() {
        let texts = [0.0, 1.0049, 12.346, 999.6, 1234567.0, -123456.0].map(number);
        assert_eq!(texts, ["0", "1.005", "12.35", "1,000", "1,234,567", "-123,456"]);
    }

    #[test]
    fn a_miss_and_an_undefined_value_are_both_missed() {
        let mut report = Report::new("");
        report.target("low", 1.0, Goal::AtMost(1.0));
        report.target("high", 1.0, Goal::AtLeast(2.0));
        report.target("undefined", f64::NAN, Goal::AtMost(2.0));
        assert_eq!(report.to_string().matches("MISSED").count(), 2);
    }

    #[test]
    fn saves_json_and_plots_with_text_as_text() {
        let mut report = Report::new("method");
        report.record("a <b> & c", "x", 2.0);
        report.plot("p", "title", "x").unwrap();
        let directory = tempfile::tempdir().unwrap();
        report.save(directory.path(), "n").unwrap();
        let read = |name: &str| fs::read_to_string(directory.path().join(name)).unwrap();
        assert!(read("n-p.svg").contains("a &lt;b&gt; &amp; c"));
        let json: serde_json::Value = serde_json::from_str(&read("n.json")).unwrap();
        assert_eq!(json["figures"][0]["median"], 2.0);
    }
}
