// SPDX-License-Identifier: GPL-2.0

//! What the model tests share.

use anyhow::{ensure, Result};
use nix::sys::mman::{madvise, mmap_anonymous, MapFlags, MmapAdvise, ProtFlags};
use std::{num::NonZeroUsize, slice};

pub const PAGE: usize = 4096;
pub const MIB: usize = 1 << 20;

/// Fails unless `found` is within `percent` of `expected`.
pub fn near(what: &str, found: u64, expected: u64, percent: u64) -> Result<()> {
    ensure!(
        found.abs_diff(expected) * 100 <= expected * percent,
        "{what}: {found} is not within {percent}% of {expected}"
    );
    Ok(())
}

/// Zeroed memory that starts on a 2 MiB boundary, and is never freed.
pub fn aligned(bytes: usize, huge: bool) -> Result<&'static mut [u8]> {
    let size = NonZeroUsize::try_from(bytes + 2 * MIB)?;
    let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    let advice = match huge {
        true => MmapAdvise::MADV_HUGEPAGE,
        false => MmapAdvise::MADV_NOHUGEPAGE,
    };
    // SAFETY: the mapping is new, stays mapped, and has room for the alignment.
    unsafe {
        let start = mmap_anonymous(None, size, protection, MapFlags::MAP_PRIVATE)?;
        madvise(start, size.get(), advice)?;
        let start = start.as_ptr().cast::<u8>();
        let start = start.add(start.align_offset(2 * MIB));
        Ok(slice::from_raw_parts_mut(start, bytes))
    }
}
