// SPDX-License-Identifier: GPL-2.0

//! What one process or user does must not cost another its huge pages. For a small guest with a
//! disk, where the limit on bookkeeping is soon reached.

use super::{heat_until, set_thp, spawn, started, stopped};
use anyhow::{ensure, Result};
use fastrand::Rng;
use nix::errno::Errno;
use nix::sys::signal::{kill, Signal};
use nix::sys::wait::waitpid;
use nix::unistd::{pause, setuid, Pid, Uid};
use pagewise_kit::{
    disk,
    heap::{regions, shuffled, Heap, REGION},
    meminfo, read, wait_until, PAGE,
};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// Children that are killed when this is dropped.
#[derive(Default)]
struct Children(Vec<Pid>);

impl Drop for Children {
    fn drop(&mut self) {
        for &child in &self.0 {
            _ = kill(child, Signal::SIGKILL).and_then(|()| waitpid(child, None));
        }
    }
}

/// One user's processes are refused bookkeeping while half of it is still free for the others.
pub fn greedy_user() -> Result<()> {
    let policy = started()?;
    let (refused, mut children) = (policy.stat("untracked")?, Children::default());
    let (mut ours, mut theirs) = UnixStream::pair()?;
    while policy.stat("untracked")? == refused {
        ensure!(children.0.len() < 200, "there is no limit");
        children.0.push(spawn(|| {
            setuid(Uid::from_raw(1000))?;
            let mut heap = Heap::new(1)?;
            heap.write([9]);
            theirs.write_all(&[0])?;
            loop {
                pause();
            }
        })?);
        ours.read_exact(&mut [0])?;
    }
    let (bytes, memory) = (
        policy.stat("bookkeeping_bytes")?,
        meminfo("MemTotal")? * 1024,
    );
    ensure!(bytes < memory / 400, "{bytes} bytes for one user");

    let refused = policy.stat("untracked")?;
    let mut heap = Heap::new(2)?;
    heat_until(&mut heap, regions(0..2), |usage| usage.huge == 2 * REGION)?;
    ensure!(policy.stat("untracked")? == refused, "root was refused");
    drop(children);
    wait_until("the refund", 60, || {
        Ok(policy.stat("bookkeeping_bytes")? < bytes / 2)
    })
}

/// A filesystem that stays frozen until this is dropped.
struct Frozen<'a>(&'a File);

impl<'a> Frozen<'a> {
    const FIFREEZE: libc::Ioctl = 0xc004_5877;
    const FITHAW: libc::Ioctl = 0xc004_5878;

    fn new(file: &'a File) -> Result<Self> {
        // SAFETY: The descriptor is open, and the request ignores its argument.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), Self::FIFREEZE, 0) })?;
        Ok(Self(file))
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        // SAFETY: As above.
        unsafe { libc::ioctl(self.0.as_raw_fd(), Self::FITHAW, 0) };
    }
}

/// Keeps a full region hot while another thread, which holds the `mmap_lock`, waits for `file`.
fn stick(file: &File) -> Result<()> {
    let mut heap = Heap::new(1)?;
    heap.write(heap.all());
    let (start, warm) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        _ = start.send(());
        loop {
            heap.write(heap.all());
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    warm.recv()?;
    let page = pagewise_kit::Mapping::part(
        file,
        0..1,
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED,
    )?;
    page.advise(0..1, libc::MADV_POPULATE_WRITE)
}

/// A process that never lets go of its `mmap_lock` stops neither the worker nor switching off.
pub fn stuck_process() -> Result<()> {
    let policy = stopped()?;
    let mut options = File::options();
    let options = options.read(true).write(true).create_new(true);
    let mut file = options.open(disk()?.join("frozen"))?;
    file.write_all(&[1; PAGE])?;
    let mut children = Children::default();
    let _frozen = Frozen::new(&file)?;
    set_thp("enabled", "never")?;
    let child = spawn(|| stick(&file))?;
    children.0.push(child);
    let mut sightings = 0;
    wait_until("the child to stick", 60, || {
        let stuck = read(format!("/proc/{child}/stat"))?.contains(") D ");
        sightings = if stuck { sightings + 1 } else { 0 };
        Ok(sightings > 5)
    })?;
    let mut heap = Heap::new(1)?;
    heap.write(heap.all());

    let failed = policy.stat("promotions_failed")?;
    policy.enable()?;
    set_thp("enabled", "always")?;
    wait_until("the worker to give up", 60, || {
        Ok(policy.stat("promotions_failed")? > failed)
    })?;
    heat_until(&mut heap, regions(0..1), |usage| usage.huge == REGION)?;
    policy.disable()
}

/// Threads that fault at once, and so meet at the lock, all get their huge pages and their data.
pub fn threads() -> Result<()> {
    let policy = started()?;
    let before = policy.stat("promotions")?;
    let fill = |seed| {
        let mut heap = Heap::new(2)?;
        let pages = shuffled(heap.all(), &mut Rng::with_seed(seed));
        heat_until(&mut heap, pages, |usage| usage.huge == 2 * REGION)?;
        heap.verify(heap.all())
    };
    std::thread::scope(|scope| {
        let threads = [1, 2, 3, 4].map(|seed| scope.spawn(move || fill(seed)));
        let mut results = threads.into_iter().map(|thread| thread.join());
        results.try_for_each(|result| result.expect("a thread panicked"))
    })?;
    // With THP set to always, Linux alone would give them huge pages too.
    ensure!(policy.stat("promotions")? > before, "no promotion");
    Ok(())
}
