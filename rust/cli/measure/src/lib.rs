// SPDX-License-Identifier: GPL-2.0

//! What `pagewise bench` and `pagewise-measure` say to each other.
//!
//! `pagewise-measure` runs on the kernel under test. Its one argument is a
//! [`Plan`] and its output is a [`Measurement`], both as JSON.

use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::PathBuf};

/// Where each policy has its folder.
pub const SYSFS: &str = "/sys/kernel/mm/pagewise";
pub const POLICIES: [&str; 5] = ["ncc", "token", "dulo", "amsqm", "srm"];
/// In place of a policy's name, all of them.
pub const TOGETHER: &str = "together";
/// What has workloads and results: each policy, and all of them at once.
pub const GROUPS: [&str; 6] = {
    let [ncc, token, dulo, amsqm, srm] = POLICIES;
    [ncc, token, dulo, amsqm, srm, TOGETHER]
};

/// What the memory model calls the processes that make a guest lived-in.
pub const RESIDENTS: &str = "lived-in";

/// The policies that a name stands for.
pub fn members(group: &str) -> Vec<&str> {
    match group {
        TOGETHER => POLICIES.to_vec(),
        policy => vec![policy],
    }
}

/// One run: a variant of a workload at one point, with one seed.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Plan {
    /// A policy or [`TOGETHER`]; `None` on the unpatched kernel.
    pub policy: Option<String>,
    pub enabled: bool,
    /// If not empty, only these policies are switched on. Left out when empty,
    /// because saved results name their plan by its digest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub only: Vec<String>,
    pub mglru: Option<bool>,
    /// Absolute paths and their values, written after `setup`.
    pub set: BTreeMap<String, String>,
    pub cgroup: BTreeMap<String, String>,
    pub env: BTreeMap<String, String>,
    /// Folders that go in front of `PATH`.
    pub path: Vec<PathBuf>,

    pub setup: Option<String>,
    pub keep_cache: bool,
    /// Make the guest lived-in, and switch the policies on only after `warmup`. This and
    /// `adapt` are left out like `only`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lived_in: bool,
    pub warmup: Option<String>,
    /// Runs last before the measured phase.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adapt: Option<String>,
    /// The measured scripts, by name.
    pub jobs: BTreeMap<String, String>,
    pub serial: bool,
    pub after: Option<String>,
    pub expect_kills: bool,
    pub sample: Option<Sample>,

    /// Created for the run.
    pub scratch: PathBuf,
    /// The scripts are the user's own command: they start in the current
    /// folder, and may write wherever the user may.
    pub own_command: bool,
    /// Drive the memory model.
    pub modelled: bool,
    /// The machine outlives the run: spare its caches, let the scripts write
    /// to `scratch` alone, and remove that afterwards.
    pub shared_machine: bool,
    /// Seconds; a guest has its launcher's limit instead.
    pub timeout: Option<u64>,
}

impl Plan {
    /// The policies that the run takes charge of.
    pub fn policies(&self) -> Vec<&str> {
        self.policy.as_deref().map(members).unwrap_or_default()
    }

    /// Those of them that are on while it is measured.
    pub fn switched_on(&self) -> Vec<&str> {
        let mut policies = self.policies();
        let chosen = |name: &str| self.only.is_empty() || self.only.iter().any(|n| n == name);
        policies.retain(|name| self.enabled && chosen(name));
        policies
    }
}

/// What to plot over the time of the measured phase.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Sample {
    pub every_ms: u64,
    #[serde(default)]
    pub rss: bool,
    #[serde(default)]
    pub files: BTreeMap<String, String>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Measurement {
    /// Why the run is no good, if it is not.
    pub failure: Option<String>,
    pub oom_kills: u64,
    pub metrics: BTreeMap<String, f64>,
    /// The lines that started with `@`, and the samples in the same form.
    pub messages: Vec<String>,
    /// The end of all other output.
    pub log: Vec<String>,
}
