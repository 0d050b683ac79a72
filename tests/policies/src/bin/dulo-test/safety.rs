// SPDX-License-Identifier: GPL-2.0

//! The policy's memory, and what may happen beside it. The kernel's own checks watch too.

use crate::rig::*;
use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{scattered, Data},
};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub fn bounded_memory() -> Result<()> {
    let data = data()?;
    std::fs::File::create("/tmp/dulo-huge.img")?.set_len(1 << 45)?;
    let huge = Data::open(crate::devices::attach("/tmp/dulo-huge.img")?)?;
    let rig = Rig::new(false, true)?;
    let table = || rig.policy.stat("table_bytes");
    let initial = table()?;
    // Each of these reads, on a disk of 32 TiB, needs its own directories.
    huge.pick((1..1000).map(|number| number << 23))?;
    kit::wait_until("the table to grow", 30, || Ok(table()? > initial))?;
    data.scan(SCANNED)?;

    let (bytes, memory) = (
        rig.policy.stat("bookkeeping_bytes")?,
        kit::meminfo("MemTotal")? << 10,
    );
    println!("# {bytes} bytes for {memory} of memory");
    ensure!(bytes <= memory / 100, "more than 1% of memory");
    kit::wait_until("the table to shrink", 30, || {
        kit::write("/proc/sys/vm/drop_caches", 2)?;
        Ok(table()? == initial)
    })
}

/// Has compaction move the pages that `parts` bring in, and returns how many it moved in all.
///
/// It moves pages upwards, so a hog takes memory between the parts, which spreads them out.
fn compact_after<T>(rig: &Rig, parts: Vec<T>, read: impl Fn(T) -> Result<()>) -> Result<u64> {
    let _short = kit::short_cpu_lists()?;
    let share = (kit::meminfo("MemFree")? << 10) as usize * 3 / 4 / parts.len();
    let mut hog = Vec::new();
    for part in parts {
        rig.cgroup.leave()?;
        hog.push(vec![1u8; share]);
        rig.cgroup.enter()?;
        read(part)?;
    }
    drop(std::hint::black_box(hog));
    let before = kit::vmstat("pgmigrate_success")?;
    kit::write("/proc/sys/vm/compact_memory", 1)?;
    Ok(kit::vmstat("pgmigrate_success")? - before)
}

/// What the policy leaves alone takes no lock, and the rest takes one for many pages.
pub fn rare_locks() -> Result<()> {
    let data = data()?;
    let rig = Rig::new(false, false)?;
    set_rotational(disk_device()?, false)?;
    rig.policy.enable()?;
    let (locks, batches) = (rig.policy.stat("locks")?, rig.policy.stat("aside_unknown")?);
    let moved = compact_after(&rig, SCANNED.step_by(128).collect(), |first| {
        data.scan(first..first + 128)
    })?;
    let locks = rig.policy.stat("locks")? - locks;
    let batches = rig.policy.stat("aside_unknown")? - batches;
    println!("# {locks} locks for {batches} batches and {moved} migrations of unknown pages");
    ensure!(batches > 0 && moved > 0 && locks == 0);

    set_rotational(disk_device()?, true)?;
    kit::write("/proc/sys/vm/drop_caches", 1)?;
    let locks = rig.growth("locks", || ensure_kept(scattered_misses(&data)?))?;
    let pages = 2 * SCANNED.count() as u64 + SCATTERED;
    println!("# {locks} locks for {pages} pages read");
    ensure!((1..pages * 2 / 3).contains(&locks));
    Ok(())
}

pub fn migration() -> Result<()> {
    let data = data()?;
    let rig = Rig::new(true, true)?;
    let pages = scattered(TABLE, SCATTERED as usize, 1);
    let moved = compact_after(&rig, pages, |page| data.pick([page]))?;
    println!("# compaction moved {moved} pages");
    ensure!(moved >= SCATTERED, "too few");
    data.scan(SCANNED)?;
    ensure_kept(read_scattered(&data)?)
}

/// Readers and a writer share the cgroup while the policy, the LRU and the module come and go.
pub fn switching() -> Result<()> {
    let data = data()?;
    let rig = Rig::new(false, true)?;
    rig.cgroup
        .set("memory.high", rig.cgroup.get("memory.max")?)?;
    rig.cgroup.set("memory.max", "max")?;
    let done = AtomicBool::new(false);
    let repeat = |work: &dyn Fn() -> Result<()>| -> Result<()> {
        while !done.load(Relaxed) {
            work()?;
        }
        Ok(())
    };
    let rewrite = || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        Data::create(kit::disk()?.join("rewritten"), 64)?.scan(0..64)
    };
    let switch = || {
        for round in 0..3 {
            let evicted = || rig.policy.stat("evicted_sequential");
            let before = evicted()?;
            kit::wait_until("evictions", 90, || Ok(evicted()? > before))?;
            kit::set_mglru(round % 2 == 0)?;
            if round == 1 {
                kit::unload_module()?;
                kit::load_module()?;
            }
            rig.policy.disable()?;
            rig.policy.set("bank_kb", [8192, 64, 0][round])?;
            rig.policy.enable()?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let workers = [
            scope.spawn(|| repeat(&|| read_scattered(&data).and_then(|_| data.scan(SCANNED)))),
            scope.spawn(|| repeat(&rewrite)),
        ];
        let switched: Result<()> = switch();
        done.store(true, Relaxed);
        let joined = workers.map(|worker| worker.join().expect("a worker panicked"));
        joined.into_iter().chain([switched]).collect()
    })
}
