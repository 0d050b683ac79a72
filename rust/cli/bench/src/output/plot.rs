// SPDX-License-Identifier: GPL-2.0

//! Line and dot plots, as SVG.

use super::table::number;
use crate::{
    params::{self, Labels},
    results::{Comparison, Spread, MAX_VALUE},
};
use anyhow::Result;
use plotters::prelude::*;
use std::{collections::BTreeMap, ops::Range};

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [(u8, u8, u8); 8] = [
    (213, 94, 0),
    (0, 114, 178),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (90, 90, 90),
    (200, 190, 40),
];

pub fn colour(index: usize) -> RGBColor {
    let (red, green, blue) = COLOURS[index % COLOURS.len()];
    RGBColor(red, green, blue)
}

pub fn css_colour(index: usize) -> String {
    let RGBColor(red, green, blue) = colour(index);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

pub struct Line {
    pub name: String,
    pub colour: usize,
    dots: bool,
    points: Vec<(f64, f64)>,
    /// Drawn as a stroke through each point, if there are any.
    spreads: Vec<Spread>,
}

pub struct Plot {
    pub caption: String,
    x_name: String,
    y_name: String,
    x: Range<f64>,
    y: Range<f64>,
    pub lines: Vec<Line>,
}

/// An axis that holds the values and zero.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values.fold((0f64, 0f64), |(low, high), v| (low.min(v), high.max(v)));
    low..if high - low > 1.0 / MAX_VALUE {
        high + (high - low) * 0.03
    } else {
        low + 1.0
    }
}

impl Plot {
    pub fn svg(&self) -> Result<String> {
        let ends = [self.x.start, self.x.end, self.y.start, self.y.end];
        if !ends.iter().all(|end| end.abs() <= 2.0 * MAX_VALUE) {
            return Ok(format!(
                "<p>Not drawn: a value is beyond ±{MAX_VALUE:e}.</p>"
            ));
        }
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (500, 290)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .x_label_area_size(38)
            .y_label_area_size(62)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style(("sans-serif", 15))
            .x_labels(7)
            .y_labels(6)
            .x_label_formatter(&|x| number(*x))
            .y_label_formatter(&|y| number(*y))
            .x_desc(&self.x_name)
            .y_desc(&self.y_name)
            .draw()?;
        for line in &self.lines {
            let (ink, points) = (colour(line.colour), || line.points.iter().copied());
            if line.dots {
                chart.draw_series(points().map(|at| Circle::new(at, 1, ink.filled())))?;
            } else {
                chart.draw_series(LineSeries::new(points(), ink.stroke_width(2)))?;
            }
            for ((x, y), spread) in points().zip(&line.spreads) {
                chart.draw_series([PathElement::new([(x, spread.min), (x, spread.max)], ink)])?;
                chart.draw_series([Circle::new((x, y), 3, ink.filled())])?;
            }
        }
        area.present()?;
        drop(chart);
        drop(area);
        Ok(svg)
    }
}

/// What the workload emitted or the rig sampled. The variants at a point share their axes.
pub fn series(comparison: &Comparison) -> Vec<Plot> {
    let swept = comparison.swept();
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for cell in &comparison.cells {
        let Some(run) = cell.runs.iter().find(|run| !run.series.is_empty()) else {
            continue;
        };
        for series in &run.series {
            groups
                .entry((&series.plot, &cell.point))
                .or_default()
                .push((cell, run, series));
        }
    }
    let mut plots = Vec::new();
    for ((name, point), group) in groups {
        let all = || group.iter().flat_map(|(.., series)| &series.points);
        let (y_name, x_name) = name.split_once('/').unwrap_or((name, ""));
        let point = params::describe(point.iter().filter(|(axis, _)| swept.contains_key(axis)));
        for same in group.chunk_by(|a, b| a.0.variant == b.0.variant) {
            let (cell, run, _) = same[0];
            let mut lines: Vec<_> = same.iter().map(|(.., series)| *series).collect();
            lines.sort_by_key(|series| &series.line);
            let lines = lines.into_iter().enumerate().map(|(colour, series)| Line {
                name: series.line.clone(),
                colour,
                dots: series.dots,
                points: series.points.clone(),
                spreads: Vec::new(),
            });
            let why = run
                .why
                .as_ref()
                .map(|why| format!(" ({why})"))
                .unwrap_or_default();
            plots.push(Plot {
                caption: format!("{} {point} seed {}{why}", cell.variant, run.seed),
                x_name: x_name.replace('_', " "),
                y_name: y_name.replace('_', " "),
                x: span(all().map(|point| point.0)),
                y: span(all().map(|point| point.1)),
                lines: lines.collect(),
            });
        }
    }
    plots
}

/// "48M" as 48 and "M".
fn quantity(label: &str) -> Option<(f64, &str)> {
    let unit = label.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    Some((label[..label.len() - unit.len()].parse().ok()?, unit))
}

/// The first metric against each parameter that takes three or more numbers.
pub fn sweeps(comparison: &Comparison) -> Vec<Plot> {
    let swept = comparison.swept();
    let mut plots = Vec::new();
    for (&axis, labels) in &swept {
        let steps = labels.iter().map(|&label| Some((quantity(label)?, label)));
        let Some(mut steps) = steps.collect::<Option<Vec<_>>>() else {
            continue;
        };
        let unit = steps[0].0 .1;
        if steps.len() < 3 || steps.iter().any(|step| step.0 .1 != unit) {
            continue;
        }
        steps.sort_by(|a, b| a.0 .0.total_cmp(&b.0 .0));
        let steps: Vec<_> = steps
            .into_iter()
            .map(|((x, _), label)| (x, label))
            .collect();
        let mut rests = Vec::new();
        for cell in &comparison.cells {
            let mut rest = cell.point.clone();
            let whole = swept.keys().all(|&name| rest.contains_key(name));
            if rest.remove(axis).is_some() && whole && !rests.contains(&rest) {
                rests.push(rest);
            }
        }
        for rest in rests {
            let caption =
                params::describe(rest.iter().filter(|(name, _)| swept.contains_key(name)));
            let lines = sweep_lines(comparison, axis, &steps, rest);
            plots.push(Plot {
                caption,
                x_name: if unit.is_empty() {
                    axis.clone()
                } else {
                    format!("{axis} ({unit})")
                },
                y_name: comparison
                    .show
                    .first()
                    .map_or(String::new(), |metric| comparison.label(metric)),
                x: span(steps.iter().map(|step| step.0)),
                y: span(
                    lines
                        .iter()
                        .flat_map(|l| &l.spreads)
                        .flat_map(|s| [s.min, s.max]),
                ),
                lines,
            });
        }
    }
    plots.retain(|plot| !plot.lines.is_empty());
    plots
}

fn sweep_lines(
    comparison: &Comparison,
    axis: &str,
    steps: &[(f64, &String)],
    mut point: Labels,
) -> Vec<Line> {
    let mut lines = Vec::new();
    for (colour, (name, _)) in comparison.variants.iter().enumerate() {
        let measured = steps.iter().filter_map(|&(x, label)| {
            point.insert(axis.into(), label.clone());
            let spread = comparison
                .cell(name, &point)?
                .spread(comparison.show.first()?)?;
            Some(((x, spread.median), spread))
        });
        let (points, spreads): (Vec<_>, Vec<_>) = measured.unzip();
        if !points.is_empty() {
            lines.push(Line {
                name: name.clone(),
                colour,
                dots: false,
                points,
                spreads,
            });
        }
    }
    lines
}
