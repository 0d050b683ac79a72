// SPDX-License-Identifier: GPL-2.0

//! The tables that every form of output shares.

use crate::{
    params,
    results::{Cell, Comparison, Spread, Status},
    verdict::{Figure, Verdict},
    workload::Over,
};
use pagewise_text::Columns;

/// Rows of cells; the first row is the heading.
pub struct Table(pub Vec<Vec<String>>);

impl Table {
    pub fn widths(&self) -> Vec<usize> {
        Columns::left(&self.0).widths()
    }

    /// The rows, with their columns aligned.
    pub fn lines(&self) -> Vec<String> {
        Columns::left(&self.0).lines()
    }

    /// Leaves out the columns with these headings.
    fn without(mut self, headings: &[&str]) -> Self {
        for column in (0..self.0[0].len()).rev() {
            if headings.contains(&self.0[0][column].as_str()) {
                self.0.iter_mut().for_each(|row| drop(row.remove(column)));
            }
        }
        self
    }
}

/// Four significant digits, and no needless zeros.
pub fn number(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        size if size >= 1e9 => (value / 1e9, "G"),
        size if size >= 1e6 => (value / 1e6, "M"),
        _ => (value, ""),
    };
    let decimals = (3.0 - scaled.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    let text = format!("{scaled:.decimals$}");
    let text = match decimals {
        0 => &text,
        _ => text.trim_end_matches('0').trim_end_matches('.'),
    };
    format!("{}{suffix}", if text == "-0" { "0" } else { text })
}

pub fn spread(spread: Option<Spread>) -> String {
    match spread {
        None => "-".into(),
        Some(Spread { median, min, max }) if number(min) == number(max) => number(median),
        Some(Spread { median, min, max }) => {
            format!("{} ({} to {})", number(median), number(min), number(max))
        }
    }
}

/// As in "3, 2 killed".
pub fn runs(cell: &Cell) -> String {
    let mut text = cell.count(Status::Ok).to_string();
    for (status, word) in [(Status::Killed, "killed"), (Status::Failed, "failed")] {
        if cell.count(status) > 0 {
            text += &format!(", {} {word}", cell.count(status));
        }
    }
    text
}

/// The parameters that were the same in every run, as in "fs=xfs nodes=2".
pub fn fixed(comparison: &Comparison) -> String {
    let swept = comparison.swept();
    let mut all: params::Labels = comparison
        .cells
        .iter()
        .flat_map(|c| c.point.clone())
        .collect();
    all.retain(|name, value| !swept.contains_key(name) && !value.is_empty());
    params::describe(&all)
}

/// The change in the first metric from the baseline at the same point.
/// Two percentages differ by points, not by a percentage of one of them.
fn change(comparison: &Comparison, cell: &Cell) -> Option<String> {
    let (metric, baseline) = (comparison.show.first()?, &comparison.variants.first()?.0);
    let base = comparison
        .cell(baseline, &cell.point)
        .filter(|_| cell.variant != *baseline)?;
    let (new, old) = (cell.spread(metric)?.median, base.spread(metric)?.median);
    if comparison.unit(metric) == "%" {
        return Some(format!("{:+.2} points", new - old));
    }
    let ratio = new / old;
    ratio
        .is_finite()
        .then(|| format!("{:+.2}%", 100.0 * (ratio - 1.0)))
}

/// A row for each variant at each point.
pub fn measurements(comparison: &Comparison) -> Table {
    let swept = comparison.swept();
    let compared = comparison
        .cells
        .iter()
        .any(|cell| change(comparison, cell).is_some());
    let mut heading: Vec<_> = swept.keys().map(|&name| name.clone()).collect();
    heading.extend(["variant".into(), "seeds".into()]);
    let after_first = heading.len() + 1;
    heading.extend(comparison.show.iter().map(|name| comparison.label(name)));
    if compared {
        heading.insert(after_first, format!("against {}", comparison.variants[0].0));
    }
    let mut rows = vec![heading];
    for cell in &comparison.cells {
        let label = |&name: &&String| cell.point.get(name).cloned().unwrap_or("any".into());
        let mut row: Vec<_> = swept.keys().map(label).collect();
        row.extend([cell.variant.clone(), runs(cell)]);
        row.extend(
            comparison
                .show
                .iter()
                .map(|metric| spread(cell.spread(metric))),
        );
        if compared {
            row.insert(after_first, change(comparison, cell).unwrap_or_default());
        }
        rows.push(row);
    }
    Table(rows)
}

pub fn verdict(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Met => "met",
        Verdict::MetInPart => "met where measured",
        Verdict::Missed => "missed",
        Verdict::Spoiled => "missed: runs were killed or failed",
        Verdict::Reported => "",
        Verdict::NotMeasured => "not measured",
    }
}

fn figure_row(comparison: &Comparison, figure: &Figure) -> Vec<String> {
    let gap = if ["", "%", "x", "×"].contains(&figure.unit.as_str()) {
        ""
    } else {
        " "
    };
    let amount = |value| format!("{}{gap}{}", number(value), figure.unit);
    let bound = match (figure.at_most, figure.at_least) {
        (Some(most), _) => format!("at most {}", amount(most)),
        (_, Some(least)) => format!("at least {}", amount(least)),
        _ => NO_BOUND.into(),
    };
    let (measured, wanted) = figure.points;
    let over = match (figure.over, figure.verdict) {
        (Over::Worst, Verdict::Reported) => "highest",
        (Over::Best, Verdict::Reported) => "lowest",
        (Over::Worst, _) => "worst",
        (Over::Best, _) => "best",
        (Over::Mean, _) => "mean",
        (Over::Geomean, _) => "geometric mean",
    };
    let mut points = match figure.range {
        Some((low, high)) if measured > 1 => {
            format!("{over} of {measured} ({} to {})", number(low), number(high))
        }
        _ => measured.to_string(),
    };
    if measured < wanted {
        points += &format!(", {} missing", wanted - measured);
    }
    vec![
        figure.title.clone(),
        bound,
        figure.value.map_or("-".into(), amount),
        verdict(figure.verdict).into(),
        comparison.kind.to_string(),
        figure.seeds.to_string(),
        points,
        comparison.name.clone(),
    ]
}

/// The column of [`targets`] that holds the verdict.
pub const VERDICT: usize = 3;
/// The one that holds the bound, and what it says of a figure that is only reported.
const BOUND: usize = 1;
const NO_BOUND: &str = "none";

/// A row for each target, or for each that was measured; `None` if there is none.
pub fn targets(comparisons: &[Comparison], unmeasured_too: bool) -> Option<Table> {
    let heading = [
        "Figure", "Target", "Result", "Verdict", "Kind", "Seeds", "Points", "Workload",
    ];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for comparison in comparisons {
        let figures = comparison.figures.iter();
        let figures = figures.filter(|f| unmeasured_too || f.verdict != Verdict::NotMeasured);
        rows.extend(figures.map(|figure| figure_row(comparison, figure)));
    }
    (rows.len() > 1).then_some(Table(rows))
}

/// A short row for each figure that has a bound.
pub fn verdicts(comparisons: &[Comparison]) -> Option<Table> {
    let mut table = targets(comparisons, true)?;
    table.0.retain(|row| row[BOUND] != NO_BOUND);
    (table.0.len() > 1).then(|| table.without(&["Points"]))
}

/// One workload's figures.
pub fn figures(comparison: &Comparison) -> Option<Table> {
    let table = targets(std::slice::from_ref(comparison), true)?;
    Some(table.without(&["Kind", "Workload"]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{results::tests::cell, workload::Workload};

    #[test]
    fn numbers_keep_four_digits() {
        let values = [
            0.0,
            -1e-9,
            0.012346,
            98.849,
            100.0,
            12345.6,
            2.5e6,
            -3.14159e10,
        ];
        let texts = [
            "0", "0", "0.01235", "98.85", "100", "12346", "2.5M", "-31.42G",
        ];
        assert_eq!(values.map(number), texts);
    }

    #[test]
    fn a_row_gives_median_range_change_and_kills() {
        let workload =
            Workload::parse("ncc", "version = 1\ntitle = 'T'\nrun = ''\nshow = ['time']");
        let cells = vec![
            cell("off", &[], &[4.0, 9.0, 3.0, -1.0]),
            cell("on", &[], &[1.0]),
        ];
        let lines = measurements(&Comparison::new(&workload.unwrap(), cells)).lines();
        assert_eq!(lines[1], "off      3, 1 killed  4 (3 to 9)");
        assert_eq!(lines[2], "on       1            1           -75.00%");
    }

    #[test]
    fn a_share_changes_by_points() {
        for (metric, units) in [("local_percent", ""), ("local", "units.local = '%'")] {
            let text = format!("version = 1\ntitle = 'T'\nrun = ''\nshow = ['{metric}']\n{units}");
            let mut cells = vec![cell("off", &[], &[1.0]), cell("on", &[], &[1.0])];
            for (cell, share) in cells.iter_mut().zip([50.6, 99.1]) {
                cell.runs[0].metrics.insert(metric.into(), share);
            }
            let comparison = Comparison::new(&Workload::parse("ncc", &text).unwrap(), cells);
            assert_eq!(measurements(&comparison).0[2][3], "+48.50 points");
        }
    }
}
