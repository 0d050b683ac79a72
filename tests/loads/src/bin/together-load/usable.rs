// SPDX-License-Identifier: GPL-2.0

//! Memory that programs have or could have, by the kernel's own accounts.
//!
//! Whatever the policies keep for themselves is missing from it, however they allocated it and
//! whether or not they count it.

use anyhow::Result;
use pagewise_kit as kit;
use std::time::Duration;

const SAMPLES: usize = 5;

/// Replicas and colour pools are in `KReclaimable`. The workload decides the size of the last two.
const USABLE: [&str; 7] = [
    "MemFree",
    "Active",
    "Inactive",
    "Unevictable",
    "KReclaimable",
    "PageTables",
    "KernelStack",
];

/// The free pages on per-CPU lists, which `MemFree` leaves out, in KiB.
fn per_cpu_free() -> Result<u64> {
    let zones = kit::read("/proc/zoneinfo")?;
    let counts = zones
        .lines()
        .filter_map(|line| line.trim().strip_prefix("count:"));
    counts.map(|n| Ok(n.trim().parse::<u64>()? * 4)).sum()
}

fn sample() -> Result<u64> {
    std::thread::sleep(Duration::from_millis(200));
    // Folds the per-CPU parts of the counters in.
    kit::write("/proc/sys/vm/stat_refresh", 1)?;
    let lines = USABLE.map(kit::meminfo).into_iter().sum::<Result<u64>>()?;
    Ok(lines + per_cpu_free()?)
}

pub fn report() -> Result<()> {
    // Pages that are being reclaimed, moved or collapsed are in no account for a moment.
    let mut samples = (0..SAMPLES).map(|_| sample()).collect::<Result<Vec<_>>>()?;
    samples.sort_unstable();
    println!("@metric usable_kib {}", samples[SAMPLES / 2]);
    println!("@metric total_kib {}", kit::meminfo("MemTotal")?);
    println!("@metric free_kib {}", kit::meminfo("MemFree")?);
    Ok(())
}
