// SPDX-License-Identifier: GPL-2.0

//! A column chart, as SVG.

use super::{plot::colour, table::number};
use crate::results::Spread;
use anyhow::Result;
use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

pub struct Column<'a> {
    pub name: &'a str,
    /// The column's height is the median, and a stroke shows the range.
    pub spread: Option<Spread>,
    /// Written above it.
    pub note: String,
}

pub fn svg(columns: &[Column], x_name: &str, y_name: &str) -> Result<String> {
    let peak = |column: &Column| column.spread.map_or(0.0, |spread| spread.max);
    let highest = columns.iter().map(peak).fold(0.0, f64::max);
    let top = if highest > 0.0 { highest * 1.15 } else { 1.0 };
    let name_at = |x: &f64| match columns.get(*x as usize) {
        Some(column) if x.fract() == 0.0 => column.name.to_owned(),
        _ => String::new(),
    };

    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (600, 300)).into_drawing_area();
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(62)
        .build_cartesian_2d(-0.5..columns.len() as f64 - 0.5, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 228, 228))
        .label_style(("sans-serif", 16))
        .x_labels(columns.len())
        .y_labels(6)
        .x_label_formatter(&name_at)
        .y_label_formatter(&|y| number(*y))
        .x_desc(x_name)
        .y_desc(y_name)
        .draw()?;
    let above = TextStyle::from(("sans-serif", 16)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (index, column) in columns.iter().enumerate() {
        let x = index as f64;
        if let Some(Spread { median, min, max }) = column.spread {
            let corners = [(x - 0.3, 0.0), (x + 0.3, median)];
            chart.draw_series([Rectangle::new(corners, colour(index).filled())])?;
            chart.draw_series([PathElement::new([(x, min), (x, max)], BLACK)])?;
        }
        chart.draw_series([Text::new(column.note.clone(), (x, peak(column)), &above)])?;
    }
    area.present()?;
    drop(chart);
    drop(area);
    Ok(svg)
}
