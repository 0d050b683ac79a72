// SPDX-License-Identifier: GPL-2.0

//! Anonymous memory whose every page has a known content.

use crate::work::{Work, PAGE};
use anyhow::{ensure, Result};
use fastrand::Rng;
use std::{io::Error, ops::Range, ptr};

const WORDS: usize = PAGE / 8;

pub struct Heap {
    base: *mut u64,
    /// The first and last word of each page.
    expected: Vec<u64>,
}

fn map(pages: usize) -> Result<*mut u64> {
    let (protection, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: The kernel picks a free address.
    let base = unsafe { libc::mmap(ptr::null_mut(), pages * PAGE, protection, flags, -1, 0) };
    ensure!(base != libc::MAP_FAILED, "mmap: {}", Error::last_os_error());
    Ok(base.cast())
}

/// Takes memory until it is killed.
pub fn hog() -> Result<()> {
    loop {
        std::mem::forget(Heap::dense(1024)?);
    }
}

impl Heap {
    pub fn new(pages: usize) -> Result<Self> {
        Ok(Self {
            base: map(pages)?,
            expected: vec![0; pages],
        })
    }

    /// With only its first page touched.
    pub fn sparse(pages: usize) -> Result<Self> {
        let mut heap = Self::new(pages)?;
        heap.fill(0..1, 1);
        Ok(heap)
    }

    /// With every page touched.
    pub fn dense(pages: usize) -> Result<Self> {
        let mut heap = Self::new(pages)?;
        heap.fill(0..pages, u64::MAX);
        Ok(heap)
    }

    fn ends(&self, page: usize) -> [*mut u64; 2] {
        [0, WORDS - 1].map(|word| self.base.wrapping_add(page * WORDS + word))
    }

    fn fill(&mut self, pages: Range<usize>, value: u64) {
        for page in pages {
            self.expected[page] = value ^ page as u64;
            for end in self.ends(page) {
                // SAFETY: The page is inside the mapping, as indexing has just shown.
                unsafe { end.write_volatile(self.expected[page]) };
            }
        }
    }

    fn check(&self, pages: Range<usize>) -> Result<()> {
        for page in pages {
            let expected = self.expected[page];
            // SAFETY: The page is inside the mapping, as indexing has just shown.
            let found = self.ends(page).map(|end| unsafe { end.read_volatile() });
            ensure!(
                found == [expected; 2],
                "page {page} holds {found:x?}, not {expected:x}"
            );
        }
        Ok(())
    }

    /// Whether the kernel took the advice.
    fn advise(&self, pages: &Range<usize>, advice: i32) -> bool {
        // SAFETY: The range is inside the mapping, and the caller accounts for any zeroing.
        unsafe { libc::madvise(self.ends(pages.start)[0].cast(), pages.len() * PAGE, advice) == 0 }
    }

    /// A child checks the pages and overwrites its copy of them.
    fn fork(&mut self, pages: Range<usize>) -> Result<()> {
        let mut status = 0;
        // SAFETY: The process has one thread, and the child leaves by `_exit`.
        unsafe {
            match libc::fork() {
                -1 => return Ok(()),
                0 => {
                    let intact = self.check(pages.clone()).is_ok();
                    self.fill(pages, 0);
                    libc::_exit((!intact).into());
                }
                child => libc::waitpid(child, &mut status, 0),
            }
        };
        ensure!(status == 0, "a forked child ended with status {status:#x}");
        self.check(pages)
    }
}

impl Work for Heap {
    fn step(&mut self, random: &mut Rng) -> Result<()> {
        let start = random.usize(..self.expected.len());
        let pages = start..self.expected.len().min(start + random.usize(1..700));
        self.check(pages.clone())?;
        match random.u8(..12) {
            0 if self.advise(&pages, libc::MADV_DONTNEED) => self.expected[pages].fill(0),
            1 => _ = self.advise(&pages, libc::MADV_PAGEOUT),
            2 => _ = self.advise(&pages, libc::MADV_COLD),
            3 => self.fork(pages.start..pages.end.min(start + 64))?,
            4 => {
                for protection in [libc::PROT_READ, libc::PROT_READ | libc::PROT_WRITE] {
                    // SAFETY: The range is inside the mapping, and ends up writable again.
                    let result = unsafe {
                        libc::mprotect(self.ends(start)[0].cast(), pages.len() * PAGE, protection)
                    };
                    ensure!(result == 0, "mprotect: {}", Error::last_os_error());
                }
            }
            _ => self.fill(pages, random.u64(..)),
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<()> {
        self.check(0..self.expected.len())
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: Nothing refers to the mapping any more.
        unsafe { libc::munmap(self.base.cast(), self.expected.len() * PAGE) };
    }
}
