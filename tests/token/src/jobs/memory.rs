// SPDX-License-Identifier: GPL-2.0

//! Mappings of whole pages.

use anyhow::{ensure, Context, Result};
use nix::sys::mman::{madvise, mmap, mmap_anonymous, munmap, MapFlags, MmapAdvise, ProtFlags};
use std::{ffi::c_void, fs::File, num::NonZeroUsize, path::Path, ptr::NonNull};

pub const PAGE: usize = 4096;
pub const WORDS_PER_PAGE: usize = PAGE / 8;

pub fn pages_in_mib(mib: f64) -> usize {
    (mib * 256.0) as usize
}

/// A private mapping, unmapped on drop.
pub struct Pages {
    start: NonNull<c_void>,
    bytes: usize,
}

impl Pages {
    const ACCESS: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

    fn length(pages: usize) -> Result<NonZeroUsize> {
        let bytes = pages.checked_mul(PAGE).and_then(NonZeroUsize::new);
        bytes.with_context(|| format!("cannot map {pages} pages"))
    }

    pub fn anonymous(pages: usize) -> Result<Self> {
        let length = Self::length(pages)?;
        // SAFETY: The kernel chooses an address that nothing uses.
        let start = unsafe { mmap_anonymous(None, length, Self::ACCESS, MapFlags::MAP_PRIVATE) }?;
        let bytes = length.get();
        Ok(Self { start, bytes })
    }

    pub fn of_file(path: &Path, pages: usize) -> Result<Self> {
        let length = Self::length(pages)?;
        let bytes = length.get();
        let file = File::open(path).with_context(|| format!("opening {}", path.display()))?;
        let short = file.metadata()?.len() < bytes as u64;
        ensure!(!short, "{} has fewer than {pages} pages", path.display());
        // SAFETY: As above; and nothing changes the file during a run.
        let start = unsafe { mmap(None, length, Self::ACCESS, MapFlags::MAP_PRIVATE, file, 0) }?;
        Ok(Self { start, bytes })
    }

    /// Declares that access is random, which also makes reclaim ignore it.
    pub fn advise_random(&self) -> Result<()> {
        // SAFETY: The range is this mapping, and the advice leaves its contents alone.
        Ok(unsafe { madvise(self.start, self.bytes, MmapAdvise::MADV_RANDOM) }?)
    }

    pub fn words(&mut self) -> &mut [u64] {
        // SAFETY: The mapping is aligned, readable and writable, and borrowed for as long.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr().cast(), self.bytes / 8) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: The range is this mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.start, self.bytes) };
    }
}
