// SPDX-License-Identifier: GPL-2.0

//! A file mapping, and where its pages are.

use anyhow::{ensure, Result};
use std::{fs::File, io::Error, os::fd::AsRawFd, path::Path, ptr};

pub const PAGE: usize = 4096;

pub struct Map {
    base: *mut u8,
    pub pages: usize,
}

// SAFETY: A mapping belongs to the process, and is only read through volatile loads.
unsafe impl Sync for Map {}

/// Turns a system call's result into an error.
pub fn check(what: &str, result: i64) -> Result<()> {
    ensure!(result >= 0, "{what}: {}", Error::last_os_error());
    Ok(())
}

/// Runs `body` in a forked child, and returns its wait status.
pub fn in_child(body: impl FnOnce() -> bool) -> Result<i32> {
    let mut status = 0;
    // SAFETY: The child takes no lock that another thread may hold, and leaves by `_exit`.
    unsafe {
        let pid = libc::fork();
        check("fork", pid.into())?;
        if pid == 0 {
            libc::_exit((!body()).into());
        }
        check("waitpid", libc::waitpid(pid, &mut status, 0).into())?;
    }
    Ok(status)
}

impl Map {
    pub fn new(file: &File, protection: i32, flags: i32) -> Result<Self> {
        let len = file.metadata()?.len() as usize;
        // SAFETY: The kernel picks a free address.
        let base =
            unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, file.as_raw_fd(), 0) };
        check("mmap", base as i64)?;
        Ok(Self {
            base: base.cast(),
            pages: len / PAGE,
        })
    }

    pub fn read_only(path: &Path, flags: i32) -> Result<Self> {
        Self::new(&File::open(path)?, libc::PROT_READ, flags)
    }

    pub fn address(&self, page: usize) -> *mut libc::c_void {
        assert!(page < self.pages);
        self.base.wrapping_add(page * PAGE).cast()
    }

    /// The first word of a page.
    pub fn word(&self, page: usize) -> u64 {
        // SAFETY: The page is inside the mapping.
        unsafe { self.address(page).cast::<u64>().read_volatile() }
    }

    pub fn set_word(&self, page: usize, value: u64) {
        // SAFETY: The page is inside the mapping, which callers have made writable.
        unsafe { self.address(page).cast::<u64>().write_volatile(value) }
    }

    pub fn touch(&self) {
        (0..self.pages).for_each(|page| _ = self.word(page));
    }

    /// The share of the pages that are mapped from `node`, in percent.
    pub fn percent_on(&self, node: i32) -> Result<usize> {
        let nodes = nodes_of(self.base as usize, self.pages)?;
        Ok(nodes.iter().filter(|&&found| found == node).count() * 100 / self.pages)
    }
}

/// The node of each page, as the kernel finds it in the page table; negative if it is absent.
pub fn nodes_of(start: usize, pages: usize) -> Result<Vec<i32>> {
    let addresses: Vec<usize> = (0..pages).map(|page| start + page * PAGE).collect();
    let mut nodes = vec![0; pages];
    // SAFETY: Both arrays have `pages` entries, and without targets nothing is moved.
    check("move_pages", unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            0,
            pages,
            addresses.as_ptr(),
            0usize,
            nodes.as_mut_ptr(),
            0,
        )
    })?;
    Ok(nodes)
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: Nothing borrows the mapping any more.
        unsafe { libc::munmap(self.base.cast(), self.pages * PAGE) };
    }
}
