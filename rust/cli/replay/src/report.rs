// SPDX-License-Identifier: GPL-2.0

//! The results, as a table, JSON or a plot.

use anyhow::Result;
use pagewise_text::Columns;
use plotters::coord::Shift;
use plotters::prelude::*;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// What one policy did at one size.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub policy: String,
    pub cache_pages: usize,
    pub requests: u64,
    pub misses: u64,
    pub miss_ratio: f64,
    /// The misses, and what was read ahead.
    pub pages_read: u64,
    pub disk_requests: u64,
    pub disk_ms: f64,
    /// Runs of neighbouring pages in what the disk read.
    pub sequences: u64,
    pub mean_sequence: f64,
    /// The pages read in sequences of 1, 2 to 3, 4 to 7, and so on up to 128 or more.
    pub pages_by_sequence_size: [u64; 8],
    /// Figures that only some policies have.
    #[serde(flatten)]
    pub extras: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// By size, then by policy.
    pub results: Vec<Outcome>,
    /// What is known to be missing from the trace.
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    #[serde(flatten)]
    only: Option<&'a Outcome>,
    results: &'a [Outcome],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    warnings: &'a [String],
}

impl Report {
    /// A single result's fields also stand at the top level.
    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(&Document {
            version: 1,
            only: self.results.first().filter(|_| self.results.len() == 1),
            results: &self.results,
            warnings: &self.warnings,
        })?)
    }

    pub fn table(&self) -> String {
        let extras = self.results.iter().flat_map(|r| r.extras.keys().copied());
        let extras: BTreeSet<_> = extras.collect();
        let titles = "pages,policy,requests,misses,miss %,disk requests,disk ms,mean sequence";
        let titles = titles.split(',').chain(extras.iter().copied());
        let mut rows = vec![titles.map(String::from).collect::<Vec<_>>()];
        for result in &self.results {
            let mut row = vec![
                result.cache_pages.to_string(),
                result.policy.clone(),
                result.requests.to_string(),
                result.misses.to_string(),
                format!("{:.2}", 100.0 * result.miss_ratio),
                result.disk_requests.to_string(),
                format!("{:.1}", result.disk_ms),
                format!("{:.2}", result.mean_sequence),
            ];
            let extra = |name| result.extras.get(name).map_or("-".into(), u64::to_string);
            row.extend(extras.iter().map(extra));
            rows.push(row);
        }
        Columns::right(&rows).lines().join("\n")
    }

    /// An SVG of misses, disk time and sequence size against the cache size.
    pub fn plot(&self) -> Result<String> {
        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, (1260, 400)).into_drawing_area();
            root.fill(&WHITE)?;
            let panels = root.split_evenly((1, 3));
            self.panel(&panels[0], "Misses (%)", |r| 100.0 * r.miss_ratio)?;
            self.panel(&panels[1], "Disk time (s)", |r| r.disk_ms / 1e3)?;
            self.panel(&panels[2], "Mean sequence (pages)", |r| r.mean_sequence)?;
            root.present()?;
        }
        Ok(svg)
    }

    fn panel(
        &self,
        area: &DrawingArea<SVGBackend, Shift>,
        title: &str,
        value: fn(&Outcome) -> f64,
    ) -> Result<()> {
        let mut lines = BTreeMap::<_, Vec<_>>::new();
        for result in &self.results {
            let point = (result.cache_pages as f64, value(result));
            lines.entry(&result.policy).or_default().push(point);
        }
        let points = lines.values().flatten();
        let (right, top) = points.fold((1f64, 1e-3f64), |(r, t), p| (r.max(p.0), t.max(p.1)));
        let mut chart = ChartBuilder::on(area)
            .caption(title, ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..right * 1.05, 0.0..top * 1.1)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(6)
            .x_label_formatter(&|pages| format!("{pages:.0}"))
            .x_desc("Cache (pages)")
            .draw()?;
        let colours = [BLUE, RED, GREEN, MAGENTA, BLACK, CYAN].into_iter().cycle();
        for ((policy, points), colour) in lines.into_iter().zip(colours) {
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(points, style).point_size(2))?
                .label(policy)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        let legend = legend.position(SeriesLabelPosition::LowerLeft);
        Ok(legend.background_style(WHITE.mix(0.8)).draw()?)
    }
}
