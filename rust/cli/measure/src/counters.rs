// SPDX-License-Identifier: GPL-2.0

//! The counters of the kernel, the policy and the models, over the measured phase.

use crate::machine;
use anyhow::Result;
use pagewise_measure::{Plan, SYSFS};
use std::{collections::BTreeMap, env, fs, path::Path, time::Instant};

/// The guest's side of the memory model.
pub const PROBE: &str = "/sys/kernel/pagewise_probe";
const VMSTAT: &str = "/proc/vmstat";
/// The families in `/proc/vmstat` that count events of interest.
const EVENTS: [&str; 8] = [
    "pg",
    "pswp",
    "swap_ra",
    "workingset_re",
    "thp_",
    "compact_",
    "numa_",
    "allocstall",
];

type Counters = BTreeMap<String, f64>;

pub fn oom_kills() -> u64 {
    machine::field(VMSTAT, "oom_kill").unwrap_or(0)
}

pub fn tell_model(plan: &Plan, order: &str) -> Result<()> {
    if !plan.modelled {
        return Ok(());
    }
    machine::write(format!("{PROBE}/control"), order)
}

/// The number in a file that holds nothing else.
pub fn number(path: impl AsRef<Path>) -> Option<f64> {
    let text = fs::read_to_string(path).ok()?;
    text.trim().parse().ok()
}

/// A file of "name value" lines.
fn table(path: impl AsRef<Path>) -> Counters {
    let pair = |line: &str| {
        let (name, value) = line.split_once(' ')?;
        Some((name.into(), value.trim().parse().ok()?))
    };
    let text = fs::read_to_string(path).unwrap_or_default();
    text.lines().filter_map(pair).collect()
}

/// The counters of the block device that an environment variable names.
fn device(variable: &str) -> Option<Counters> {
    let node = env::var_os(variable)?;
    let folder = Path::new("/sys/block").join(Path::new(&node).file_name()?);
    let stat = fs::read_to_string(folder.join("stat")).ok()?;
    let stat: Vec<f64> = stat.split_whitespace().flat_map(str::parse).collect();
    let mut counters = Counters::from([
        ("reads".into(), *stat.first()?),
        ("read_bytes".into(), stat.get(2)? * 512.0),
        ("writes".into(), *stat.get(4)?),
        ("write_bytes".into(), stat.get(6)? * 512.0),
    ]);
    counters.extend(numbers(folder.join("model"), ""));
    Some(counters)
}

/// A folder of files with one number each.
fn numbers(folder: impl AsRef<Path>, prefix: &str) -> Counters {
    let read = |file: fs::DirEntry| {
        let name = format!("{prefix}{}", file.file_name().to_str()?);
        Some((name, number(file.path())?))
    };
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(read).collect()
}

fn policy(plan: &Plan) -> Counters {
    let stats = |name| numbers(format!("{SYSFS}/{name}/stats"), &format!("{name}_"));
    plan.policies().into_iter().flat_map(stats).collect()
}

fn snapshot(plan: &Plan) -> Counters {
    let mut all = table(VMSTAT);
    all.retain(|name, _| EVENTS.iter().any(|family| name.starts_with(family)));
    for (role, variable) in [("disk", "PAGEWISE_DISK_DEV"), ("swap", "PAGEWISE_SWAP_DEV")] {
        let counters = device(variable).into_iter().flatten();
        all.extend(counters.map(|(name, value)| (format!("{role}_{name}"), value)));
    }
    all.extend(policy(plan));
    all
}

/// A measured phase that has begun. The reading of counters lies outside it.
pub struct Phase {
    before: Counters,
    pub start: Instant,
}

impl Phase {
    pub fn start(plan: &Plan) -> Result<Self> {
        let before = snapshot(plan);
        tell_model(plan, "start measured")?;
        Ok(Self {
            before,
            start: Instant::now(),
        })
    }

    pub fn stop(self, plan: &Plan) -> Result<Counters> {
        let time = self.start.elapsed();
        tell_model(plan, "stop")?;
        let mut metrics = snapshot(plan);
        for (name, value) in &mut metrics {
            *value -= self.before.get(name).unwrap_or(&0.0);
        }
        let gauges = policy(plan).into_iter();
        metrics.extend(gauges.map(|(name, value)| (name + "_end", value)));
        metrics.insert("time".into(), time.as_secs_f64());
        Ok(metrics)
    }
}
