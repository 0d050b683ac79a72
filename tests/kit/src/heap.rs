// SPDX-License-Identifier: GPL-2.0

//! An anonymous mapping that knows what each of its pages should hold.

use crate::{Mapping, PAGE, READ_WRITE};
use anyhow::{ensure, Context, Result};
use nix::errno::Errno;
use std::ops::Range;

/// The pages in a 2 MiB region.
pub const REGION: usize = 512;
pub const WORDS: usize = PAGE / 8;

/// What backs a heap, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub resident: usize,
    pub huge: usize,
    pub swapped: usize,
}

/// Whole regions between two inaccessible ones, which keep other mappings from merging with them.
pub struct Heap {
    reserved: Mapping,
    /// The address of its first page.
    base: usize,
    /// The stamp in each page's first and last word; 0 if it was never written, or discarded.
    stamps: Vec<u32>,
}

impl Heap {
    pub fn new(regions: usize) -> Result<Self> {
        let reserved = Mapping::reserved((regions + 2) * REGION)?;
        let heap = Self {
            base: (reserved.address(1) as usize).next_multiple_of(REGION * PAGE),
            reserved,
            stamps: vec![0; regions * REGION],
        };
        heap.protect(heap.all(), READ_WRITE)?;
        Ok(heap)
    }

    pub fn pages(&self) -> usize {
        self.stamps.len()
    }

    pub fn all(&self) -> Range<usize> {
        0..self.pages()
    }

    pub fn address(&self, page: usize) -> *mut libc::c_void {
        assert!(page < self.pages());
        (self.base + page * PAGE) as *mut _
    }

    /// A page's words. What is written here is outside what [`Self::verify`] knows of.
    pub fn words(&mut self, page: usize) -> &mut [u64; WORDS] {
        // SAFETY: The page is part of this heap, which is borrowed for as long as the result.
        unsafe { &mut *self.address(page).cast() }
    }

    fn store(&mut self, page: usize, stamp: u32) {
        let words = self.address(page).cast::<u64>();
        for word in [0, WORDS - 1] {
            // SAFETY: The word is in a page of this heap.
            unsafe { words.add(word).write_volatile(stamp.into()) };
        }
        self.stamps[page] = stamp;
    }

    /// Gives each page a new stamp.
    pub fn write(&mut self, pages: impl IntoIterator<Item = usize>) {
        for page in pages {
            let stamp = self.stamps[page].wrapping_mul(31).wrapping_add(page as u32);
            self.store(page, stamp | 1 << 31);
        }
    }

    /// Writes zeros over each page's stamp.
    pub fn clear(&mut self, pages: impl IntoIterator<Item = usize>) {
        pages.into_iter().for_each(|page| self.store(page, 0));
    }

    /// Reads each page, and fails unless it holds its stamp.
    pub fn verify(&self, pages: impl IntoIterator<Item = usize>) -> Result<()> {
        for page in pages {
            let (words, stamp) = (self.address(page).cast::<u64>(), self.stamps[page]);
            // SAFETY: The words are in a page of this heap.
            let found = [0, WORDS - 1].map(|word| unsafe { words.add(word).read_volatile() });
            ensure!(
                found == [stamp.into(); 2],
                "page {page} holds {found:x?}, not {stamp:x}"
            );
        }
        Ok(())
    }

    /// The same pages, as counted from the start of the reservation.
    fn shifted(&self, pages: &Range<usize>) -> Range<usize> {
        let start = (self.address(pages.start) as usize - self.reserved.address(0) as usize) / PAGE;
        start..start + pages.len()
    }

    pub fn advise(&mut self, pages: Range<usize>, advice: i32) -> Result<()> {
        self.reserved.advise(self.shifted(&pages), advice)?;
        if advice == libc::MADV_DONTNEED {
            self.stamps[pages].fill(0);
        }
        Ok(())
    }

    pub fn protect(&self, pages: Range<usize>, rights: i32) -> Result<()> {
        self.reserved.protect(self.shifted(&pages), rights)
    }

    /// Locks pages in memory, or unlocks them.
    pub fn lock(&self, pages: Range<usize>, locked: bool) -> Result<()> {
        let call = if locked { libc::mlock } else { libc::munlock };
        // SAFETY: The range is part of this heap.
        let status = unsafe { call(self.address(pages.start), pages.len() * PAGE) };
        Errno::result(status).map(drop).context("mlock")
    }

    /// Unmaps pages, which must not be used again. They stay reserved.
    pub fn unmap(&mut self, pages: Range<usize>) -> Result<()> {
        self.reserved.unmap(self.shifted(&pages))
    }

    /// Moves the pages with `mremap`, to `shift` pages past a region's start.
    pub fn remap(&mut self, shift: usize) -> Result<()> {
        let mut target = Self::new(self.pages() / REGION + 1)?;
        let (size, flags) = (
            self.pages() * PAGE,
            libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
        );
        // SAFETY: Both ranges belong to heaps that are borrowed or owned here.
        let moved =
            unsafe { libc::mremap(self.address(0), size, size, flags, target.address(shift)) };
        self.base = Errno::result(moved).context("mremap")? as usize;
        std::mem::swap(&mut self.reserved, &mut target.reserved);
        Ok(())
    }

    /// What `/proc/self/smaps` says of the heap.
    pub fn usage(&self) -> Result<Usage> {
        let (mut usage, mut inside) = (Usage::default(), false);
        let first = self.reserved.address(0) as usize;
        let reserved = first..first + self.reserved.pages() * PAGE;
        for line in std::fs::read_to_string("/proc/self/smaps")?.lines() {
            let mut words = line.split_whitespace();
            let key = words.next().unwrap_or_default();
            let total = match key {
                "Rss:" => &mut usage.resident,
                "AnonHugePages:" => &mut usage.huge,
                "Swap:" => &mut usage.swapped,
                _ => {
                    if let Some((start, _)) = key.split_once('-') {
                        inside = reserved.contains(&usize::from_str_radix(start, 16)?);
                    }
                    continue;
                }
            };
            if inside {
                *total += words.next().context("a size")?.parse::<usize>()? * 1024 / PAGE;
            }
        }
        Ok(usage)
    }
}

/// The pages of some regions.
pub fn regions(range: Range<usize>) -> Range<usize> {
    range.start * REGION..range.end * REGION
}

/// The pages in a random order.
pub fn shuffled(pages: impl IntoIterator<Item = usize>, rng: &mut fastrand::Rng) -> Vec<usize> {
    let mut pages = Vec::from_iter(pages);
    rng.shuffle(&mut pages);
    pages
}
