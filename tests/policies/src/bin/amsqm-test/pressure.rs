// SPDX-License-Identifier: GPL-2.0

//! What is given up under a memory limit. Each test runs under both LRUs.

use super::{contents::join, heat, heat_until, spawn, started, stopped};
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use pagewise_kit::{
    heap::{regions, shuffled, Heap, REGION},
    set_mglru, vmstat, wait_until, Cgroup, PAGE,
};

fn under_both_lrus(test: impl Fn(&Cgroup) -> Result<()>) -> Result<()> {
    for mglru in [true, false] {
        set_mglru(mglru)?;
        let cgroup = Cgroup::new("pressure")?;
        cgroup.enter()?;
        test(&cgroup).with_context(|| format!("MGLRU: {mglru}"))?;
        ensure!(cgroup.stat("memory.events", "oom_kill")? == 0, "OOM kill");
    }
    Ok(())
}

/// Has reclaim take `pages` from the cgroup, and leaves the limit there.
pub fn squeeze(cgroup: &Cgroup, pages: usize) -> Result<()> {
    let charged: usize = cgroup.get("memory.current")?.parse()?;
    cgroup.set("memory.high", charged - pages * PAGE)
}

/// Hot huge pages give up their zeros, and nothing else has to go.
pub fn zeros_first() -> Result<()> {
    under_both_lrus(|cgroup| {
        let _policy = started()?;
        let mut heap = Heap::new(6)?;
        heat_until(&mut heap, regions(0..6), |usage| usage.huge == 6 * REGION)?;
        // A sample would find these zeros too, if it came to a page that is still on trial.
        std::thread::sleep(std::time::Duration::from_millis(500));
        heap.clear(regions(2..6).filter(|page| page % REGION >= 32));
        squeeze(cgroup, 2 * REGION)?;
        let usage = heap.usage()?;
        ensure!(usage.swapped == 0 && usage.huge >= 2 * REGION, "{usage:?}");
        ensure!(usage.resident <= 4 * REGION + 64, "{usage:?}");
        heap.verify(heap.all())
    })
}

/// A heap that fits only in base pages is not killed for its promotions, even without swap.
pub fn no_swap() -> Result<()> {
    under_both_lrus(|cgroup| {
        let policy = started()?;
        let (before, mut rng) = (policy.stat("promotions")?, Rng::with_seed(4));
        cgroup.set("memory.swap.max", 0)?;
        cgroup.set("memory.max", "11M")?;
        // In a child, so that a kill ends only this test.
        join(spawn(|| {
            let mut heap = Heap::new(8)?;
            for region in 0..8 {
                let pages = shuffled(regions(region..region + 1), &mut rng);
                heap.write(pages.into_iter().take(270));
            }
            heap.verify(heap.all())
        })?)?;
        ensure!(policy.stat("promotions")? > before, "no promotion");
        Ok(())
    })
}

/// Huge pages are split on their way to swap only while there is room for too many of them.
pub fn little_swap() -> Result<()> {
    under_both_lrus(|cgroup| {
        let policy = started()?;
        for (allowance, splits) in [("30M", false), ("max", true)] {
            cgroup.set("memory.swap.max", allowance)?;
            let mut heap = Heap::new(4)?;
            heat_until(&mut heap, regions(0..4), |usage| usage.huge == 4 * REGION)?;
            let before = policy.stat("swap_splits")?;
            heap.advise(regions(0..4), libc::MADV_PAGEOUT)?;
            let split = policy.stat("swap_splits")? - before;
            ensure!(heap.usage()?.swapped > 0, "nothing was swapped");
            ensure!((split > 0) == splits, "{split} split with {allowance}");
            heap.verify(heap.all())?;
        }
        Ok(())
    })
}

/// The cold regions go although they are the newest, and the hot ones stay huge.
pub fn cold_first() -> Result<()> {
    under_both_lrus(|cgroup| {
        let policy = started()?;
        // The classic LRU goes on writing while its first writes are in flight, to several
        // times what is asked for. There must be enough cold memory for that.
        let mut heap = Heap::new(10)?;
        heat_until(&mut heap, regions(0..10), |usage| usage.huge == 10 * REGION)?;
        policy.set("cold_samples", 4)?;
        let (hot, before) = (Vec::from_iter(regions(0..2)), policy.stat("evicted_pages")?);
        heat(&policy, &mut heap, &hot)?;
        heat(&policy, &mut heap, &hot)?;
        squeeze(cgroup, REGION / 2)?;
        ensure!(
            policy.stat("evicted_pages")? > before,
            "no victim was named"
        );
        cgroup.set("memory.high", "max")?;
        heap.verify(hot)?;
        let usage = heap.usage()?;
        ensure!(
            usage.swapped > 0 && usage.huge >= 2 * REGION,
            "hot pages went: {usage:?}"
        );
        heap.verify(heap.all())
    })
}

/// Scattered faults on swap demote huge pages, a scan is read in blocks, and calm undoes it all.
pub fn thrash() -> Result<()> {
    under_both_lrus(|cgroup| {
        let policy = stopped()?;
        let mut heap = Heap::new(4)?;
        heap.write(heap.all());
        policy.enable()?;
        let before = policy.stats()?;
        let grew = |name: &str| anyhow::Ok(policy.stat(name)? > before[name]);
        // Only the first region can go, so that huge pages are left to demote.
        heap.lock(regions(1..4), true)?;
        squeeze(cgroup, REGION * 3 / 4)?;
        heap.lock(regions(1..4), false)?;
        ensure!(grew("swap_splits")?, "a huge page was swapped whole");

        let mut rng = Rng::with_seed(3);
        wait_until("the last huge page to go", 60, || {
            heap.write((0..200).map(|_| rng.usize(0..4 * REGION)));
            Ok(heap.usage()?.huge == 0)
        })?;
        ensure!(grew("demotions")?, "no demotion");
        squeeze(cgroup, REGION / 2)?;
        heap.verify(heap.all())?;
        heap.verify(heap.all())?;
        ensure!(grew("block_fetches")?, "no block was read");

        cgroup.set("memory.high", "max")?;
        heat_until(&mut heap, regions(0..4), |usage| usage.huge == 4 * REGION)?;
        heap.verify(heap.all())
    })
}

/// A region that takes all the faults is read back in blocks, although they come in no order.
pub fn demand() -> Result<()> {
    let _policy = started()?;
    let cgroup = Cgroup::new("demand")?;
    cgroup.enter()?;
    let mut heap = Heap::new(3)?;
    heap.write(heap.all());
    let pages = shuffled(regions(1..2), &mut Rng::with_seed(6));
    wait_until("the heap to be swapped", 60, || {
        // Falling short of the amount is an error, and of no matter here.
        _ = cgroup.set("memory.reclaim", "6M");
        Ok(heap.usage()?.resident == 0)
    })?;
    let before = vmstat("pgmajfault")?;
    heap.verify(pages)?;
    let faults = vmstat("pgmajfault")? - before;
    ensure!(
        (1..REGION as u64 / 3).contains(&faults),
        "{faults} major faults"
    );
    Ok(())
}
