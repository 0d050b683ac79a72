// SPDX-License-Identifier: GPL-2.0

//! Which physical pages hold a file or a mapping, as `/proc/self/pagemap` reports them.

use anyhow::{ensure, Context, Result};
use std::collections::HashSet;
use std::os::{fd::AsRawFd, unix::fs::FileExt};
use std::{fs::File, io, path::Path, ptr};

/// Bytes in a page.
pub const PAGE: usize = 4096;
/// Pages in a mebibyte.
pub const MIB: usize = (1 << 20) / PAGE;

/// A memory mapping. It is undone on drop.
pub struct Mapping {
    start: *mut u8,
    pages: usize,
}

impl Mapping {
    fn new(pages: usize, protection: i32, flags: i32, fd: i32) -> Result<Self> {
        // SAFETY: The kernel chooses the address, so nothing is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), pages * PAGE, protection, flags, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error()).context("mmap");
        }
        let start = start.cast();
        Ok(Self { start, pages })
    }

    /// Maps a whole file, and reads a byte of each page in order.
    pub fn file(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("opening {}", path.display()))?;
        let pages = (file.metadata()?.len() as usize).div_ceil(PAGE);
        let mapping = Self::new(pages, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd())?;
        for page in 0..pages {
            // SAFETY: The address is inside the mapping.
            unsafe { mapping.start.add(page * PAGE).read_volatile() };
        }
        Ok(mapping)
    }

    /// Maps anonymous memory with some `madvise` advice, and writes to each page in order.
    pub fn anonymous(pages: usize, advice: i32) -> Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let mapping = Self::new(pages, libc::PROT_READ | libc::PROT_WRITE, flags, -1)?;
        // SAFETY: The range is the mapping, which holds nothing yet.
        unsafe { libc::madvise(mapping.start.cast(), pages * PAGE, advice) };
        for page in 0..pages {
            // SAFETY: The address is inside the mapping.
            unsafe { mapping.start.add(page * PAGE).write_volatile(1) };
        }
        Ok(mapping)
    }

    /// The frame number of each page that is present.
    pub fn frames(&self) -> Result<Frames> {
        let mut entries = vec![0; self.pages * 8];
        let offset = self.start as usize / PAGE * 8;
        File::open("/proc/self/pagemap")?.read_exact_at(&mut entries, offset as u64)?;
        let entries = entries.chunks_exact(8);
        let entries = entries.map(|bytes| u64::from_ne_bytes(bytes.try_into().expect("8 bytes")));
        let present = entries.filter(|entry| entry >> 63 == 1);
        let frames: Vec<_> = present.map(|entry| entry as usize % (1 << 55)).collect();
        ensure!(
            frames.iter().any(|&frame| frame != 0),
            "pagemap shows frame numbers only to root"
        );
        Ok(Frames(frames))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is the mapping, and nothing borrows from it.
        unsafe { libc::munmap(self.start.cast(), self.pages * PAGE) };
    }
}

/// Page frame numbers, in the order in which their pages are read.
#[derive(Default)]
pub struct Frames(pub Vec<usize>);

impl Frames {
    /// The frames of a file. Whatever is not cached is faulted in.
    pub fn of(path: &Path) -> Result<Self> {
        Mapping::file(path)?.frames()
    }

    /// The colour of each.
    pub fn colors(&self, colors: usize) -> Vec<usize> {
        self.0.iter().map(|frame| frame % colors).collect()
    }

    /// The length of each run of one colour.
    pub fn runs(&self, colors: usize) -> Vec<usize> {
        let colors = self.colors(colors);
        colors.chunk_by(|a, b| a == b).map(<[_]>::len).collect()
    }

    /// How many colours `window` consecutive pages have, on average.
    pub fn colors_per(&self, window: usize, colors: usize) -> f64 {
        let colors = self.colors(colors);
        let windows = colors.chunks_exact(window);
        let count = windows.len();
        let distinct = windows.map(|window| window.iter().collect::<HashSet<_>>().len());
        distinct.sum::<usize>() as f64 / count as f64
    }

    /// The share of the pages that a cache of this shape could hold at once.
    pub fn fit(&self, colors: usize, ways: usize) -> f64 {
        let mut counts = vec![0; colors];
        self.0.iter().for_each(|frame| counts[frame % colors] += 1);
        let held: usize = counts.iter().map(|&count| ways.min(count)).sum();
        held as f64 / self.0.len() as f64
    }
}

/// Reads a file from start to end, as `cat` would.
pub fn scan(path: &Path) -> Result<()> {
    let mut file = File::open(path).with_context(|| format!("opening {}", path.display()))?;
    let mut buffer = [0; 8 * PAGE];
    while io::Read::read(&mut file, &mut buffer)? > 0 {}
    Ok(())
}

/// Reads `count` single pages of a file, at random.
pub fn read_randomly(path: &Path, count: usize, seed: u64) -> Result<()> {
    let file = File::open(path).with_context(|| format!("opening {}", path.display()))?;
    let pages = file.metadata()?.len() / PAGE as u64;
    ensure!(pages > 0, "{} is smaller than a page", path.display());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut buffer = [0; PAGE];
    for _ in 0..count {
        file.read_exact_at(&mut buffer, random.u64(..pages) * PAGE as u64)?;
    }
    Ok(())
}
