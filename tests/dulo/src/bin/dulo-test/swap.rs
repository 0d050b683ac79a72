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
