// SPDX-License-Identifier: GPL-2.0

//! The system calls that `nix` lacks or leaves unsafe.

use anyhow::{Context, Result};
use nix::errno::Errno;
use std::{fs::File, os::fd::AsRawFd};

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
