// SPDX-License-Identifier: GPL-2.0

//! Following the workload: moved jobs, deferred copies and data that is often written.

use crate::rig::{Ncc, Sample, AWAY, HOME, PATIENCE};
use crate::sys;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Mapping, Settings, Test, PAGE};
use std::{thread, time::Duration};

pub const TESTS: &[Test] = &[
    ("adapt_moved_job", moved_job),
    ("adapt_shared_data_stays", shared_data_stays),
    ("adapt_deferred_copy", deferred_copy),
    ("adapt_deferred_miss_is_counted", deferred_miss_is_counted),
    ("adapt_write_hot", write_hot),
    ("adapt_rescue_from_reclaim", rescue_from_reclaim),
];

/// Stops Linux from moving or evicting originals unasked, which drops their replicas.
fn calm() -> Result<Settings> {
    let mut settings = Settings::default();
    settings.set("/proc/sys/vm/compaction_proactiveness", 0)?;
    settings.set("/proc/sys/vm/watermark_boost_factor", 0)?;
    Ok(settings)
}

fn moved_job() -> Result<()> {
    // On ext4 this leaves two pages in a CPU's LRU batch, and they must move too.
    const PAGES: u64 = 64;
    let mut ncc = Ncc::on(&[("promote_secs", 0)])?;
    let sample = ncc.replicated(PAGES as usize)?;
    sample.check_times(AWAY, 8)?;
    let before = ncc.stat("promoted")?;
    ncc.tune("promote", 1)?;
    kit::wait_until("the originals to move", PATIENCE, || {
        Ok(ncc.stat("promoted")? - before == PAGES)
    })?;
    ensure!(ncc.replicas()? == 0, "the data is held twice");
    ensure!(sample.pages_on(AWAY)? == PAGES);
    sample.check(AWAY)
}

fn shared_data_stays() -> Result<()> {
    let mut ncc = Ncc::on(&[("promote_secs", 0)])?;
    let (_calm, before) = (calm()?, ncc.stats()?);
    let sample = ncc.replicated(64)?;
    sample.check(HOME)?;
    sample.check_times(AWAY, 10)?;
    ncc.tune("promote", 1)?;
    // Long enough for two reviews.
    thread::sleep(Duration::from_millis(2500));
    let (at_home, after) = (sample.pages_on(HOME)?, ncc.stats()?);
    ensure!(
        ncc.replicas()? == 64 && at_home == 64,
        "{at_home} pages stayed; the counters went from {before:?} to {after:?}"
    );
    Ok(())
}

fn deferred_copy() -> Result<()> {
    let ncc = Ncc::on(&[("defer", 1)])?;
    // A move would end a request, and nothing here asks again.
    let _calm = calm()?;
    // The worker races with the reader's activation of the same pages.
    for _ in 0..20 {
        sys::bind_memory(Some(HOME))?;
        let sample = Sample::new(64 * PAGE)?;
        sys::bind_memory(None)?;
        let served = ncc.growth("replica_reads", || sample.check_times(AWAY, 2))?;
        ensure!(served == 0, "the reader made {served} copies itself");
        let copied = || Ok(ncc.replicas()? == 64);
        kit::wait_until("the worker's copies", PATIENCE, copied)
            .with_context(|| format!("the counters are {:?}", ncc.stats()))?;
        ensure!(ncc.get("stats/replicas_per_node")? == "0 64");
        ncc.replicate(&sample)?;
    }
    Ok(())
}

/// A page that has just been read in waits in its CPU's batch, and is on no LRU.
fn deferred_miss_is_counted() -> Result<()> {
    let ncc = Ncc::on(&[("defer", 1)])?;
    let sample = Sample::new(PAGE)?;
    sample.evict()?;
    let before = ncc.stat("skipped_busy")?;
    sample.check(HOME)?;
    sample.check_times(AWAY, 2)?;
    kit::wait_until("a copy, or a reason for none", PATIENCE, || {
        Ok(ncc.replicas()? + ncc.stat("skipped_busy")? - before == 1)
    })
}

fn write_hot() -> Result<()> {
    let mut ncc = Ncc::on(&[])?;
    let churn = |ncc: &Ncc, sample: &mut Sample| {
        ncc.growth("copied", || {
            (0..10).try_for_each(|_| {
                sample.check_times(AWAY, 3)?;
                sample.write(0, PAGE)?;
                Ok(sample.file.sync_data()?)
            })
        })
    };
    let mut sample = Sample::new(PAGE)?;
    let copies = churn(&ncc, &mut sample)?;
    ensure!((1..=2).contains(&copies), "{copies} copies in 10 rounds");
    // Once the writes stop, the page earns a replica again.
    ncc.replicate(&sample)?;

    ncc.tune("write_backoff", 0)?;
    let copies = churn(&ncc, &mut Sample::new(PAGE)?)?;
    ensure!(copies >= 9, "only {copies} copies without the back-off");
    Ok(())
}

/// Reclaim on the home node moves the originals to where they are used.
fn rescue_from_reclaim() -> Result<()> {
    const PAGES: u64 = 512;
    let ncc = Ncc::on(&[("promote", 1), ("promote_secs", 3600)])?;
    kit::drop_caches()?;
    let sample = ncc.replicated(PAGES as usize)?;
    let before = ncc.stat("rescued")?;
    let free_mib = kit::field(
        format!("/sys/devices/system/node/node{HOME}/meminfo"),
        "MemFree",
    )? / 1024;

    kit::pin_to_node(HOME)?;
    sys::bind_memory(Some(HOME))?;
    let mut held = Vec::new();
    while ncc.stat("rescued")? - before < PAGES / 2 {
        // Swap has room for this much.
        ensure!(held.len() as u64 * 2 < free_mib + 48, "nothing was rescued");
        held.push(Mapping::populated((2 << 20) / PAGE)?);
    }
    sys::bind_memory(None)?;
    drop(held);

    ensure!(ncc.replicas()? <= PAGES / 2, "the data is held twice");
    kit::pin_to_node(HOME)?;
    let moved = sample.pages_on(AWAY)?;
    ensure!(moved >= PAGES / 2, "only {moved} pages moved");
    sample.check(AWAY)
}
