// SPDX-License-Identifier: GPL-2.0

//! Checks, in a guest, the tutorial's policy: that it acts, and that the rest needs no change for it.

use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, data::Data, Cgroup, Policy, PAGE};
use std::{path::Path, process::ExitCode};

const MODULE: &str = "build/debug/example/pagewise.ko";
/// The cgroup's limit and the loop's file, in pages.
const LIMIT: u64 = 1536;
const FILE: u64 = LIMIT + LIMIT / 8;

/// The policy, off, after its module has replaced the ordinary one.
fn mru() -> Result<Policy> {
    let mru = Policy::new("mru");
    if !mru.path().exists() {
        kit::unload_module()?;
        kit::insmod(Path::new(MODULE), "")?;
    }
    mru.disable()?;
    Ok(mru)
}

fn data(pages: u64) -> Result<Data> {
    let path = kit::disk()?.join(pages.to_string());
    Data::open(&path).or_else(|_| Data::create(&path, pages))
}

/// The pages that the third pass over a file reads from disk, in a cgroup that allows `policies`.
fn misses(policies: &str) -> Result<u64> {
    let data = data(FILE)?;
    kit::drop_caches()?;
    let cgroup = Cgroup::new("loop")?;
    cgroup.set("memory.max", LIMIT * PAGE as u64)?;
    cgroup.set("memory.pagewise", policies)?;
    cgroup.enter()?;
    (0..2).try_for_each(|_| data.scan(0..FILE))?;
    let before = kit::vmstat("pgpgin")?;
    data.scan(0..FILE)?;
    Ok((kit::vmstat("pgpgin")? - before) * 1024 / PAGE as u64)
}

fn left_out() -> Result<()> {
    ensure!(!Policy::all()?.is_empty() && !Policy::new("mru").path().exists());
    Ok(())
}

fn known_to_the_command() -> Result<()> {
    mru()?;
    let _cgroup = Cgroup::new("job")?;
    let status = kit::shell("pagewise enable mru; pagewise status; pagewise disable mru")?;
    let mut lines = status.lines().map(str::split_whitespace);
    ensure!(
        lines.any(|words| words.take(2).eq(["mru", "yes"])),
        "{status}"
    );
    let chosen = "pagewise cgroup /job mru; cat /sys/fs/cgroup/job/memory.pagewise.effective";
    ensure!(kit::shell(chosen)? == "mru");
    ensure!(kit::shell("pagewise set mru.aside_ms=1000; pagewise get mru.aside_ms")? == "1000");
    Ok(())
}

fn loop_reads_less(mglru: bool) -> Result<()> {
    let mru = mru()?;
    kit::set_mglru(mglru)?;
    let off = misses("mru")?;
    mru.enable()?;
    let on = misses("mru")?;
    println!("# a pass over {FILE} pages read {off} with the policy off, and {on} with it on");
    ensure!(on < off / 2 && on < FILE / 3);
    Ok(())
}

fn cgroup_opts_out() -> Result<()> {
    let mru = mru()?;
    mru.enable()?;
    let before = (mru.stat("evicted")?, mru.stat("aside_cgroup")?);
    misses("none")?;
    ensure!(mru.stat("evicted")? == before.0 && mru.stat("aside_cgroup")? > before.1);
    Ok(())
}

/// Leaves the machine about `mib` of page cache, above the reserve that it keeps free.
fn fill_memory(mib: u64) -> Result<Vec<Vec<u8>>> {
    kit::drop_caches()?;
    let mut hog = Vec::new();
    while kit::meminfo("MemFree")? > (mib + 4) << 10 {
        hog.push(vec![1u8; 256 * PAGE]);
    }
    Ok(hog)
}

/// Linux judges what comes back by the LRUs' sizes, which are two seconds old unless somebody asks.
fn update_sizes() -> Result<()> {
    kit::read("/sys/fs/cgroup/memory.stat").map(drop)
}

/// A scan that nobody repeats only recycles page cache. A loop over it is a shortage.
fn steps_aside() -> Result<()> {
    const LARGE: u64 = 4096;
    let (mru, data) = (mru()?, data(LARGE)?);
    kit::set_mglru(false)?;
    let _hog = fill_memory(8)?;
    mru.enable()?;
    let before = mru.stat("evicted")?;
    data.scan(0..LARGE)?;
    ensure!(mru.stat("evicted")? > before, "it left a scan alone");
    let before = mru.stat("aside_shortage")?;
    (0..3).try_for_each(|_| data.scan(0..LARGE).and_then(|()| update_sizes()))?;
    ensure!(
        mru.stat("aside_shortage")? > before,
        "it did not step aside"
    );
    Ok(())
}

/// A cgroup that reads back what its own limit evicted must not make its busy node look short.
fn thrashing_stays_local() -> Result<()> {
    const STEP: u64 = 1024;
    let (mru, looped, scanned) = (mru()?, data(FILE)?, data(8192)?);
    kit::set_mglru(false)?;
    // With little cache beside the loop's, the node would have to search hard, and be short.
    let _hog = fill_memory(24)?;
    let cgroup = Cgroup::new("loop")?;
    cgroup.set("memory.max", LIMIT * PAGE as u64)?;
    // The node's reclaim takes nothing from the loop.
    cgroup.set("memory.min", "max")?;
    mru.enable()?;
    let before = (mru.stat("aside_shortage")?, kit::vmstat("pgsteal_kswapd")?);
    for first in (0..scanned.pages()?).step_by(STEP as usize) {
        // Long enough for the kernel to forget that the cgroup was being reclaimed.
        std::thread::sleep(std::time::Duration::from_millis(1200));
        scanned.scan(first..first + STEP)?;
        cgroup.enter()?;
        looped.scan(0..FILE)?;
        cgroup.leave()?;
        update_sizes()?;
    }
    ensure!(
        kit::vmstat("pgsteal_kswapd")? > before.1,
        "the node was calm"
    );
    ensure!(
        cgroup.stat("memory.stat", "workingset_activate_file")? > 0,
        "nothing came back"
    );
    let batches = mru.stat("aside_shortage")? - before.0;
    ensure!(batches == 0, "it stepped aside for {batches} batches");
    Ok(())
}

fn main() -> ExitCode {
    kit::run(&[
        ("left-out-of-the-ordinary-module", left_out),
        ("known-to-the-command", known_to_the_command),
        ("loop-reads-less-classic", || loop_reads_less(false)),
        ("loop-reads-less-mglru", || loop_reads_less(true)),
        ("cgroup-opts-out", cgroup_opts_out),
        ("steps-aside-in-a-shortage", steps_aside),
        ("a-cgroups-shortage-is-not-the-nodes", thrashing_stays_local),
    ])
}
