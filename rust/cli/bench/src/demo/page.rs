// SPDX-License-Identifier: GPL-2.0

//! The demo's page: its table, and a plot for each policy.

use super::summary::{self, Row, VARIANTS};
use crate::output::{
    columns::{self, Column},
    html::{self, escape},
};
use anyhow::Result;

fn section(row: &Row) -> Result<String> {
    let columns = VARIANTS.map(|name| Column {
        name,
        spread: row.spread(name),
        note: row.amount(name),
    });
    let y_name = format!("{} ({})", row.figure(), row.unit());
    let legend = VARIANTS.map(|name| format!("<b>{name}</b>: {}", escape(row.title_of(name))));
    Ok(format!(
        "<h2>{policy}: {}</h2><p>{}</p>\n<figure>{}<figcaption>{}. The figure is {}. \
         <a href={policy}/report.html>Details</a></figcaption></figure>\n",
        escape(&row.job()),
        escape(&row.comparison.about),
        columns::svg(&columns, &row.policy, &y_name)?,
        legend.join("; "),
        row.comparison.kind,
        policy = row.policy,
    ))
}

pub fn render(rows: &[Row], seeds: u64) -> Result<String> {
    let mut body = html::html_table(&summary::table(rows), None);
    body += &format!("<p class=note>{}</p>\n", summary::method(seeds));
    for row in rows {
        body += &section(row)?;
    }
    Ok(html::document("Pagewise: one job for each policy", &body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plot_has_its_axes_and_unit() {
        let page = render(&[summary::tests::row()], 1).unwrap();
        let plot = &page[page.find("<svg").unwrap()..page.find("</svg>").unwrap()];
        for label in ["time (s)", "token", "off", "limit", "1.23 s", "1 killed"] {
            assert!(plot.lines().any(|line| line == label), "{label}: {plot}");
        }
        assert!(!page.contains("<sorts"));
    }
}
