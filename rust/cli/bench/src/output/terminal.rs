// SPDX-License-Identifier: GPL-2.0

//! Plain text for the terminal.

use super::{
    caveat,
    table::{self, number, Table},
};
use crate::{
    params::Axis,
    results::{Results, Run, Status},
    select::Selection,
};

/// The lines of a failed run's output that are shown unasked.
const LOG_LINES: usize = 20;

fn indented(lines: &[String]) -> String {
    lines.iter().flat_map(|line| ["\n  ", line]).collect()
}

pub fn render(results: &Results) -> String {
    let mut text = String::new();
    let mut kinds = Vec::new();
    for comparison in &results.workloads {
        let (policy, name, kind) = (&results.policy, &comparison.name, comparison.kind);
        let fixed = table::fixed(comparison);
        let conditions = if fixed.is_empty() {
            format!("{kind}")
        } else {
            format!("{kind}; {fixed}")
        };
        text += &format!("\n{policy}/{name}: {} ({conditions})", comparison.title);
        text += &indented(&table::measurements(comparison).lines());
        let legend = comparison
            .legend()
            .map(|(name, title)| format!("{name}: {title}"));
        text += &format!("\n  ({})\n", legend.collect::<Vec<_>>().join("; "));
        if !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    if let Some(targets) = table::targets(&results.workloads, false) {
        text += &format!("\nTargets{}\n", indented(&targets.lines()));
    }
    text += "\n";
    for kind in kinds {
        text += &format!("{}\n", caveat(kind));
    }
    text
}

/// How one run went.
pub fn news(run: &Run, show: &[String], verbose: bool) -> String {
    let metric = |(name, value): (&String, &f64)| format!("{name}={}", number(*value));
    let why = run.why.as_deref().unwrap_or_default();
    let mut text = match run.status {
        Status::Ok => {
            let names = show
                .iter()
                .map(String::as_str)
                .chain(show.is_empty().then_some("time"));
            let shown = names.filter_map(|name| run.metrics.get_key_value(name));
            let shown: Vec<_> = shown.map(metric).collect();
            if shown.is_empty() {
                "done".into()
            } else {
                shown.join(" ")
            }
        }
        Status::Killed => format!("KILLED: {why}"),
        Status::Failed => format!("FAILED: {why}"),
    };
    if verbose {
        let moved = run.metrics.iter().filter(|(_, value)| **value != 0.0);
        let moved: Vec<_> = moved
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let lines: Vec<_> = moved.chunks(4).map(|chunk| chunk.join("  ")).collect();
        text += &(indented(&run.log) + &indented(&lines));
    } else if run.status == Status::Failed {
        let last = &run.log[run.log.len().saturating_sub(LOG_LINES)..];
        text += &pagewise_text::shorten(&indented(last));
    }
    text
}

pub fn listing(selections: &[Selection]) -> String {
    let mut text = String::new();
    for Selection {
        workload,
        recipes,
        seeds,
        ..
    } in selections
    {
        let runs = recipes.len() * seeds.len();
        let part = if workload.headline == Some(false) {
            "--full only"
        } else {
            "headline"
        };
        let mut rows = vec![vec!["variants".into(), workload.compare.join(", ")]];
        for (name, axis) in &workload.params {
            let names = |axis: &Axis| {
                axis.0
                    .iter()
                    .map(|choice| choice.name.as_str())
                    .collect::<Vec<_>>()
                    .join(", ")
            };
            let full = workload
                .full
                .get(name)
                .map(|axis| format!(" (full: {})", names(axis)));
            rows.push(vec![name.clone(), names(axis) + &full.unwrap_or_default()]);
        }
        text += &format!(
            "{}/{}: {} ({}, {part}, {runs} runs){}\n",
            workload.policy,
            workload.name,
            workload.title,
            workload.kind,
            indented(&Table(rows).lines())
        );
    }
    text
}
