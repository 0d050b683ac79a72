// SPDX-License-Identifier: GPL-2.0

//! Switches, tunes and watches the policies on a running system.
//!
//! Policies, tunables and counters are discovered in sysfs. Only `needs` and
//! `headline` know any by name, and a policy works without an entry there.

#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod abi;
mod cgroups;
mod change;
mod colors;
mod doctor;
mod error;
mod headline;
mod machine;
mod metrics;
mod needs;
pub mod record;
mod settings;
mod status;
mod sysfs;
mod top;
mod units;
mod value;

use anyhow::Result;
use change::{Change, Target};
use std::{
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};
use sysfs::Sysfs;

pub use error::exit_code;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether each policy is on, whether it is acting, and if not, why
    Status {
        /// The policies to report [default: all]
        #[arg(value_name = "POLICY")]
        policies: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Switch policies on
    Enable(Policies),
    /// Switch policies off
    Disable(Policies),
    /// Print tunables and counters
    Get {
        /// POLICY, POLICY.TUNABLE, POLICY.stats or POLICY.stats.COUNTER [default: all tunables]
        #[arg(value_name = "NAME")]
        names: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Change tunables; if one is refused, none changes
    Set {
        /// A tunable and its new value
        #[arg(
            value_name = "POLICY.TUNABLE=VALUE",
            required = true,
            allow_negative_numbers = true
        )]
        words: Vec<String>,
    },
    /// Apply a settings file; if one line is refused, nothing changes
    Apply {
        /// The settings, in TOML
        #[arg(default_value = "/etc/pagewise.toml")]
        file: PathBuf,
        /// Check the file's syntax and names, and change nothing
        #[arg(long)]
        check: bool,
        /// Apply only the [cgroups] table
        #[arg(long)]
        cgroups: bool,
    },
    /// Show or choose the policies that apply to a cgroup
    Cgroup {
        /// A path such as /, or a unit such as nginx.service [default: each that has a setting]
        cgroup: Option<String>,
        /// Policies' names, or one of all, none and inherit
        #[arg(value_name = "POLICY", conflicts_with = "json")]
        policies: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Write the drop-ins that apply a settings file's [cgroups] as each service starts
    #[command(hide = true)]
    SystemdGenerator { folder: PathBuf, file: PathBuf },
    /// Print the present settings as a settings file
    Settings,
    /// Say which policies could help this machine, and what is missing to run them
    Doctor(Format),
    /// Print the counters in Prometheus's text format
    Metrics {
        /// Replace this file atomically, for node_exporter's textfile collector
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Watch the policies at work
    Top {
        /// The policies to watch [default: all]
        #[arg(value_name = "POLICY")]
        policies: Vec<String>,
        /// Seconds between updates
        #[arg(short = 'd', long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
        interval: Duration,
        /// Stop after this many updates
        #[arg(short = 'n', long, value_name = "N")]
        count: Option<usize>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Policies {
    /// The policies to switch
    #[arg(value_name = "POLICY")]
    names: Vec<String>,
    /// Switch every policy
    #[arg(long)]
    all: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.1..=3600.0).contains(s));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("expected 0.1 to 3600")
}

/// One line of JSON. Every report carries the version of its layout.
fn json(mut report: serde_json::Value) -> String {
    report["version"] = 1.into();
    format!("{report}\n")
}

fn switch(sysfs: &Sysfs, policies: &Policies, value: &str) -> Result<String> {
    let policies = sysfs.policies(&policies.names)?;
    let changes: Vec<_> = policies
        .iter()
        .map(|p| Change::new(&p.name, "enabled", value))
        .collect();
    change::apply(sysfs, &changes).map(|()| String::new())
}

fn choose(sysfs: &Sysfs, cgroup: &str, words: &[String]) -> Result<String> {
    let setting = cgroups::setting(&words.join(" "), &sysfs.choosable())?;
    let target = Target::Cgroup(sysfs.cgroups.find(cgroup)?);
    change::apply(sysfs, &[Change::of(target, &setting)]).map(|()| String::new())
}

pub fn run(command: Command) -> Result<()> {
    // A container may have the host's /sys and /proc mounted elsewhere.
    let root = PathBuf::from(std::env::var_os("PAGEWISE_ROOT").unwrap_or("/".into()));
    let sysfs = Sysfs::new(&root);
    let text = match command {
        Command::Status { policies, format } => status::report(&root, &policies, format.json)?,
        Command::Enable(policies) => switch(&sysfs, &policies, "1")?,
        Command::Disable(policies) => switch(&sysfs, &policies, "0")?,
        Command::Get { names, format } => status::get(&sysfs, &names, format.json)?,
        Command::Set { words } => return change::apply(&sysfs, &Change::from_words(&words)?),
        Command::Apply {
            file,
            check,
            cgroups,
        } => return settings::apply(&sysfs, &file, check, cgroups),
        Command::Cgroup {
            cgroup,
            policies,
            format,
        } => match cgroup {
            Some(cgroup) if !policies.is_empty() => choose(&sysfs, &cgroup, &policies)?,
            cgroup => sysfs.cgroups.report(cgroup.as_deref(), format.json)?,
        },
        Command::SystemdGenerator { folder, file } => {
            let changes = settings::read(&file)?;
            let names: Vec<_> = changes.iter().filter_map(Change::cgroup).collect();
            return units::generate(&folder, &file, &names);
        }
        Command::Settings => settings::current(&sysfs)?,
        Command::Doctor(format) => doctor::report(&root, format.json),
        Command::Metrics { output: None } => metrics::render(&sysfs)?,
        Command::Metrics { output: Some(path) } => return metrics::save(&sysfs, &path),
        Command::Top {
            policies,
            interval,
            count,
            format,
        } => return top::run(&root, &policies, interval, count, format.json),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
