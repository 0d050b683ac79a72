// SPDX-License-Identifier: GPL-2.0

//! Anonymous memory whose every page has a known content.

use crate::work::Work;
use anyhow::{ensure, Result};
use fastrand::Rng;
use pagewise_kit::{Mapping, PAGE, READ_WRITE};
use std::ops::Range;

const WORDS: usize = PAGE / 8;

pub struct Heap {
    mapping: Mapping,
    /// The first and last word of each page.
    expected: Vec<u64>,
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
            mapping: Mapping::anonymous(pages)?,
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
        let first = self.mapping.address(page).cast::<u64>();
        [first, first.wrapping_add(WORDS - 1)]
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
        self.mapping.advise(pages.clone(), advice).is_ok()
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
                self.mapping.protect(pages.clone(), libc::PROT_READ)?;
                self.mapping.protect(pages, READ_WRITE)?;
            }
            _ => self.fill(pages, random.u64(..)),
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<()> {
        self.check(0..self.expected.len())
    }
}
