// SPDX-License-Identifier: GPL-2.0

//! Swap-backed pages.

use crate::rig::*;
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, PAGE};
use std::hint::black_box;

const PAGES: usize = (LIMIT + LIMIT / 8) as usize;
const PASSES: u64 = 4;

/// A loop that is an eighth too large: LRU would swap in all of it on every pass.
pub fn pages_less(mglru: bool) -> Result<()> {
    set_rotational(std::env::var("PAGEWISE_SWAP_DEV")?, true)?;
    let rig = Rig::new(mglru, true)?;
    rig.cgroup.set("memory.swap.max", "max")?;
    // A slow machine must not turn writes in flight into an OOM kill.
    rig.cgroup.set("memory.high", LIMIT * PAGE as u64)?;
    rig.cgroup.set("memory.max", "max")?;
    let mut memory = vec![0usize; PAGES * PAGE / 8];
    for (number, page) in memory.chunks_mut(PAGE / 8).enumerate() {
        page[0] = !number;
    }
    let pass = |_| {
        let mut pages = black_box(&memory).chunks(PAGE / 8).enumerate();
        ensure!(
            pages.all(|(number, page)| page[0] == !number),
            "a page changed"
        );
        Ok(())
    };
    (0..PASSES).try_for_each(pass)?;
    let before = kit::vmstat("pswpin")?;
    let evicted = rig.growth("evicted_anon", || (0..PASSES).try_for_each(pass))?;
    let swapped = (kit::vmstat("pswpin")? - before) / PASSES;
    println!(
        "# {swapped} of {PAGES} pages were swapped in on each pass; {evicted} evicted by cost"
    );
    ensure!(evicted >= swapped, "too few were evicted by cost");
    ensure!(swapped < PAGES as u64 * 3 / 4, "too many were swapped in");
    Ok(())
}

/// Writing a victim does not free it. The classic LRU must collect it before many more are.
pub fn gives_what_is_asked() -> Result<()> {
    const ASKED: u64 = 64;
    set_rotational(std::env::var("PAGEWISE_SWAP_DEV")?, true)?;
    let rig = Rig::new(false, true)?;
    rig.cgroup.set("memory.swap.max", "max")?;
    rig.cgroup.set("memory.max", "max")?;
    // The kernel fails a request that it cannot meet in full, which is no matter here.
    let reclaim = |pages: u64| {
        let request = format!("{} swappiness=200", pages * PAGE as u64);
        let _ = rig.cgroup.set("memory.reclaim", request);
    };
    // So large an allocation is a fresh mapping.
    let mut memory = vec![0u8; 64 << 20];
    let (hot, cold) = memory.split_at_mut(512 * PAGE);
    // Sequences come back from swap and stay in use, so the victims are pages to be written.
    hot.fill(1);
    reclaim(512);
    let touch = || black_box(black_box(&*hot).iter().step_by(PAGE).max());
    touch();
    black_box(cold)[..2048 * PAGE].fill(1);
    let weight = rig.policy.get("reuse_weight")?;
    rig.policy.set("reuse_weight", 128)?;
    let mut most = 0;
    let evicted = rig.growth("evicted_random", || {
        // The sequences may go first for a while, since they are so much cheaper.
        let enough = rig.policy.stat("evicted_random")? + 1024;
        for _ in 0..5000 {
            if rig.policy.stat("evicted_random")? >= enough {
                break;
            }
            touch();
            let before = kit::vmstat("pswpout")?;
            reclaim(ASKED);
            let written = kit::vmstat("pswpout")? - before;
            most = most.max(written);
        }
        Ok(())
    });
    rig.policy.set("reuse_weight", weight)?;
    let evicted = evicted?;
    println!("# {evicted} lone victims; a request for {ASKED} pages wrote at most {most}");
    ensure!(evicted >= ASKED && most <= 3 * ASKED);
    Ok(())
}
