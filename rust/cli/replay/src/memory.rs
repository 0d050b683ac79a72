// SPDX-License-Identifier: GPL-2.0

//! The memory that a replay may take. A collection that cannot grow aborts the process, so each
//! need is reckoned beforehand.

use anyhow::{ensure, Result};
use std::fs;

/// The number after `label` in a file under `/proc`.
fn field(path: &str, label: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// In bytes.
pub(crate) struct Room {
    all: u64,
    taken: u64,
}

impl Room {
    /// What the machine and `ulimit -v` leave at this moment.
    pub(crate) fn measure() -> Self {
        let kib = |path, label| Some(field(path, label)? << 10);
        let machine = || {
            let free = kib("/proc/meminfo", "MemAvailable:")?;
            Some(free + kib("/proc/meminfo", "SwapFree:")?)
        };
        let process = || {
            let limit = field("/proc/self/limits", "Max address space")?;
            Some(limit.saturating_sub(kib("/proc/self/status", "VmSize:")?))
        };
        let limits = [machine(), process()].into_iter().flatten();
        Self {
            all: limits.min().unwrap_or(u64::MAX),
            taken: 0,
        }
    }

    /// Fails with `why` unless `bytes` fit.
    pub(crate) fn fits(&self, bytes: u64, why: &str) -> Result<()> {
        let mib = self.all >> 20;
        ensure!(
            bytes <= self.all - self.taken,
            "{mib} MiB of memory are free, which is too little: {why}"
        );
        Ok(())
    }

    /// The same, and sets them aside.
    pub(crate) fn take(&mut self, bytes: u64, why: &str) -> Result<()> {
        self.fits(bytes, why).map(|()| self.taken += bytes)
    }
}
