// SPDX-License-Identifier: GPL-2.0

//! Swap-backed pages.

use crate::rig::*;
use anyhow::{ensure, Result};
use pagewise_dulo_tests::PAGE;
use pagewise_kit as kit;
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
    println!("# {swapped} of {PAGES} pages were swapped in on each pass");
    ensure!(
        evicted >= swapped,
        "only {evicted} pages were evicted by cost"
    );
    ensure!(swapped < PAGES as u64 * 3 / 4, "too many were swapped in");
    Ok(())
}

/// Writing a victim does not free it. Reclaim must come to collect it before many more are written.
pub fn gives_what_is_asked(mglru: bool) -> Result<()> {
    const ASKED: u64 = 64;
    set_rotational(std::env::var("PAGEWISE_SWAP_DEV")?, true)?;
    let mut lost = [0; 2];
    for enabled in [false, true] {
        let rig = Rig::new(mglru, enabled)?;
        rig.cgroup.set("memory.swap.max", "max")?;
        rig.cgroup.set("memory.max", "max")?;
        // The kernel fails a request that it cannot meet in full.
        let reclaim = |pages: u64| {
            let request = format!("{} swappiness=200", pages * PAGE as u64);
            rig.cgroup.set("memory.reclaim", request).is_ok()
        };
        // Sequences come back from swap, beside lone pages that must be written to leave.
        let clean = black_box(vec![1u8; 512 * PAGE]);
        reclaim(512);
        ensure!(black_box(&clean)
            .iter()
            .step_by(PAGE)
            .all(|&byte| byte == 1));
        let dirty = black_box(vec![1u8; 2048 * PAGE]);
        let resident = || anyhow::Ok(rig.cgroup.stat("memory.stat", "anon")? / PAGE as u64);
        let evicted = rig.growth("evicted_anon", || {
            for _ in 0..12 {
                black_box(black_box(&clean).iter().step_by(PAGE).max());
                let before = (resident()?, kit::vmstat("pswpout")?);
                reclaim(ASKED);
                let unmapped = before.0.saturating_sub(resident()?);
                let written = kit::vmstat("pswpout")? - before.1;
                let worst = &mut lost[usize::from(enabled)];
                *worst = unmapped.max(written).max(*worst);
            }
            Ok(())
        })?;
        println!("# {evicted} pages were evicted by cost");
        ensure!((evicted > 0) == enabled);
        drop(dirty);
    }
    let [stock, dulo] = lost;
    println!("# a request for {ASKED} pages cost at most {dulo}; under stock reclaim, {stock}");
    ensure!(dulo <= stock.max(ASKED) + 2 * ASKED);
    Ok(())
}
