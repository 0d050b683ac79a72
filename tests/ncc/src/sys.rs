// SPDX-License-Identifier: GPL-2.0

//! The system calls that `nix` lacks or leaves unsafe.

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::mman::{self, MapFlags, ProtFlags},
};
use std::{
    ffi::c_void,
    fs::File,
    os::{fd::AsRawFd, unix::fs::FileExt},
    ptr::{self, NonNull},
    slice,
};

pub const PAGE: usize = 4096;
pub const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// A mapping, undone on drop. Its file must not change while it is borrowed.
pub struct Map {
    start: NonNull<c_void>,
    bytes: usize,
}

impl Map {
    pub fn file(file: &File, protection: ProtFlags, flags: MapFlags) -> Result<Self> {
        let bytes = file.metadata()?.len() as usize;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { mman::mmap(None, bytes.try_into()?, protection, flags, file, 0)? };
        Ok(Self { start, bytes })
    }

    /// Every page of the file, in a way that cannot change it.
    pub fn view(file: &File) -> Result<Self> {
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_POPULATE;
        Self::file(file, ProtFlags::PROT_READ, flags)
    }

    /// Anonymous memory, all present.
    pub fn anonymous(bytes: usize) -> Result<Self> {
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_POPULATE;
        // SAFETY: as in `file`.
        let start = unsafe { mman::mmap_anonymous(None, bytes.try_into()?, READ_WRITE, flags)? };
        Ok(Self { start, bytes })
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range stays mapped until `self` is dropped.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr().cast(), self.bytes) }
    }

    pub fn allow_writes(&self) -> Result<()> {
        // SAFETY: this only adds a permission.
        unsafe { mman::mprotect(self.start, self.bytes, READ_WRITE) }.context("mprotect")
    }

    fn pages(&self) -> Vec<usize> {
        let start = self.start.as_ptr() as usize;
        (start..start + self.bytes).step_by(PAGE).collect()
    }

    /// Moves the pages to `target`, if given, and returns where each is.
    pub fn nodes(&self, target: Option<usize>) -> Result<Vec<usize>> {
        let pages = self.pages();
        let targets = target.map(|node| vec![node as i32; pages.len()]);
        let targets = targets.as_ref().map_or(ptr::null(), |nodes| nodes.as_ptr());
        let mut found = vec![-1i32; pages.len()];
        let (count, list, out) = (pages.len(), pages.as_ptr(), found.as_mut_ptr());
        // SAFETY: each array has `count` items.
        let result =
            unsafe { libc::syscall(libc::SYS_move_pages, 0, count, list, targets, out, 0) };
        Errno::result(result).context("move_pages")?;
        Ok(found.into_iter().map(|node| node as usize).collect())
    }

    /// How many of the pages belong to large folios.
    pub fn large_pages(&self) -> Result<usize> {
        const FRAME: u64 = (1 << 55) - 1;
        const COMPOUND: u64 = 3 << 15;
        let word = |file: &File, index: u64| -> Result<u64> {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, index * 8)?;
            Ok(u64::from_ne_bytes(bytes))
        };
        let frames = File::open("/proc/self/pagemap")?;
        let flags = File::open("/proc/kpageflags")?;
        self.pages().into_iter().try_fold(0, |large, address| {
            let frame = word(&frames, (address / PAGE) as u64)? & FRAME;
            Ok(large + usize::from(word(&flags, frame)? & COMPOUND != 0))
        })
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: no borrow of the range is left.
        let _ = unsafe { mman::munmap(self.start, self.bytes) };
    }
}

/// Binds the calling thread's allocations to a node, or frees them again.
pub fn bind_memory(node: Option<usize>) -> Result<()> {
    let mode = node.map_or(libc::MPOL_DEFAULT, |_| libc::MPOL_BIND);
    let mask: u64 = node.map_or(0, |node| 1 << node);
    // SAFETY: the mask has the 64 bits that the call is told of.
    let result = unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, &mask, 64) };
    Errno::result(result).map(drop).context("set_mempolicy")
}

/// Makes `to` share all of `from`'s blocks.
pub fn reflink(from: &File, to: &File) -> nix::Result<()> {
    // SAFETY: this request takes a descriptor, and no pointer.
    Errno::result(unsafe { libc::ioctl(to.as_raw_fd(), libc::FICLONE, from.as_raw_fd()) }).map(drop)
}
