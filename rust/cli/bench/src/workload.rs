// SPDX-License-Identifier: GPL-2.0

//! A workload's declaration, as `Documentation/workloads.rst` describes it.

use crate::{
    expr::Expr,
    params::{self, Axes, Point, Text},
};
use anyhow::{bail, ensure, Context, Result};
use pagewise_measure::{members, Sample, POLICIES, TOGETHER};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt, path::PathBuf};

const MAX_SEEDS: u64 = 100_000;
const MAX_ITEMS: usize = 1000;

pub type Texts = BTreeMap<String, Text>;

/// How a figure comes about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// On a clock that counts instructions, with modelled disks
    #[default]
    Exact,
    /// With the model of caches, nodes and the TLB
    Modelled,
    /// In an ordinary guest, for its counters alone
    Counted,
    /// By wall clock, under KVM or, with --scratch, on the running kernel
    Native,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Workload {
    #[serde(skip)]
    pub name: String,
    #[serde(skip)]
    pub policy: String,
    /// Where the declaration is.
    #[serde(skip)]
    pub folder: PathBuf,
    /// `run` is the user's own command, and starts where the user is.
    #[serde(skip)]
    pub own_command: bool,
    /// This is the lived-in form of a declaration.
    #[serde(skip)]
    pub is_lived_in: bool,

    pub version: u32,
    pub title: String,
    pub about: String,
    pub kind: Kind,
    pub headline: Option<bool>,
    /// The declaration stands for its lived-in form too.
    pub lived_in: bool,
    pub seeds: Option<u64>,
    pub timeout: Option<u64>,
    pub programs: Vec<String>,
    pub files: Vec<String>,
    pub source: Option<Source>,
    pub params: Axes,
    pub full: Axes,
    pub machine: Machine,
    pub cgroup: Texts,
    pub set: Texts,
    pub setup: Option<String>,
    pub keep_cache: bool,
    pub serial: bool,
    pub warmup: Option<String>,
    pub adapt: Option<String>,
    pub run: Option<String>,
    pub jobs: BTreeMap<String, String>,
    pub after: Option<String>,
    pub expect_kills: bool,
    pub sample: Option<Sample>,
    pub derive: BTreeMap<String, Expr>,
    pub show: Vec<String>,
    pub units: BTreeMap<String, String>,
    pub compare: Vec<String>,
    pub variants: BTreeMap<String, Variant>,
    #[serde(rename = "target")]
    pub targets: Vec<Target>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub dirs: Vec<String>,
    pub size: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Machine {
    pub memory: Option<Text>,
    pub nodes: Option<Text>,
    pub cpus: Option<Text>,
    pub cpu: Option<Text>,
    pub append: Option<Text>,
    pub disk: Option<Drive>,
    pub swap: Option<Drive>,
    pub model: Texts,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Drive {
    pub fs: Option<Text>,
    pub model: Option<Text>,
    pub size: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kernel {
    Release,
    Stock,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Variant {
    pub title: String,
    pub enabled: bool,
    pub only: Vec<String>,
    pub kernel: Option<Kernel>,
    pub serial: bool,
    pub params: Texts,
    pub set: Texts,
    pub cgroup: Texts,
    pub ignores: Vec<String>,
}

impl Variant {
    pub fn is_stock(&self) -> bool {
        self.kernel == Some(Kernel::Stock)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Over {
    #[default]
    Worst,
    Best,
    Mean,
    Geomean,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    pub title: String,
    pub value: Expr,
    #[serde(default, rename = "where")]
    pub filter: Texts,
    #[serde(default)]
    pub over: Over,
    pub at_most: Option<f64>,
    pub at_least: Option<f64>,
    #[serde(default)]
    pub unit: String,
}

impl Target {
    pub fn covers(&self, point: &Point) -> bool {
        let mut wanted = self.filter.iter();
        wanted.all(|(name, Text(value))| point.values.get(name) == Some(value))
    }
}

impl Workload {
    /// Fills in the defaults, and checks the declaration by itself.
    pub fn with_defaults(mut self, policy: &str) -> Result<Self> {
        self.policy = policy.into();
        if let Some(run) = self.run.take() {
            ensure!(
                self.jobs.insert("run".into(), run).is_none(),
                "'run' is given twice"
            );
        }
        if self.compare.is_empty() {
            self.compare = vec!["off".into(), "on".into()];
            let declared = self
                .variants
                .keys()
                .filter(|name| *name != "off" && *name != "on");
            self.compare.extend(declared.cloned());
        }
        let subject = match policy {
            TOGETHER => "all five",
            _ => "the policy",
        };
        self.built_in("off", format!("{subject} off"));
        self.built_in("on", format!("{subject} on")).enabled = true;
        self.built_in("stock", "the unpatched kernel".into()).kernel = Some(Kernel::Stock);
        if policy == TOGETHER {
            for name in POLICIES {
                self.built_in(name, format!("{name} alone")).only = vec![name.into()];
            }
        }
        for variant in self.variants.values_mut() {
            variant.enabled |= !variant.only.is_empty();
        }
        self.check()?;
        Ok(self)
    }

    /// A variant that exists without being declared. A declaration may add to it.
    fn built_in(&mut self, name: &str, title: String) -> &mut Variant {
        let variant = self.variants.entry(name.into()).or_default();
        if variant.title.is_empty() {
            variant.title = title;
        }
        variant
    }

    /// The same on a machine that has been up for a while, under another name.
    pub fn into_lived_in(mut self) -> Self {
        if !std::mem::replace(&mut self.is_lived_in, true) {
            self.name += "-lived-in";
            let titles = self.targets.iter_mut().map(|target| &mut target.title);
            for title in titles.chain([&mut self.title]) {
                *title += " (lived-in)";
            }
            // A file in memory would not be page cache that reclaim can drop.
            self.machine.disk.get_or_insert_with(|| Drive {
                model: Some(Text("ram".into())),
                ..Drive::default()
            });
        }
        self
    }

    pub fn axes(&self, full: bool) -> Axes {
        let mut axes = self.params.clone();
        if full {
            axes.extend(self.full.clone());
        }
        axes
    }

    /// The headline's points, then those that only a full run has.
    pub fn all_points(&self) -> Result<Vec<Point>> {
        let mut all = params::points(&self.params)?;
        if !self.full.is_empty() {
            let more = params::points(&self.axes(true))?;
            all.extend(params::others(&all, &more).into_iter().cloned());
        }
        Ok(all)
    }

    pub fn variant(&self, name: &str) -> Result<&Variant> {
        let known = || self.variants.keys().cloned().collect::<Vec<_>>().join(", ");
        let variant = self.variants.get(name);
        variant.with_context(|| format!("there is no variant '{name}'; there are {}", known()))
    }

    fn check_parameter(&self, name: &str) -> Result<()> {
        ensure!(
            self.params.contains_key(name),
            "'{name}' is not in [params]"
        );
        Ok(())
    }

    fn check(&self) -> Result<()> {
        ensure!(!self.title.is_empty(), "'title' is missing");
        ensure!(!self.jobs.is_empty(), "there is neither 'run' nor [jobs]");
        ensure!(self.seeds != Some(0), "'seeds' must be at least 1");
        ensure!(self.timeout != Some(0), "'timeout' must be at least 1");
        ensure!(
            self.sample
                .as_ref()
                .is_none_or(|sample| sample.every_ms > 0),
            "'sample.every_ms' must be at least 1"
        );
        ensure!(
            self.seeds <= Some(MAX_SEEDS),
            "'seeds' must be at most {MAX_SEEDS}"
        );
        for (what, count) in [
            ("variants", self.variants.len()),
            ("targets", self.targets.len()),
            ("derived metrics", self.derive.len()),
            ("metrics in 'show'", self.show.len()),
            ("programs and files", self.programs.len() + self.files.len()),
        ] {
            ensure!(count <= MAX_ITEMS, "there are more than {MAX_ITEMS} {what}");
        }
        let ignored = self.variants.values().flat_map(|variant| &variant.ignores);
        for name in self.full.keys().chain(ignored) {
            self.check_parameter(name)?;
        }
        let policies = members(&self.policy);
        for name in self.variants.values().flat_map(|variant| &variant.only) {
            ensure!(
                policies.contains(&name.as_str()),
                "'only' has '{name}', but this workload switches {}",
                policies.join(", ")
            );
        }
        for (index, name) in self.compare.iter().enumerate() {
            self.variant(name).context("in 'compare'")?;
            ensure!(
                !self.compare[..index].contains(name),
                "'compare' has '{name}' twice"
            );
        }
        for (name, expr) in &self.derive {
            let plain = expr.references().iter().all(|read| read.variant.is_none());
            ensure!(
                plain,
                "derive.{name} is of one run, so it cannot name a variant"
            );
        }
        let points = self.all_points()?;
        for target in &self.targets {
            self.check_target(target, &points)
                .with_context(|| format!("in the target '{}'", target.title))?;
        }
        Ok(())
    }

    fn check_target(&self, target: &Target, points: &[Point]) -> Result<()> {
        ensure!(
            target.at_most.is_none() || target.at_least.is_none(),
            "give 'at_most' or 'at_least', not both"
        );
        ensure!(
            points.iter().any(|p| target.covers(p)),
            "'where' matches no point"
        );
        for read in target.value.references() {
            let Some(variant) = &read.variant else {
                bail!("'{0}' needs a variant, as in on.{0}", read.metric);
            };
            self.variant(variant)?;
            ensure!(
                points
                    .iter()
                    .any(|point| params::includes(&point.labels, &read.at)),
                "no point has {}",
                params::describe(&read.at)
            );
        }
        Ok(())
    }
}
