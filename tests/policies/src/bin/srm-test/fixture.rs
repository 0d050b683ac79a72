// SPDX-License-Identifier: GPL-2.0

//! What the tests share: the policy in a known state, and files.

use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Frames, Policy, PAGE};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The colours that tests use unless they say otherwise, and the ways of QEMU's caches.
pub const COLORS: usize = 64;
pub const WAYS: usize = 16;

/// Merges what earlier tests freed, which the allocator would hand out in their colours.
pub fn forget_colors() -> Result<()> {
    pagewise_kit::write("/proc/sys/vm/compact_memory", 1)
}

/// The policy, switched on. Dropping it switches it off and restores the tunables.
pub struct Srm {
    policy: Policy,
    changed: Vec<(&'static str, String)>,
}

impl Srm {
    pub fn on() -> Result<Self> {
        Self::with(&[])
    }

    pub fn with(settings: &[(&'static str, usize)]) -> Result<Self> {
        let mut srm = Self {
            policy: Policy::new("srm"),
            changed: Vec::new(),
        };
        for &(name, value) in [("colors", COLORS)].iter().chain(settings) {
            srm.changed.push((name, srm.get(name)?));
            srm.set(name, value)?;
        }
        srm.enable()?;
        Ok(srm)
    }

    /// By how much a counter grows during `work`.
    pub fn counts(&self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
        let before = self.stat(name)?;
        work()?;
        Ok(self.stat(name)? - before)
    }
}

impl Deref for Srm {
    type Target = Policy;

    fn deref(&self) -> &Policy {
        &self.policy
    }
}

impl Drop for Srm {
    fn drop(&mut self) {
        let _ = self.policy.disable();
        for (name, value) in self.changed.iter().rev() {
            let _ = self.policy.set(name, value);
        }
    }
}

/// A file on the guest's disk. It is removed on drop.
pub struct TestFile(PathBuf);

impl TestFile {
    fn create() -> Result<(Self, File)> {
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        let path = kit::disk()?.join(format!("srm-{}", SERIAL.fetch_add(1, Relaxed)));
        let file = File::create(&path)?;
        Ok((Self(path), file))
    }

    /// A file of holes, none of it cached. Reading it fills the page cache without any I/O.
    pub fn sparse(pages: usize) -> Result<Self> {
        let (this, file) = Self::create()?;
        file.set_len((pages * PAGE) as u64)?;
        Ok(this)
    }

    /// A file whose pages all differ, written 16 at a time and left in the page cache.
    pub fn written(pages: usize) -> Result<Self> {
        let (this, mut file) = Self::create()?;
        for first in (0..pages).step_by(16) {
            let chunk: Vec<_> = (first..pages.min(first + 16)).map(contents).collect();
            file.write_all(chunk.as_flattened())?;
        }
        file.sync_all()?;
        Ok(this)
    }

    /// Reads a written file, and checks every byte.
    pub fn verify(&self) -> Result<()> {
        let mut file = File::open(&self.0)?;
        let mut page = [0; PAGE];
        for index in 0..file.metadata()?.len() as usize / PAGE {
            file.read_exact(&mut page)?;
            ensure!(page == contents(index), "page {index} has wrong bytes");
        }
        Ok(())
    }

    /// Drops the file from the page cache.
    pub fn evict(&self) -> Result<()> {
        let file = File::open(&self.0)?;
        let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
        // SAFETY: No memory is involved.
        let status = unsafe { libc::posix_fadvise(fd, 0, 0, libc::POSIX_FADV_DONTNEED) };
        ensure!(status == 0, "posix_fadvise gave {status}");
        Ok(())
    }
}

fn contents(index: usize) -> [u8; PAGE] {
    let mut page = [index as u8; PAGE];
    page[..8].copy_from_slice(&index.to_ne_bytes());
    page
}

impl Deref for TestFile {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for TestFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Checks that nine pages in ten are in runs of at least `run` pages of one colour.
pub fn ensure_confined(frames: &Frames, colors: usize, run: usize) -> Result<()> {
    let mut runs = frames.runs(colors);
    // The file's end can cut the last one short, which for groups is one of four colours.
    if runs.last().is_some_and(|&last| last < run) {
        let grouped = !frames.groups().0 .0.is_empty();
        runs.truncate(runs.len() - if grouped { 4 } else { 1 });
    }
    let confined: usize = runs.iter().filter(|&&length| length >= run).sum();
    let pages: usize = runs.iter().sum();
    println!("# {confined} of {pages} pages are in runs of {run}");
    ensure!(
        confined * 10 >= pages * 9,
        "too few; the first runs are {:?}",
        &runs[..runs.len().min(40)],
    );
    Ok(())
}

/// Checks that nearly all the pages can be in the cache at once.
pub fn ensure_fits(frames: &Frames, colors: usize) -> Result<()> {
    let fit = frames.fit(colors, WAYS);
    println!("# fit {fit:.2}");
    ensure!(
        fit >= 0.95,
        "the cache can hold only {fit:.2} of the pages, whose colours are {:?}",
        frames.colors(colors)
    );
    Ok(())
}
