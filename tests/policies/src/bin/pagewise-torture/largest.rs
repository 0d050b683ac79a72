// SPDX-License-Identifier: GPL-2.0

//! The largest job that lives with every policy off, less the bookkeeping, lives with each one on.
//!
//! Before each job the policies get something to hold: a file of node 0 that any second node has
//! read, and that many mappings share.

use crate::anon::Heap;
use anyhow::{bail, ensure, Result};
use pagewise_kit::{self as kit, Cgroup, Mapping, Policy, Test, Zram, PAGE, PAGES_PER_MIB as MIB};
use std::io::{self, Write};
use std::{env, fs::File, os::unix::process::ExitStatusExt, process::Stdio, sync::Barrier, thread};

pub const TESTS: &[Test] = &[
    ("largest job lives under memory.max", || {
        lives(&[("memory.max", "48M")], 0)
    }),
    ("largest job lives bound to a node", || {
        lives(&[("cpuset.mems", "1")], bookkeeping()?)
    }),
    ("largest job lives on the whole machine", || {
        lives(&[], bookkeeping()?)
    }),
    ("swapping job lives under memory.max", || {
        with_swap(|| lives(&[("memory.max", "32M")], 0))
    }),
    ("swapping job lives on the whole machine", || {
        with_swap(|| lives(&[], bookkeeping()?))
    }),
];

/// A job grows by this many pages at a time, in each of its threads.
const STEP: usize = 64;
const THREADS: usize = 4;
/// What differs between two kills of one job: the steps under way, and the CPUs' cached pages.
const NOISE: usize = 2 * MIB;
const FILE: usize = 24 * MIB;
const MAPPINGS: usize = 512;

/// The share of memory that the manual allows the policies, in pages. No cgroup pays for it.
fn bookkeeping() -> Result<usize> {
    Ok(kit::meminfo("MemTotal")? as usize / 4 * 15 / 1000)
}

/// token and dulo need swap to act on a heap. A disk will not do: while writes to it are under way,
/// unpatched Linux kills jobs at any size from 70% of what fits.
fn with_swap(test: impl FnOnce() -> Result<()>) -> Result<()> {
    let _swap = Zram::swap("8M")?;
    let _any_disk = Policy::new("dulo").hold("all_devices", 1)?;
    test()
}

/// The body of a job: takes so many steps and keeps their memory. Prints a byte for each.
pub fn grow(steps: usize) -> Result<()> {
    kit::write("/proc/self/oom_score_adj", 1000)?;
    let all_grown = Barrier::new(THREADS);
    let grow = || {
        let heaps = (0..steps / THREADS).map(|_| {
            let heap = Heap::dense(STEP)?;
            io::stderr().write_all(b".")?;
            Ok(heap)
        });
        let heaps: Result<Vec<Heap>> = heaps.collect();
        all_grown.wait();
        heaps.map(drop)
    };
    thread::scope(|scope| {
        let threads = [(); THREADS].map(|()| scope.spawn(grow));
        let join = |thread: thread::ScopedJoinHandle<_>| thread.join().expect("no panic");
        threads.into_iter().try_for_each(join)
    })
}

/// Maps the whole file, and reads its first `pages`.
fn view(file: &File, pages: usize) -> Result<Mapping> {
    let view = Mapping::file(file, libc::PROT_READ, libc::MAP_SHARED)?;
    (0..pages).for_each(|page| _ = view.word(page));
    Ok(view)
}

/// A file that both nodes use. Its many mappings make each page slow to unmap.
fn shared_file() -> Result<Vec<Mapping>> {
    let (path, ncc) = (kit::disk()?.join("shared"), Policy::new("ncc"));
    File::create(&path)?.set_len((FILE * PAGE) as u64)?;
    let file = File::open(&path)?;
    let read = || io::copy(&mut File::open(&path)?, &mut io::sink());
    kit::pin_to_node(0)?;
    read()?;
    let mut views = vec![view(&file, FILE)?];

    if kit::read_list("/sys/devices/system/node/online")?.len() > 1 {
        kit::pin_to_node(1)?;
        // ncc copies nothing for a second after reclaim, which the job before this one caused.
        kit::wait_until("replicas", 120, || {
            read().and_then(|_| read())?;
            Ok(ncc.get("enabled")? == "0" || ncc.stat("replicas")? as usize >= FILE / 2)
        })?;
    }
    for index in 0..MAPPINGS {
        views.push(view(&file, if index < 2 { FILE } else { 1 })?);
    }
    kit::unpin()?;
    Ok(views)
}

/// Runs a job of so many pages in a group with these limits. If it is killed, returns its size.
fn killed_at(limits: &[(&str, &str)], pages: usize) -> Result<Option<usize>> {
    let group = Cgroup::new("largest")?;
    for (file, value) in limits {
        group.set(file, value)?;
    }
    let _views = shared_file()?;
    let mut job = group.command(env::current_exe()?);
    job.args(["--grow", &(pages / STEP).to_string()]);
    let output = job.stdin(Stdio::null()).output()?;
    if output.status.signal() == Some(libc::SIGKILL) {
        return Ok(Some(output.stderr.len() * STEP));
    }
    ensure!(output.status.success(), "{output:?}");
    Ok(None)
}

fn lives(limits: &[(&str, &str)], allowance: usize) -> Result<()> {
    let endless = 2 * kit::meminfo("MemTotal")? as usize / 4;
    for mglru in [false, true] {
        kit::set_mglru(mglru)?;
        let largest = killed_at(limits, endless)?.unwrap_or(0);
        ensure!(largest > 32 * MIB, "with all off, only {largest} pages");
        let pages = largest - allowance - NOISE;
        println!("# MGLRU {mglru}: killed at {largest} pages with all off; trying {pages}");
        for policy in Policy::all()? {
            let _on = policy.hold("enabled", 1)?;
            if let Some(reached) = killed_at(limits, pages)? {
                bail!("{policy:?}, MGLRU {mglru}: killed at {reached} pages of {largest}");
            }
        }
    }
    Ok(())
}
