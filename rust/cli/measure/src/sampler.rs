// SPDX-License-Identifier: GPL-2.0

//! Samples resident sizes and files while the jobs run.

use crate::counters::number;
use pagewise_measure::Sample;
use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

const PAGES_PER_MIB: f64 = 256.0;

pub struct Sampler<'a> {
    wanted: &'a Sample,
    cgroup: &'a Path,
    start: Instant,
    pub next: Instant,
}

impl<'a> Sampler<'a> {
    pub fn new(wanted: &'a Sample, cgroup: &'a Path) -> Self {
        let start = Instant::now();
        Self {
            wanted,
            cgroup,
            start,
            next: start,
        }
    }

    /// The samples, as `@series` lines. `jobs` gives each one's process group.
    pub fn take(&mut self, jobs: &[(&str, u32)]) -> Vec<String> {
        let time = self.start.elapsed().as_secs_f64();
        let mut lines = Vec::new();
        if self.wanted.rss {
            let members = fs::read_to_string(self.cgroup.join("cgroup.procs")).unwrap_or_default();
            let sizes: Vec<_> = members.lines().filter_map(group_and_pages).collect();
            for (name, group) in jobs {
                let own = sizes.iter().filter(|size| size.0 == *group);
                let mib = own.map(|size| size.1).sum::<u32>() as f64 / PAGES_PER_MIB;
                lines.push(format!(
                    "@series resident_MiB/seconds {name} {time:.3} {mib:.2}"
                ));
            }
        }
        for (name, path) in &self.wanted.files {
            // A relative path is a file of the cgroup.
            if let Some(value) = number(self.cgroup.join(path.trim_start_matches("$CGROUP/"))) {
                lines.push(format!("@series {name}/seconds {name} {time:.3} {value}"));
            }
        }
        self.next = Instant::now() + Duration::from_millis(self.wanted.every_ms);
        lines
    }
}

/// A process's group, and its resident pages.
fn group_and_pages(pid: &str) -> Option<(u32, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    Some((fields.get(2)?.parse().ok()?, fields.get(21)?.parse().ok()?))
}
