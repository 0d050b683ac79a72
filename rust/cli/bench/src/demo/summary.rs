// SPDX-License-Identifier: GPL-2.0

//! The demo's table, and the words around it.

use crate::{
    budget::Budget,
    output::table::{self, Table},
    params::Labels,
    results::{Cell, Comparison, Spread, Status},
};
use std::path::Path;

pub const VARIANTS: [&str; 3] = ["off", "on", "limit"];

/// One policy's job, which has one point.
pub struct Row {
    pub policy: String,
    pub comparison: Comparison,
}

impl Row {
    fn metric(&self) -> &str {
        self.comparison.show.first().map_or("", String::as_str)
    }

    pub fn figure(&self) -> String {
        self.metric().replace('_', " ")
    }

    pub fn unit(&self) -> &str {
        self.comparison.unit(self.metric())
    }

    fn cell(&self, variant: &str) -> Option<&Cell> {
        let mut cells = self.comparison.cells.iter();
        cells.find(|cell| cell.variant == variant)
    }

    pub fn spread(&self, variant: &str) -> Option<Spread> {
        self.cell(variant)?.spread(self.metric())
    }

    /// The title, with the parameters that it names filled in.
    pub fn job(&self) -> String {
        let point = self
            .cell("on")
            .map_or_else(Labels::new, |cell| cell.point.clone());
        let title = &self.comparison.title;
        crate::params::substitute(title, &point, &mut Budget::text())
            .unwrap_or_else(|_| title.clone())
    }

    pub fn title_of(&self, variant: &str) -> &str {
        let mut variants = self.comparison.variants.iter();
        let found = variants.find(|(name, _)| name == variant);
        found.map_or("", |(_, title)| title)
    }

    /// As in "1.2 s (1.1 to 1.5), 2 killed".
    pub fn amount(&self, variant: &str) -> String {
        let mut parts = Vec::new();
        if let Some(spread) = self.spread(variant) {
            let [median, min, max] = [spread.median, spread.min, spread.max].map(short);
            parts.push(match min == max {
                true => format!("{median} {}", self.unit()),
                false => format!("{median} {} ({min} to {max})", self.unit()),
            });
        }
        parts.extend(self.cell(variant).into_iter().flat_map(mishaps));
        parts.join(", ")
    }
}

fn mishaps(cell: &Cell) -> impl Iterator<Item = String> + '_ {
    let kinds = [(Status::Killed, "killed"), (Status::Failed, "failed")];
    let kinds = kinds.into_iter().filter(|kind| cell.count(kind.0) > 0);
    kinds.map(|(status, word)| format!("{} {word}", cell.count(status)))
}

/// Three significant digits.
fn short(value: f64) -> String {
    table::number(format!("{value:.2e}").parse().unwrap_or(value))
}

pub fn table(rows: &[Row]) -> Table {
    let heading = ["Policy", "Job", "Figure", "Off", "On", "Limit", "Kind"];
    let cells = |row: &Row| {
        let mut cells = vec![row.policy.clone(), row.job(), row.figure()];
        cells.extend(VARIANTS.map(|variant| row.amount(variant)));
        cells.push(row.comparison.kind.to_string());
        cells
    };
    let heading = heading.map(String::from).to_vec();
    Table(
        [heading]
            .into_iter()
            .chain(rows.iter().map(cells))
            .collect(),
    )
}

pub fn method(seeds: u64) -> String {
    let runs = match seeds {
        1 => "one run".into(),
        _ => format!("the median and range of {seeds} runs"),
    };
    format!(
        "Less is better. Each figure is {runs} in QEMU, not on real hardware.\n\
         Exact: by a clock that counts instructions, with modelled disks.\n\
         Modelled: with simulated caches and NUMA nodes.\n\
         These jobs suit the policies. Documentation/results.rst has what each costs."
    )
}

pub fn text(rows: &[Row], seeds: u64) -> String {
    let limit = |row: &Row| vec![format!("  {}", row.policy), row.title_of("limit").into()];
    format!(
        "{}\nThe limit is the same job with nothing left to cure:\n{}\n\n{}\n",
        method(seeds),
        Table(rows.iter().map(limit).collect()).lines().join("\n"),
        table(rows).lines().join("\n")
    )
}

pub fn next_steps(command: &Path) -> String {
    let command = pagewise_vm::shell_word(command);
    let steps = [
        (
            "A shell in a guest; there, try 'pagewise status'",
            "vm --nodes 2 --disk ext4",
        ),
        (
            "One job again, with its spread over five seeds",
            "demo --policy token --seeds 5",
        ),
        (
            "Your own command, with a policy off and on",
            "bench --policy amsqm --seeds 1 -- sh -c 'seq 200000 | sort >/dev/null'",
        ),
    ];
    let steps = steps.map(|(why, words)| format!("  # {why}\n  {command} {words}\n"));
    format!("Next, try:\n{}", steps.concat())
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::{results::tests::cell, workload::Workload};

    pub fn row() -> Row {
        let text = "version = 1\ntitle = '${n} <sorts>'\nrun = ''\nshow = ['time']\n\
                    units.time = 's'\nvariants.limit.title = 'one by one'";
        let point = &[("n", "2")];
        let cells = vec![
            cell("off", point, &[12.345, -1.0, 20.0, 11.0]),
            cell("on", point, &[1.2345]),
            cell("limit", point, &[-1.0]),
        ];
        Row {
            policy: "token".into(),
            comparison: Comparison::new(&Workload::parse("token", text).unwrap(), cells),
        }
    }

    #[test]
    fn a_row_gives_units_ranges_and_kills() {
        let expected = [
            "token",
            "2 <sorts>",
            "time",
            "12.3 s (11 to 20), 1 killed",
            "1.23 s",
            "1 killed",
            "exact",
        ];
        assert_eq!(table(&[row()]).0[1], expected);
    }

    #[test]
    fn the_next_steps_survive_an_awkward_path() {
        assert!(next_steps("/a b/pagewise".as_ref()).contains("\n  '/a b/pagewise' vm "));
    }
}
