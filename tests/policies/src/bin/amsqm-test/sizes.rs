// SPDX-License-Identifier: GPL-2.0

//! Which memory gets which page size.

use super::{heat, heat_until, set_thp, started, stopped, THP};
use anyhow::{ensure, Result};
use fastrand::Rng;
use nix::sys::prctl::set_thp_disable;
use pagewise_kit::{
    heap::{regions, shuffled, Heap, REGION},
    meminfo, read, wait_until, Cgroup, PAGE,
};

pub fn sparse() -> Result<()> {
    let policy = started()?;
    let mut heap = Heap::new(8)?;
    let used: Vec<_> = heap.all().step_by(32).collect();
    heat(&policy, &mut heap, &used)?;
    let usage = heap.usage()?;
    ensure!(usage.resident == used.len(), "{usage:?}");

    policy.disable()?;
    let mut stock = Heap::new(2)?;
    stock.write([0, REGION]);
    ensure!(stock.usage()?.huge == 2 * REGION, "off is not stock");
    Ok(())
}

/// Folios between the two extremes, of any size, that faults have mapped.
fn mthp_faults() -> Result<u64> {
    let count = |order| {
        read(format!(
            "{THP}/hugepages-{}kB/stats/anon_fault_alloc",
            4 << order
        ))
    };
    (2..9).map(|order| Ok(count(order)?.parse::<u64>()?)).sum()
}

pub fn dense() -> Result<()> {
    let policy = stopped()?;
    // With no sample to help, the faults must do it all.
    policy.set("sample_ms", 10_000)?;
    policy.enable()?;
    let (before, mthp) = (policy.stat("promotions")?, mthp_faults()?);
    let mut heap = Heap::new(10)?;
    heap.write(heap.all());
    let (usage, copies) = (heap.usage()?, policy.stat("promotions")? - before);
    ensure!(usage.huge >= 8 * REGION, "{usage:?}");
    ensure!(copies <= 4, "{copies} of 10 regions were copied");
    ensure!(mthp_faults()? > mthp, "no size between 4 KiB and 2 MiB");
    let bookkeeping = policy.stat("bookkeeping_bytes")?;
    ensure!(bookkeeping > 0 && bookkeeping < meminfo("MemTotal")? * 1024 / 200);
    heap.verify(heap.all())
}

pub fn beside_srm() -> Result<()> {
    let (_policy, srm) = (started()?, pagewise_kit::Policy::new("srm"));
    srm.enable()?;
    let before = mthp_faults()?;
    let mut heap = Heap::new(4)?;
    heap.write(heap.all());
    let between = mthp_faults()? - before;

    let uncoloured = Cgroup::new("uncoloured")?;
    uncoloured.set("memory.pagewise", "amsqm")?;
    uncoloured.enter()?;
    let mut small = Heap::new(1)?;
    // No huge page can pre-empt the smaller sizes in part of a region.
    small.advise(REGION - 1..REGION, libc::MADV_NOHUGEPAGE)?;
    small.write(0..REGION - 1);
    let elsewhere = mthp_faults()? - before - between;
    uncoloured.leave()?;

    srm.disable()?;
    ensure!(between == 0, "{between} folios escaped colouring");
    ensure!(elsewhere > 0, "a cgroup without srm lost the smaller sizes");
    heat_until(&mut heap, regions(0..4), |usage| usage.huge == 4 * REGION)
}

pub fn mixed() -> Result<()> {
    let _policy = started()?;
    let mut heap = Heap::new(10)?;
    // The run of three makes the policy bet on the sparse region after it.
    let is_dense = |region| [0, 1, 2, 5, 7].contains(&region);
    let used = heap
        .all()
        .filter(|page| is_dense(page / REGION) || page % REGION < 3);
    let used: Vec<_> = used.collect();
    heat_until(&mut heap, used.iter().copied(), |usage| {
        usage.huge == 5 * REGION && usage.resident * 100 <= used.len() * 103
    })?;
    heap.verify(heap.all())
}

/// A heap filled all over is huge long before the threshold, unless its cgroup is nearly full.
/// If it stops there, the memory comes back.
pub fn gambles() -> Result<()> {
    // A quick collapse fails on new pages that another CPU has yet to put on the LRU.
    pagewise_kit::pin_to_cpu(0)?;
    for (limit, expected) in [("4M", 0), ("max", 3)] {
        let policy = stopped()?;
        // A sample in the middle of a slow fill would make it count as no burst.
        policy.set("sample_ms", 10_000)?;
        policy.enable()?;
        let cgroup = Cgroup::new("gambles")?;
        cgroup.set("memory.max", limit)?;
        cgroup.enter()?;
        let (mut heap, before) = (Heap::new(3)?, policy.stat("gambles")?);
        let used = shuffled(heap.all(), &mut Rng::with_seed(5))[..3 * 80].to_vec();
        heap.write(used.iter().copied());
        let (made, usage) = (policy.stat("gambles")? - before, heap.usage()?);
        ensure!(
            made == expected && usage.huge as u64 == made * REGION as u64,
            "{made}: {usage:?}"
        );
        started()?;
        heat_until(&mut heap, [], |usage| usage.resident == used.len())?;
        heap.verify(heap.all())?;
    }
    pagewise_kit::unpin()
}

pub fn threshold() -> Result<()> {
    let policy = started()?;
    let (mut heap, rng) = (Heap::new(2)?, &mut Rng::with_seed(1));
    let mut used = shuffled(regions(0..1), rng)[..REGION * 2 / 5].to_vec();
    used.extend(&shuffled(regions(1..2), rng)[..REGION * 3 / 5]);
    heat_until(&mut heap, used.iter().copied(), |usage| usage.huge > 0)?;
    heat(&policy, &mut heap, &used)?;
    let usage = heap.usage()?;
    ensure!(usage.resident == REGION + REGION * 2 / 5, "{usage:?}");
    heap.verify(heap.all())
}

pub fn populate() -> Result<()> {
    let policy = started()?;
    let before = policy.stat("huge_faults")?;
    let mut heap = Heap::new(4)?;
    heap.advise(heap.all(), libc::MADV_POPULATE_WRITE)?;
    let direct = policy.stat("huge_faults")? - before;
    ensure!(
        direct >= 2,
        "{direct} of 4 regions went straight to huge pages"
    );
    heat_until(&mut heap, regions(0..4), |usage| usage.huge == 4 * REGION)
}

/// Memory from before the policy: bloat goes, and dense base pages are collapsed.
pub fn older_heap() -> Result<()> {
    let policy = stopped()?;
    let mut heap = Heap::new(4)?;
    heap.write([7, REGION + 7]);
    set_thp("enabled", "never")?;
    heap.write(regions(2..4));
    policy.enable()?;
    set_thp("enabled", "always")?;
    heat_until(&mut heap, regions(2..4), |usage| {
        usage.huge == 2 * REGION && usage.resident == 2 * REGION + 2
    })?;
    heap.verify(heap.all())
}

/// What `MADV_DONTNEED` leaves of a huge page is uncharged, and the holes are not filled again.
pub fn holes() -> Result<()> {
    let policy = started()?;
    let cgroup = Cgroup::new("holes")?;
    cgroup.enter()?;
    let charged = || anyhow::Ok(cgroup.get("memory.current")?.parse::<usize>()? / PAGE);
    let mut heap = Heap::new(4)?;
    heat_until(&mut heap, regions(0..4), |usage| usage.huge == 4 * REGION)?;
    let before = charged()?;
    let mut kept = Vec::new();
    for start in heap.all().step_by(REGION) {
        heap.advise(start + 320..start + REGION, libc::MADV_DONTNEED)?;
        kept.extend(start..start + 320);
    }
    wait_until("the uncharge", 60, || Ok(charged()? + 500 < before))?;
    heat(&policy, &mut heap, &kept)?;
    heat(&policy, &mut heap, &kept)?;
    let usage = heap.usage()?;
    ensure!(usage.resident == kept.len(), "{usage:?}");
    heap.verify(heap.all())
}

/// A promotion's padding is given back once the region is cold.
pub fn cold_padding() -> Result<()> {
    let policy = started()?;
    let mut heap = Heap::new(1)?;
    let used = shuffled(heap.all(), &mut Rng::with_seed(2))[..320].to_vec();
    heat_until(&mut heap, used.iter().copied(), |usage| usage.huge > 0)?;
    policy.set("cold_samples", 8)?;
    heat_until(&mut heap, [], |usage| usage.resident == used.len())?;
    heap.verify(heap.all())
}

pub fn opt_outs() -> Result<()> {
    let policy = started()?;
    let stays_small = |name: &str, mut heap: Heap| {
        let mthp = policy.stat("mthp_faults")?;
        heap.write(heap.all());
        std::thread::sleep(std::time::Duration::from_millis(300));
        ensure!(heap.usage()?.huge == 0, "huge pages despite {name}");
        ensure!(
            policy.stat("mthp_faults")? < mthp + 8,
            "mTHP despite {name}"
        );
        Ok(())
    };
    let mut heap = Heap::new(2)?;
    heap.advise(heap.all(), libc::MADV_NOHUGEPAGE)?;
    stays_small("MADV_NOHUGEPAGE", heap)?;

    set_thp_disable(true)?;
    let result = stays_small("PR_SET_THP_DISABLE", Heap::new(2)?);
    set_thp_disable(false)?;
    result?;

    for mode in ["never", "madvise"] {
        set_thp("enabled", mode)?;
        stays_small(mode, Heap::new(2)?)?;
    }
    Ok(())
}

pub fn madvise_mode() -> Result<()> {
    let _policy = started()?;
    set_thp("enabled", "madvise")?;
    let mut heap = Heap::new(2)?;
    heap.advise(heap.all(), libc::MADV_HUGEPAGE)?;
    heap.write([9]);
    heat_until(&mut heap, regions(1..2), |usage| {
        usage.huge == REGION && usage.resident == REGION + 1
    })
}

pub fn khugepaged() -> Result<()> {
    let policy = started()?;
    let mut heap = Heap::new(2)?;
    let used = [9, REGION + 9];
    heap.write(used);
    let scans = || anyhow::Ok(read(format!("{THP}/khugepaged/full_scans"))?.parse::<u64>()?);
    let (before, collapsed) = (scans()?, read(format!("{THP}/khugepaged/pages_collapsed"))?);
    set_thp("khugepaged/scan_sleep_millisecs", 10)?;
    let result = (|| {
        wait_until("khugepaged", 60, || {
            heap.write(used);
            Ok(scans()? >= before + 3)
        })?;
        ensure!(heap.usage()?.resident == used.len(), "{:?}", heap.usage());
        ensure!(read(format!("{THP}/khugepaged/pages_collapsed"))? == collapsed);
        policy.disable()?;
        heat_until(&mut heap, used, |usage| usage.huge == 2 * REGION)
    })();
    set_thp("khugepaged/scan_sleep_millisecs", 10_000)?;
    result
}
