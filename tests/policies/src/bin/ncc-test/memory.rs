// SPDX-License-Identifier: GPL-2.0

//! Where replicas may take memory, how much, and how they give it back.

use crate::rig::{Ncc, Sample, AWAY, PATIENCE};
use crate::sys;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Cgroup, Mapping, Settings, Test, PAGE};
use std::{fs::File, os::unix::fs::FileExt, path::Path};

pub const TESTS: &[Test] = &[
    ("memory_cpuset", cpuset),
    ("memory_policy", memory_policy),
    ("memory_short_node", short_node),
    ("memory_cap", cap),
    ("memory_hot_outlives_cold", hot_outlives_cold),
    ("memory_accounting", accounting),
    ("memory_drop_caches", drop_caches),
    ("memory_pressure_classic", || pressure(false)),
    ("memory_pressure_mglru", || pressure(true)),
    ("memory_full_node_frees_tables", full_node_frees_tables),
    ("memory_failed_pages", || failed_copies("fail_page_alloc")),
    ("memory_failed_slabs", || failed_copies("failslab")),
    ("memory_failed_start", failed_start),
];

const MIB: usize = 1 << 20;

fn away_kib(key: &str) -> Result<u64> {
    kit::field(format!("/sys/devices/system/node/node{AWAY}/meminfo"), key)
}

/// While `restrict(true)` holds, no replica is made and `counter` says why.
fn refused(counter: &str, mut restrict: impl FnMut(&mut Ncc, bool) -> Result<()>) -> Result<()> {
    let mut ncc = Ncc::on(&[])?;
    let sample = Sample::new(32 * PAGE)?;
    restrict(&mut ncc, true)?;
    let outcome = ncc.growth(counter, || sample.check_times(AWAY, 3));
    restrict(&mut ncc, false)?;
    let (skipped, replicas) = (outcome?, ncc.replicas()?);
    ensure!(
        skipped >= 32 && replicas == 0,
        "{skipped} skipped, {replicas} made"
    );
    ncc.replicate(&sample)
}

fn cpuset() -> Result<()> {
    let group = Cgroup::new("home")?;
    group.set("cpuset.mems", 0)?;
    refused("skipped_placement", |_, on| match on {
        true => group.enter(),
        false => group.leave(),
    })
}

fn memory_policy() -> Result<()> {
    refused("skipped_placement", |_, on| {
        sys::bind_memory(on.then_some(0))
    })
}

fn short_node() -> Result<()> {
    refused("skipped_memory", |ncc, on| {
        ncc.tune("min_free_percent", if on { 100 } else { 2 })
    })
}

/// One percent of the node, in pages.
fn one_percent() -> Result<u64> {
    Ok(away_kib("MemTotal")? / 4 / 100)
}

fn cap() -> Result<()> {
    let (mut ncc, cap) = (Ncc::on(&[("max_percent", 1)])?, one_percent()?);
    let sample = Sample::new(2 * cap as usize * PAGE)?;
    ensure!(ncc.growth("skipped_cap", || sample.check_times(AWAY, 2))? > 0);
    let replicas = ncc.replicas()?;
    ensure!(
        (cap * 3 / 4..=cap).contains(&replicas),
        "{replicas} under a cap of {cap}"
    );
    ncc.tune("max_percent", 0)?;
    kit::wait_until("the lower cap", PATIENCE, || Ok(ncc.replicas()? == 0))
}

/// The hot replicas are the older and the less recently read, so LRU would evict them.
fn hot_outlives_cold() -> Result<()> {
    let (mut ncc, cap) = (Ncc::on(&[])?, one_percent()?);
    let hot = ncc.replicated(64)?;
    hot.check_times(AWAY, 20)?;
    let _cold = ncc.replicated(cap as usize + 64)?;
    ncc.tune("max_percent", 1)?;
    kit::wait_until("the lower cap", PATIENCE, || Ok(ncc.replicas()? <= cap))?;
    let served = ncc.growth("replica_reads", || hot.check(AWAY))?;
    ensure!(served == 64, "{served} hot replicas are left");
    Ok(())
}

/// Replicas count as available, are charged to no cgroup, and cost little to track.
fn accounting() -> Result<()> {
    const KIB: u64 = 8 * 1024;
    kit::drop_caches()?;
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(KIB as usize * 1024)?;
    let group = Cgroup::new("reader")?;
    group.set("memory.max", 2 * MIB)?;
    let look = || {
        kit::write("/proc/sys/vm/stat_refresh", 1)?;
        anyhow::Ok((kit::meminfo("MemAvailable")?, away_kib("KReclaimable")?))
    };

    let (available, reclaimable) = look()?;
    group.enter()?;
    ncc.replicate(&sample)?;
    group.leave()?;
    let after = look()?;
    ensure!(
        after.0 + KIB / 2 > available,
        "MemAvailable went from {available} to {}",
        after.0
    );
    ensure!(
        after.1 > reclaimable + KIB * 9 / 10,
        "KReclaimable is {}",
        after.1
    );
    ensure!(
        group.stat("memory.events", "max")? == 0,
        "the reader was charged"
    );

    let bytes = ncc.stat("bookkeeping_bytes")?;
    let tracked = 2 * KIB * 1024;
    println!("# {bytes} bytes track {tracked} of originals and replicas");
    ensure!(bytes * 1000 <= tracked * 15, "the bookkeeping is over 1.5%");

    ncc.disable()?;
    ensure!(
        look()?.1 < reclaimable + KIB / 10,
        "switching off freed nothing"
    );
    Ok(())
}

fn drop_caches() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = ncc.replicated(64)?;
    // Mapped originals stay, so the replicas must go on their own account.
    let _mapped = Mapping::view(&sample.file)?;
    ensure!(ncc.growth("evicted", kit::drop_caches)? == 64 && ncc.replicas()? == 0);
    Ok(())
}

/// Reserving huge pages uses up most of the node without touching it.
fn crowd_node(settings: &mut Settings) -> Result<()> {
    let reserve = (away_kib("MemFree")? / 2048).saturating_sub(8);
    let pool = format!("/sys/devices/system/node/node{AWAY}/hugepages/hugepages-2048kB");
    settings.set(format!("{pool}/nr_hugepages"), reserve)
}

/// A job bound to the node takes memory that only the replicas can give.
fn pressure(mglru: bool) -> Result<()> {
    const REPLICAS: usize = 12 * MIB;
    let mut settings = Settings::default();
    settings.set("/sys/kernel/mm/lru_gen/enabled", u8::from(mglru) * 7)?;
    kit::drop_caches()?;
    let ncc = Ncc::on(&[])?;
    let sample = ncc.replicated(REPLICAS / PAGE)?;
    crowd_node(&mut settings)?;
    let harm = || anyhow::Ok([kit::vmstat("pswpout")?, kit::vmstat("oom_kill")?]);
    let before = harm()?;

    sys::bind_memory(Some(AWAY))?;
    let mut held = Vec::new();
    let limit = away_kib("MemFree")? as usize * 1024 + REPLICAS;
    while ncc.replicas()? as usize * PAGE > REPLICAS / 3 {
        ensure!(held.len() * 2 * MIB < limit, "the replicas stay");
        held.push(Mapping::populated(2 * MIB / PAGE)?);
    }
    ensure!(
        harm()? == before,
        "swap-outs and kills went from {before:?} to {:?}",
        harm()?
    );

    // Reading on does not take the memory back from the job.
    sample.check_times(AWAY, 2)?;
    ensure!(harm()? == before, "reading caused swapping or a kill");
    Ok(())
}

/// Once reclaim has taken a node's replicas, its slots and its histories go too.
fn full_node_frees_tables() -> Result<()> {
    const PAGES: usize = 2048;
    kit::drop_caches()?;
    let mut ncc = Ncc::on(&[])?;
    let sample = ncc.replicated(PAGES)?;
    let before = ncc.stat("bookkeeping_bytes")?;
    // Reclaim frees more than it must, and the node should still count as full.
    ncc.tune("min_free_percent", 25)?;

    let mut settings = Settings::default();
    crowd_node(&mut settings)?;
    sys::bind_memory(Some(AWAY))?;
    let limit = away_kib("MemFree")? as usize * 1024 + PAGES * PAGE + 32 * MIB;
    let mut held = Vec::new();
    kit::wait_until("the bookkeeping to shrink", PATIENCE, || {
        if ncc.replicas()? > 0 && held.len() * MIB < limit {
            held.push(Mapping::populated(MIB / PAGE)?);
        }
        // A slot takes 24 bytes, and an entry 8.
        Ok(ncc.stat("bookkeeping_bytes")? + 32 * PAGES as u64 <= before)
    })
    .with_context(|| format!("it was {before}; the counters are {:?}", ncc.stats()))?;

    drop((held, settings));
    sys::bind_memory(None)?;
    ncc.tune("min_free_percent", 2)?;
    ncc.replicate(&sample)
}

/// Prepares one kind of injected failure, for tasks that ask for it.
fn inject(kind: &str, values: &[(&str, i32)]) -> Result<Settings> {
    let folder = Path::new("/sys/kernel/debug").join(kind);
    if !folder.exists() {
        return Err(kit::skip("needs the debug kernel"));
    }
    let mut settings = Settings::default();
    if kind == "fail_page_alloc" {
        settings.set(folder.join("min-order"), 0)?;
    }
    for (name, value) in [("verbose", 0), ("task-filter", 1)].iter().chain(values) {
        settings.set(folder.join(name), value)?;
    }
    Ok(settings)
}

/// Allocations that cannot wait fail, always and then at random. Reads do not.
fn failed_copies(kind: &str) -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(256 * PAGE)?;
    // The first read makes the table, so that the copies are what fails.
    sample.check(AWAY)?;
    for probability in [100, 50] {
        let mut failing = inject(kind, &[("times", 1 << 30), ("probability", probability)])?;
        failing.set("/proc/self/make-it-fail", 1)?;
        let skipped = ncc.growth("skipped_memory", || sample.check_times(AWAY, 3))?;
        drop(failing);
        let replicas = ncc.replicas()?;
        ensure!(
            probability < 100 || (skipped > 0 && replicas == 0),
            "{skipped} skipped, {replicas} made"
        );
    }
    ncc.replicate(&sample)
}

/// Each allocation made while switching on fails in turn.
fn failed_start() -> Result<()> {
    let _slabs = inject("failslab", &[("ignore-gfp-wait", 0)])?;
    let ncc = Ncc::on(&[])?;
    let mut refusals = 0;
    for nth in 1.. {
        ncc.disable()?;
        let switch = File::options()
            .write(true)
            .open(ncc.path().join("enabled"))?;
        let counter = File::options()
            .read(true)
            .write(true)
            .open("/proc/thread-self/fail-nth")?;
        let mut left = [0];
        counter.write_at(nth.to_string().as_bytes(), 0)?;
        let result = switch.write_at(b"1", 0);
        counter.read_at(&mut left, 0)?;
        counter.write_at(b"0", 0)?;

        ensure!((ncc.get("enabled")? == "1") == result.is_ok(), "{result:?}");
        if let Err(error) = result {
            ensure!(error.raw_os_error() == Some(libc::ENOMEM), error);
            refusals += 1;
        }
        if left != *b"0" {
            break;
        }
    }
    ensure!(refusals > 2, "only {refusals} allocations failed");
    ncc.replicated(16).map(drop)
}
