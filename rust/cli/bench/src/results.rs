// SPDX-License-Identifier: GPL-2.0

//! The results of one policy's workloads, and their form as JSON.

use crate::{
    params::{includes, Labels},
    verdict::Figure,
    workload::{Kind, Workload},
};
use anyhow::{ensure, Context, Result};
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{collections::BTreeMap, fs, path::Path, process};

const VERSION: u32 = 1;
const MAX_MIB: u64 = 64;
/// Beyond this, the arithmetic of a plot's axes overflows.
pub const MAX_VALUE: f64 = 1e100;

pub type Metrics = BTreeMap<String, f64>;

/// A name that an expression can refer to.
pub fn metric_name(text: &str) -> String {
    text.replace(|c: char| !c.is_alphanumeric(), "_")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// The OOM killer struck.
    Killed,
    #[default]
    Failed,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Series {
    /// "Y" or "Y/X": what the axes show.
    pub plot: String,
    pub line: String,
    pub dots: bool,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Run {
    pub seed: u64,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub why: Option<String>,
    pub metrics: Metrics,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub series: Vec<Series>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub log: Vec<String>,
}

impl Run {
    /// Adds the workload's derived metrics, which may build on each other.
    pub fn derive(&mut self, workload: &Workload) {
        for _ in &workload.derive {
            for (name, expr) in &workload.derive {
                let value = expr.eval(&mut |read| self.metrics.get(&read.metric).copied());
                let value = value.filter(|value| value.is_finite());
                self.metrics
                    .extend(value.map(|value| (name.clone(), value)));
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

/// One variant at one point, over its seeds.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Cell {
    pub point: Labels,
    pub variant: String,
    /// The digest of what was run.
    pub recipe: String,
    pub runs: Vec<Run>,
}

impl Cell {
    pub fn count(&self, status: Status) -> usize {
        self.runs.iter().filter(|run| run.status == status).count()
    }

    /// Over the good runs. Kills are summed over all runs: a median would hide them.
    pub fn spread(&self, metric: &str) -> Option<Spread> {
        let value = |run: &Run| run.metrics.get(metric).copied();
        let good = self.runs.iter().filter(|run| run.status == Status::Ok);
        let mut values: Vec<_> = good.filter_map(value).collect();
        if metric == "oom_kills" && !self.runs.is_empty() {
            values = vec![self.runs.iter().filter_map(value).sum()];
        }
        values.sort_by(f64::total_cmp);
        let (&min, &max, count) = (values.first()?, values.last()?, values.len());
        let median = (values[(count - 1) / 2] + values[count / 2]) / 2.0;
        Some(Spread { median, min, max })
    }
}

/// All that was measured of one workload.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Comparison {
    pub name: String,
    pub title: String,
    pub about: String,
    pub kind: Kind,
    /// The metrics to present.
    pub show: Vec<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub units: BTreeMap<String, String>,
    /// Names and titles, the baseline first.
    pub variants: Vec<(String, String)>,
    pub figures: Vec<Figure>,
    pub cells: Vec<Cell>,
}

impl Comparison {
    pub fn new(workload: &Workload, cells: Vec<Cell>) -> Self {
        let mut names = workload.compare.clone();
        for cell in &cells {
            if !names.contains(&cell.variant) {
                names.push(cell.variant.clone());
            }
        }
        let title = |name: String| (name.clone(), workload.variants[&name].title.clone());
        Self {
            name: workload.name.clone(),
            title: workload.title.clone(),
            about: workload
                .about
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" "),
            kind: workload.kind,
            show: shown(workload, &cells),
            units: workload.units.clone(),
            variants: names.into_iter().map(title).collect(),
            figures: Vec::new(),
            cells,
        }
    }

    pub fn failed(&self) -> bool {
        self.cells.iter().any(|cell| cell.count(Status::Failed) > 0)
    }

    /// As declared, or as the metric's name says.
    pub fn unit(&self, metric: &str) -> &str {
        let by_name = if metric.ends_with("_percent") {
            "%"
        } else {
            ""
        };
        self.units.get(metric).map_or(by_name, String::as_str)
    }

    /// The metric's name, and its unit if one is declared.
    pub fn label(&self, metric: &str) -> String {
        let unit = self.units.get(metric);
        unit.map_or(metric.into(), |unit| format!("{metric} ({unit})"))
    }

    /// A variant's cell at a point, of which it may ignore a part.
    pub fn cell(&self, variant: &str, point: &Labels) -> Option<&Cell> {
        let mut cells = self.cells.iter();
        cells.find(|cell| cell.variant == variant && includes(point, &cell.point))
    }

    /// The names and titles of the variants that have both a title and runs.
    pub fn legend(&self) -> impl Iterator<Item = &(String, String)> {
        let ran = |name: &String| self.cells.iter().any(|cell| cell.variant == *name);
        let all = self.variants.iter();
        all.filter(move |(name, title)| !title.is_empty() && ran(name))
    }

    /// The values that each parameter takes, for those that take several.
    pub fn swept(&self) -> BTreeMap<&String, Vec<&String>> {
        let mut axes = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in self.cells.iter().flat_map(|cell| &cell.point) {
            let values = axes.entry(name).or_default();
            if !values.contains(&value) {
                values.push(value);
            }
        }
        axes.retain(|_, values| values.len() > 1);
        axes
    }
}

/// What the declaration asks for, as far as it was measured, or else a guess.
fn shown(workload: &Workload, cells: &[Cell]) -> Vec<String> {
    let runs = || cells.iter().flat_map(|cell| &cell.runs);
    let mut show = workload.show.clone();
    if show.is_empty() {
        show.extend(workload.derive.keys().cloned());
        let usual = [
            "time",
            "pgmajfault",
            "model_local_misses",
            "model_remote_misses",
        ];
        show.extend(usual.map(String::from));
    } else if workload.kind == Kind::Native && !show.contains(&"time".into()) {
        show.insert(0, "time".into());
    }
    // A misspelt name stays, as an empty column, unless the kind explains it.
    let of_another_kind =
        |name: &str| name == "time" || name.starts_with("model_") || name.starts_with("disk_");
    show.retain(|name| !of_another_kind(name) || runs().any(|run| run.metrics.contains_key(name)));
    show
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Results {
    version: u32,
    pub policy: String,
    pub workloads: Vec<Comparison>,
}

impl Results {
    pub fn new(policy: &str, workloads: Vec<Comparison>) -> Self {
        Self {
            version: VERSION,
            policy: policy.into(),
            workloads,
        }
    }

    pub fn workload(&self, name: &str) -> Option<&Comparison> {
        self.workloads.iter().find(|workload| workload.name == name)
    }

    /// Refuses the results of any other policy: their name for it goes into paths.
    pub fn read(path: &Path, policy: &str) -> Result<Self> {
        /// Read first, since another version's keys would only give a misleading error.
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let read = || {
            let bytes = pagewise_text::read(path, MAX_MIB)?;
            let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
            let other = || format!("these are not results of version {VERSION}");
            let head: Head = serde_json::from_slice(json).with_context(other)?;
            ensure!(head.version == VERSION, other());
            let results: Self = serde_json::from_slice(json)?;
            let found = &results.policy;
            ensure!(found == policy, "its policy is {found:?}, not {policy:?}");
            Ok(results)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// With a line for each figure and each cell.
    pub fn to_json(&self) -> Result<String> {
        Ok(indent(&serde_json::to_value(self)?, 0) + "\n")
    }
}

fn indent(value: &Value, depth: usize) -> String {
    let inner = |value| indent(value, depth + 1);
    let (brackets, items): (_, Vec<_>) = match value {
        Value::Object(map) if depth < 4 => {
            let field = |(name, value)| format!("\"{name}\": {}", inner(value));
            (['{', '}'], map.iter().map(field).collect())
        }
        Value::Array(items) if depth < 4 && items.iter().any(Value::is_object) => {
            (['[', ']'], items.iter().map(inner).collect())
        }
        _ => return value.to_string(),
    };
    let margin = "  ".repeat(depth);
    let body = items.join(&format!(",\n{margin}  "));
    format!("{}\n{margin}  {body}\n{margin}{}", brackets[0], brackets[1])
}

/// Keeps other commands from rewriting a folder's files. Not every filesystem has such locks.
pub fn lock(folder: &Path) -> Result<Option<Flock<fs::File>>> {
    let file = fs::create_dir_all(folder).and_then(|()| fs::File::open(folder));
    let file = file.with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(Flock::lock(file, FlockArg::LockExclusive).ok())
}

/// An interruption leaves the old contents or the new.
pub fn write_atomically(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension(format!("{}.part", process::id()));
    fs::create_dir_all(path.with_file_name(""))
        .and_then(|()| fs::write(&draft, text))
        .and_then(|()| fs::rename(&draft, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use proptest::prelude::*;

    /// A cell with a run for each time. A negative time is a run that was killed.
    pub fn cell(variant: &str, point: &[(&str, &str)], times: &[f64]) -> Cell {
        let run = |(seed, &time): (u64, &f64)| Run {
            seed,
            status: if time < 0.0 {
                Status::Killed
            } else {
                Status::Ok
            },
            metrics: [
                ("time".into(), time.abs()),
                ("oom_kills".into(), f64::from(time < 0.0)),
            ]
            .into(),
            ..Run::default()
        };
        Cell {
            point: point
                .iter()
                .map(|&(name, value)| (name.into(), value.into()))
                .collect(),
            variant: variant.into(),
            recipe: String::new(),
            runs: (1..).zip(times).map(run).collect(),
        }
    }

    #[test]
    fn a_killed_run_is_counted_and_never_timed() {
        let cell = cell("on", &[], &[9.0, -0.1, 3.0, 4.0, -0.2, 5.0]);
        assert_eq!(
            cell.spread("time"),
            Some(Spread {
                median: 4.5,
                min: 3.0,
                max: 9.0
            })
        );
        assert_eq!(cell.spread("oom_kills").unwrap().median, 2.0);
        assert_eq!(cell.spread("other"), None);
    }

    #[test]
    fn results_read_back_and_other_versions_are_refused() {
        let workload = Workload::parse("ncc", "version = 1\ntitle = '\"'\nrun = ''").unwrap();
        let cells = vec![cell("on", &[("n", "\"")], &[1.25, -2.0])];
        let json = Results::new("ncc", vec![Comparison::new(&workload, cells)])
            .to_json()
            .unwrap();
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/results.json");
        write_atomically(&path, &json).unwrap();
        assert_eq!(
            Results::read(&path, "ncc").unwrap().to_json().unwrap(),
            json
        );
        write_atomically(&path, &json.replace("\"version\": 1", "\"version\": 2")).unwrap();
        assert!(format!("{:#}", Results::read(&path, "ncc").unwrap_err()).contains("version 1"));
    }

    proptest! {
        #[test]
        fn half_the_runs_lie_on_each_side(times in proptest::collection::vec(0.0..9.0, 1..9)) {
            let median = cell("on", &[], &times).spread("time").unwrap().median;
            prop_assert!(2 * times.iter().filter(|&&time| time <= median).count() >= times.len());
            prop_assert!(2 * times.iter().filter(|&&time| time >= median).count() >= times.len());
        }
    }
}
