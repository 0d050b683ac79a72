// SPDX-License-Identifier: GPL-2.0

//! The options of `pagewise bench`.

use crate::workload::Kind;
use clap::value_parser;
use pagewise_measure::GROUPS;
use std::path::PathBuf;

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0, or 1 if a run failed, or 2 if nothing could be run.
A missed target or an OOM kill is a result, not a failure."
)]
pub struct Args {
    /// The policy to compare off and on; together is all five at once [default: each in turn]
    #[arg(long, short, value_parser = GROUPS)]
    pub(crate) policy: Option<String>,
    /// Only this workload, or the one that a .toml file declares (repeatable)
    #[arg(long = "workload", short, value_name = "NAME", value_delimiter = ',')]
    pub(crate) workloads: Vec<String>,
    /// Only this variant (repeatable)
    #[arg(long = "variant", value_name = "NAME", value_delimiter = ',')]
    pub(crate) variants: Vec<String>,
    /// Give a parameter these values (repeatable)
    #[arg(long = "param", value_name = "NAME=VALUE[,VALUE...]", value_parser = pair)]
    pub(crate) params: Vec<(String, String)>,
    /// Write a tunable wherever the policy is on (repeatable)
    #[arg(long = "set", value_name = "TUNABLE=VALUE", value_parser = pair)]
    pub(crate) settings: Vec<(String, String)>,
    /// Every workload, over its full sweep
    #[arg(long)]
    pub(crate) full: bool,
    /// Start from full memory and busy neighbours, and switch the policy on after the warm-up
    #[arg(long, conflicts_with = "save")]
    pub(crate) lived_in: bool,
    /// Run seeds 1 to N [default: the workload's, or 5]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1000))]
    pub(crate) seeds: Option<u64>,
    /// Run this seed alone
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    pub(crate) seed: Option<u64>,

    /// How to measure [default: as the workload says]
    #[arg(long, help_heading = "Running")]
    pub(crate) mode: Option<Kind>,
    /// Measure natively on the running kernel, writing only to this folder
    #[arg(
        long,
        value_name = "DIR",
        conflicts_with = "guest",
        help_heading = "Running"
    )]
    pub(crate) scratch: Option<PathBuf>,
    /// More options of 'pagewise vm' for every guest, split at spaces
    #[arg(
        long,
        value_name = "OPTIONS",
        allow_hyphen_values = true,
        help_heading = "Running"
    )]
    pub(crate) guest: Option<String>,
    /// Guests at a time [default: one for each CPU; native: 1]
    #[arg(long, short, env = "JOBS", value_name = "N", help_heading = "Running",
          value_parser = value_parser!(u16).range(1..))]
    pub(crate) jobs: Option<u16>,
    /// Fail a run after this long [default: the workload's, or 600]
    #[arg(long, value_name = "SECONDS", help_heading = "Running",
          value_parser = value_parser!(u64).range(1..=1 << 30))]
    pub(crate) timeout: Option<u64>,
    /// Reuse every finished run, not only those that would repeat exactly
    #[arg(long, help_heading = "Running")]
    pub(crate) resume: bool,
    /// Reuse no run
    #[arg(long, conflicts_with = "resume", help_heading = "Running")]
    pub(crate) fresh: bool,
    /// The tree that workloads take source files from [default: the build's]
    #[arg(long, value_name = "DIR", help_heading = "Running")]
    pub(crate) linux_source: Option<PathBuf>,

    /// The folder for results [default: build/bench; installed or with --scratch: pagewise-bench]
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    pub(crate) out: Option<PathBuf>,
    /// Print JSON instead of tables, an object for each policy
    #[arg(long, help_heading = "Output")]
    pub(crate) json: bool,
    /// Print every run's output, and all its metrics that are not zero
    #[arg(long, short, help_heading = "Output")]
    pub(crate) verbose: bool,
    /// Merge the results into Documentation/results/POLICY.json
    #[arg(long, help_heading = "Output",
          conflicts_with_all = ["settings", "mode", "scratch", "guest", "command"])]
    pub(crate) save: bool,
    /// Generate Documentation/results.rst and results/*.rst from the saved results, and run nothing
    #[arg(long, conflicts_with_all = ["save", "list", "command"], help_heading = "Output")]
    pub(crate) page: bool,
    /// Check and list the workloads, and run nothing
    #[arg(long, help_heading = "Output")]
    pub(crate) list: bool,

    /// Limit the command's cgroup
    #[arg(
        long,
        value_name = "SIZE",
        requires = "command",
        help_heading = "Your own command"
    )]
    pub(crate) memory_max: Option<String>,
    /// A shell script to run first, not measured
    #[arg(
        long,
        value_name = "SCRIPT",
        requires = "command",
        help_heading = "Your own command"
    )]
    pub(crate) setup: Option<String>,
    /// Measure this instead of the declared workloads
    #[arg(last = true, conflicts_with = "workloads")]
    pub(crate) command: Vec<String>,
}
