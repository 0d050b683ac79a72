// SPDX-License-Identifier: GPL-2.0

//! Private mappings that are touched a byte at a time.

use anyhow::{ensure, Result};
use std::{fs::File, io::Error, os::fd::AsRawFd, ptr};

pub const PAGE: usize = 4096;
pub const PAGES_PER_MIB: usize = 256;

pub struct Map {
    start: *mut u8,
    pages: usize,
    writable: bool,
}

impl Map {
    /// Maps `pages` of a file from its page `first`, or of anonymous memory.
    pub fn new(file: Option<&File>, first: usize, pages: usize, writable: bool) -> Result<Self> {
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        let (flags, fd) = match file {
            Some(file) => (libc::MAP_PRIVATE, file.as_raw_fd()),
            None => (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1),
        };
        let offset = (first * PAGE).try_into()?;
        // SAFETY: the kernel picks an address that is not in use.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), pages * PAGE, protection, flags, fd, offset) };
        ensure!(start != libc::MAP_FAILED, Error::last_os_error());
        Ok(Self {
            start: start.cast(),
            pages,
            writable,
        })
    }

    pub fn heap(pages: usize) -> Result<Self> {
        Self::new(None, 0, pages, true)
    }

    pub fn forbid_huge_pages(&self) -> Result<()> {
        // SAFETY: the range is ours, and this advice changes no data.
        let status =
            unsafe { libc::madvise(self.start.cast(), self.pages * PAGE, libc::MADV_NOHUGEPAGE) };
        ensure!(status == 0, Error::last_os_error());
        Ok(())
    }

    /// Writes to a page if the mapping allows it, and otherwise reads from it.
    pub fn touch(&self, page: usize) {
        assert!(page < self.pages);
        // SAFETY: the byte is inside the mapping, to which there is no reference.
        unsafe {
            let byte = self.start.add(page * PAGE);
            if self.writable {
                byte.write_volatile(1);
            } else {
                byte.read_volatile();
            }
        }
    }

    pub fn touch_all(&self) {
        (0..self.pages).for_each(|page| self.touch(page));
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: nothing else points into the mapping.
        unsafe { libc::munmap(self.start.cast(), self.pages * PAGE) };
    }
}
