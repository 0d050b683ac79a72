// SPDX-License-Identifier: GPL-2.0

//! Loads and unloads the module under load, and looks for leaks.

use crate::{chaos, work::Workers};
use anyhow::{ensure, Context, Result};
use pagewise_kit as kit;
use std::{thread, time::Duration};

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";
/// The first rounds fill caches and tables that then stay the same size.
const WARM_UP: u64 = 5;
/// KiB by which free memory differs between two idle moments of a debug kernel.
const NOISE: u64 = 4096;

fn reload_under_load(rounds: u64) -> Result<()> {
    let workers = Workers::start(&[])?;
    let outcome = (0..rounds).try_for_each(|_| {
        chaos::enable_all()?;
        thread::sleep(Duration::from_millis(300));
        kit::unload_module()?;
        kit::load_module()
    });
    workers.finish().and(outcome)
}

/// KiB that are free, or in slabs: KASAN keeps freed objects there, and kmemleak covers them.
fn settled_memory() -> Result<u64> {
    for _ in 0..2 {
        thread::sleep(Duration::from_secs(2));
        kit::drop_caches()?;
    }
    // Compaction drains the per-CPU lists, which MemFree leaves out.
    kit::write("/proc/sys/vm/compact_memory", 1)?;
    kit::write("/proc/sys/vm/stat_refresh", 1)?;
    let zones = kit::read("/proc/zoneinfo")?;
    let counts = zones
        .lines()
        .filter_map(|line| line.trim().strip_prefix("count:"));
    let listed: u64 = counts
        .filter_map(|count| count.trim().parse::<u64>().ok())
        .sum();
    Ok(kit::meminfo("MemFree")? + kit::meminfo("Slab")? + listed * 4)
}

pub fn run() -> Result<()> {
    kit::write(KMEMLEAK, "scan=off").context("boot with kmemleak=on")?;
    reload_under_load(WARM_UP)?;
    let (rounds, before) = (kit::setting("TORTURE_RELOADS", 200)?, settled_memory()?);
    reload_under_load(rounds)?;
    let after = settled_memory()?;
    println!("# free or in slabs: {before} KiB before {rounds} reloads, {after} KiB after");

    kit::unload_module()?;
    // An object is reported once it is five seconds old and has looked the same twice.
    for _ in 0..2 {
        thread::sleep(Duration::from_secs(5));
        kit::write(KMEMLEAK, "scan")?;
    }
    let leaks = kit::read(KMEMLEAK)?;
    ensure!(leaks.is_empty(), "{leaks}");
    ensure!(after + NOISE >= before, "free memory did not return");
    Ok(())
}
