// SPDX-License-Identifier: GPL-2.0

//! Ranks the kernel's locks by contention while a worker of each kind runs for every CPU.

use crate::{chaos, work::Workers};
use anyhow::{ensure, Context, Result};
use pagewise_kit as kit;
use std::time::Instant;

const STATS: &str = "/proc/lock_stat";
const TOP: usize = 10;
/// Parts of the names of our locks' classes: the module's, and those of `ncc_attach()`.
const OURS: &[&str] = &[
    "pagewise",
    "&node->stripes[",
    "&node->zombie_lock",
    "&node->reap_sem",
];

/// Locks that only a debug kernel has, which would push ours down the list.
const DEBUGGING: &[&str] = &[
    "quarantine",
    "kmemleak",
    "pool_lock",
    "depot",
    "&object->lock",
];

/// Each class with its number of contentions, the most contended first.
fn ranking(stats: &str) -> Vec<(&str, u64)> {
    let class = |line| {
        let (name, numbers) = str::rsplit_once(line, ':')?;
        let contentions = numbers.split_whitespace().nth(1)?.parse().ok()?;
        Some((name.trim(), contentions))
    };
    let mut classes: Vec<_> = stats.lines().filter_map(class).collect();
    classes.retain(|(name, _)| !DEBUGGING.iter().any(|part| name.contains(part)));
    classes.sort_by_key(|&(_, contentions)| std::cmp::Reverse(contentions));
    classes
}

pub fn run() -> Result<()> {
    chaos::enable_all()?;
    let cpus = kit::read_list("/sys/devices/system/cpu/online")?.len();
    let workers = Workers::start(&["anon", "file"].repeat(cpus))?;
    kit::write("/proc/sys/kernel/lock_stat", 1).context("boot the debug kernel")?;
    kit::write(STATS, 0)?;
    std::thread::sleep(crate::deadline()? - Instant::now());
    let stats = kit::read(STATS)?;
    workers.finish()?;

    let mut worst = None;
    for (place, (name, contentions)) in (1..).zip(ranking(&stats)) {
        let ours = OURS.iter().any(|part| name.contains(part));
        if place <= TOP || (ours && contentions > 0) {
            println!("# {place:>3} {contentions:>8} {name}");
        }
        worst = worst.or((ours && contentions > 0 && place <= TOP).then_some(name));
    }
    ensure!(stats.contains("pagewise"), "no lock of ours was taken");
    ensure!(
        worst.is_none(),
        "{worst:?} is among the {TOP} most contended"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranks_classes_and_skips_call_sites() {
        let stats = "lock_stat version 0.4\n  &a->lock:  1  7  0.1\n  &a->lock  7  [<0>] f+0x1\n b-W: 2 9 0.5";
        assert_eq!(super::ranking(stats), [("b-W", 9), ("&a->lock", 7)]);
    }
}
