// SPDX-License-Identifier: GPL-2.0

//! The report: one HTML file that needs no other, and no script.

use super::{
    caveat,
    plot::{self, css_colour, Plot},
    table::{self, Table},
};
use crate::{
    params,
    results::{Cell, Comparison, Results, Status},
};
use anyhow::Result;

const STYLE: &str = include_str!("report.css");

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('"', "&quot;")
}

/// Colours the verdicts, if a column holds them.
pub fn html_table(table: &Table, verdicts: Option<usize>) -> String {
    let mut html = String::from("<div class=scroll><table>");
    for (index, row) in table.0.iter().enumerate() {
        html += "<tr>";
        for (column, text) in row.iter().enumerate() {
            let tag = match (index, verdicts == Some(column)) {
                (0, _) => "th",
                (_, true) if text.starts_with("met") => "td class=met",
                (_, true) if text.starts_with("missed") => "td class=missed",
                _ => "td",
            };
            html += &format!("<{tag}>{}", escape(text));
        }
        html += "\n";
    }
    html + "</table></div>\n"
}

fn point(comparison: &Comparison, cell: &Cell) -> String {
    let swept = comparison.swept();
    escape(&params::describe(
        cell.point
            .iter()
            .filter(|(name, _)| swept.contains_key(name)),
    ))
}

/// A bar for each cell's median of the first metric, and a stroke for its range.
fn bars(comparison: &Comparison) -> Option<String> {
    let metric = comparison.show.first()?;
    let spreads = comparison
        .cells
        .iter()
        .filter_map(|cell| cell.spread(metric));
    let top = spreads
        .map(|spread| spread.max)
        .reduce(f64::max)
        .filter(|&top| top > 0.0)?;
    let share = |value: f64| format!("{:.2}%", 100.0 * value.max(0.0) / top);
    let mut html = format!(
        "<p class=note>{}: median and range</p><div class=bars>",
        escape(&comparison.label(metric))
    );
    let mut last_point = None;
    for cell in &comparison.cells {
        let index = comparison
            .variants
            .iter()
            .position(|(name, _)| *name == cell.variant)?;
        let spread = cell.spread(metric);
        let bar = spread.map_or(String::new(), |spread| {
            format!(
                "<b style='width:{};background:{}'></b><u style='left:{};width:{}'></u>",
                share(spread.median),
                css_colour(index),
                share(spread.min),
                share(spread.max - spread.min)
            )
        });
        let mut value = table::spread(spread);
        if cell.count(Status::Ok) < cell.runs.len() {
            value += &format!(" <span class=missed>seeds: {}</span>", table::runs(cell));
        }
        let repeated = last_point.replace(&cell.point) == Some(&cell.point);
        html += &format!(
            "<span>{}</span><span>{}</span><div>{bar}</div><span>{value}</span>\n",
            if repeated {
                String::new()
            } else {
                point(comparison, cell)
            },
            escape(&cell.variant)
        );
    }
    Some(html + "</div>\n")
}

fn plots(plots: &[Plot]) -> Result<String> {
    let mut html = String::from("<div class=plots>");
    for plot in plots {
        html += &format!("<figure><figcaption><b>{}</b>", escape(&plot.caption));
        for line in &plot.lines {
            let colour = css_colour(line.colour);
            html += &format!("<i style='background:{colour}'></i>{}", escape(&line.name));
        }
        html += &format!("</figcaption>{}</figure>\n", plot.svg()?);
    }
    Ok(html + "</div>\n")
}

fn failures(comparison: &Comparison) -> String {
    let mut html = String::new();
    for cell in &comparison.cells {
        for run in cell.runs.iter().filter(|run| run.status != Status::Ok) {
            html += &format!(
                "<details><summary>{} {} seed {}: {}</summary><pre>{}</pre></details>\n",
                escape(&cell.variant),
                point(comparison, cell),
                run.seed,
                escape(run.why.as_deref().unwrap_or_default()),
                escape(&run.log.join("\n"))
            );
        }
    }
    html
}

fn section(comparison: &Comparison) -> Result<String> {
    let Comparison {
        name,
        title,
        about,
        kind,
        ..
    } = comparison;
    let mut html = format!(
        "<h2>{}: {}</h2><p>{}</p>",
        escape(name),
        escape(title),
        escape(about)
    );
    let mut notes = vec![caveat(*kind).to_owned(), escape(&table::fixed(comparison))];
    let titled = comparison.legend();
    let legend = titled.map(|(name, title)| format!("<b>{}</b>: {}", escape(name), escape(title)));
    notes.push(legend.collect::<Vec<_>>().join("; "));
    notes.retain(|note| !note.is_empty());
    html += &format!("<p class=note>{}</p>\n", notes.join("<br>"));
    if comparison.cells.is_empty() {
        return Ok(html + "<p>No run has finished.</p>\n");
    }
    html += &bars(comparison).unwrap_or_default();
    html += &html_table(&table::measurements(comparison), None);
    html += &failures(comparison);
    html += &plots(&plot::sweeps(comparison))?;
    Ok(html + &plots(&plot::series(comparison))?)
}

/// A whole page around `body`, which is HTML.
pub fn document(title: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8>\
         <meta name=viewport content='width=device-width,initial-scale=1'>\
         <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n{body}</html>\n"
    )
}

pub fn render(results: &Results) -> Result<String> {
    let mut html = String::new();
    if let Some(targets) = table::targets(&results.workloads, true) {
        html += &html_table(&targets, Some(table::VERDICT));
    }
    for comparison in &results.workloads {
        html += &section(comparison)?;
    }
    let title = format!("Pagewise benchmarks: {}", results.policy);
    Ok(document(&title, &html))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        results::{tests::cell, Series},
        workload::Workload,
    };

    #[test]
    fn sweeps_and_series_are_plotted_and_names_stay_text() {
        let workload = Workload::parse("ncc", "version = 1\ntitle = '<script>'\nrun = ''").unwrap();
        let mut cells: Vec<_> = ["8M", "16M", "32M"]
            .map(|n| cell("on", &[("n", n)], &[1.0]))
            .into();
        cells[0].runs[0].series.push(Series {
            plot: "<script>/x".into(),
            line: "<script>".into(),
            dots: true,
            points: vec![(0.0, 0.0)],
        });
        let html = render(&Results::new(
            "ncc",
            vec![Comparison::new(&workload, cells)],
        ))
        .unwrap();
        assert_eq!(html.matches("<svg").count(), 2);
        assert!(html.contains("n (M)") && !html.contains("<script"));
    }

    #[test]
    fn no_value_keeps_a_plot_from_ending() {
        let workload = Workload::parse("ncc", "version = 1\ntitle = 'T'\nrun = ''").unwrap();
        for (value, drawn) in [(1e308, false), (1e100, true), (1e-99, true), (5e-324, true)] {
            for points in [
                vec![(value, -value), (-value, value)],
                vec![(-value, value)],
            ] {
                let mut cell = cell("on", &[], &[1.0]);
                cell.runs[0].series.push(Series {
                    plot: "y".into(),
                    line: "a".into(),
                    dots: false,
                    points,
                });
                let comparison = Comparison::new(&workload, vec![cell]);
                let html = render(&Results::new("ncc", vec![comparison])).unwrap();
                assert_eq!(html.contains("<svg"), drawn);
                assert_eq!(html.contains("Not drawn"), !drawn);
            }
        }
    }
}
