// SPDX-License-Identifier: GPL-2.0

//! Memory keeps its contents, whatever is done to it while its page size changes.

use super::{heat, heat_until, spawn, started, stopped};
use anyhow::{ensure, Result};
use fastrand::Rng;
use nix::errno::Errno;
use nix::sys::wait::{waitpid, WaitStatus};
use nix::unistd::{self, Pid};
use pagewise_kit::{
    heap::{regions, Heap, REGION},
    load_module, unload_module, wait_until, Cgroup, PAGE,
};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::thread::ScopedJoinHandle;
use std::time::Duration;

pub fn join(child: Pid) -> Result<()> {
    let status = waitpid(child, None)?;
    ensure!(status == WaitStatus::Exited(child, 0), "child: {status:?}");
    Ok(())
}

fn huge_heap(count: usize) -> Result<Heap> {
    let mut heap = Heap::new(count)?;
    heat_until(&mut heap, regions(0..count), |usage| {
        usage.huge == count * REGION
    })?;
    Ok(heap)
}

/// Shared pages are not copied by a collapse, and huge pages return once the child has gone.
pub fn fork() -> Result<()> {
    let policy = started()?;
    let mut heap = huge_heap(3)?;
    let (mut parent_end, mut child_end) = UnixStream::pair()?;
    let child = spawn(|| {
        child_end.read_exact(&mut [0])?;
        heap.verify(heap.all())
    })?;
    let scattered: Vec<_> = heap.all().step_by(50).collect();
    let heated = heat(&policy, &mut heap, &scattered).and_then(|()| heap.usage());
    parent_end.write_all(&[0])?;
    join(child)?;
    ensure!(heated?.huge == 0, "a collapse copied shared pages");
    heat_until(&mut heap, scattered, |usage| usage.huge == 3 * REGION)?;
    heap.verify(heap.all())
}

pub fn remap() -> Result<()> {
    let policy = started()?;
    let mut heap = huge_heap(3)?;
    let all = heap.all();
    heap.remap(100)?;
    heap.verify(all.clone())?;
    heat_until(&mut heap, all.clone(), |usage| usage.huge == 2 * REGION)?;
    heap.remap(0)?;
    heat_until(&mut heap, all.clone(), |usage| usage.huge == 3 * REGION)?;

    heap.protect(100..200, libc::PROT_READ)?;
    heap.unmap(REGION + 100..REGION + 200)?;
    heat(&policy, &mut heap, &[0, REGION])?;
    ensure!(heap.usage()?.huge == REGION, "{:?}", heap.usage());
    heap.protect(100..200, libc::PROT_READ | libc::PROT_WRITE)?;
    heat_until(&mut heap, [0], |usage| usage.huge == 2 * REGION)?;
    heap.verify((0..REGION + 100).chain(REGION + 200..all.end))
}

/// A locked huge page keeps its zeros, while its unlocked twin loses them.
pub fn locked() -> Result<()> {
    let policy = stopped()?;
    let mut heap = Heap::new(2)?;
    heap.write([1, REGION + 1]);
    heap.lock(regions(0..1), true)?;
    policy.enable()?;
    heat_until(&mut heap, [], |usage| usage.resident == REGION + 1)?;
    heat(&policy, &mut heap, &[1])?;
    ensure!(heap.usage()?.huge == REGION, "{:?}", heap.usage());
    heap.verify(heap.all())
}

/// A page that a pipe holds is not copied away from it.
pub fn pinned() -> Result<()> {
    let policy = started()?;
    let mut heap = Heap::new(1)?;
    heap.write([300]);
    let (reader, writer) = unistd::pipe()?;
    let (iov_base, iov_len) = (heap.address(300), PAGE);
    let pin = libc::iovec { iov_base, iov_len };
    // SAFETY: The vector describes one page of the heap.
    Errno::result(unsafe { libc::vmsplice(writer.as_raw_fd(), &pin, 1, 0) })?;

    let (failed, all) = (
        policy.stat("promotions_failed")?,
        Vec::from_iter(heap.all()),
    );
    heat(&policy, &mut heap, &all)?;
    ensure!(policy.stat("promotions_failed")? > failed, "no attempt");
    ensure!(heap.usage()?.huge == 0, "a pinned page was collapsed");
    let mut piped = [0; PAGE];
    std::fs::File::from(reader).read_exact(&mut piped)?;
    ensure!(
        piped[..8] == heap.words(300)[0].to_ne_bytes(),
        "the pipe has a stale copy"
    );
    drop(writer);
    heat_until(&mut heap, all, |usage| usage.huge == REGION)?;
    heap.verify(heap.all())
}

/// A fixed amount of work, so that a slow machine is not also a crowded one for longer.
fn churn(seed: u64) -> Result<()> {
    let (mut heap, mut rng) = (Heap::new(2)?, Rng::with_seed(seed));
    heap.write(heap.all());
    for _ in 0..12 {
        let start = rng.usize(..heap.pages() / 64) * 64;
        let pages = start..heap.pages().min(start + rng.usize(1..REGION));
        match rng.u8(..10) {
            0 => heap.advise(pages, libc::MADV_DONTNEED)?,
            1 => heap.advise(start..start + 64, libc::MADV_PAGEOUT)?,
            2 => heap.clear(pages),
            3 => heap.verify(pages)?,
            4 => join(spawn(|| heap.verify(start..start + 64))?)?,
            5 => {
                heap.protect(pages.clone(), libc::PROT_READ)?;
                heap.protect(pages, libc::PROT_READ | libc::PROT_WRITE)?;
            }
            _ => heap.write(pages),
        }
    }
    heap.verify(heap.all())
}

/// Threads reshape their memory while it is reclaimed, and the policy is switched and unloaded.
pub fn races() -> Result<()> {
    let policy = started()?;
    let cgroup = Cgroup::new("races")?;
    cgroup.enter()?;
    for round in 0..2 {
        policy.set("cold_samples", 1)?;
        policy.enable()?;
        let before = policy.stat("promotions")? + policy.stat("mthp_faults")?;
        std::thread::scope(|scope| {
            let threads = [1, 2].map(|seed| scope.spawn(move || churn(2 * round + seed)));
            wait_until("the policy to act", 60, || {
                Ok(policy.stat("promotions")? + policy.stat("mthp_faults")? > before)
            })?;
            std::thread::sleep(Duration::from_millis(200));
            // Falling short of the amount is an error, and of no matter here.
            _ = cgroup.set("memory.reclaim", "512K");
            match round {
                0 => policy.disable()?,
                _ => unload_module()?,
            }
            let join = |thread: ScopedJoinHandle<_>| thread.join().expect("a thread panicked");
            threads.into_iter().try_for_each(join)
        })?;
    }
    load_module()
}
