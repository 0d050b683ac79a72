// SPDX-License-Identifier: GPL-2.0

//! Swap in compressed memory. Unlike a disk's, its writes are over before reclaim goes on.

use crate::{read, shell, write};
use anyhow::{Context, Result};
use nix::errno::Errno;
use std::ffi::CString;

const FOLDER: &str = "/sys/block/zram0";

/// In use until drop, ahead of the guest's own swap.
#[derive(Debug)]
pub struct Zram(());

impl Zram {
    pub const DEVICE: &str = "/dev/zram0";

    pub fn swap(size: &str) -> Result<Self> {
        write(format!("{FOLDER}/disksize"), size)?;
        let zram = Self(());
        shell(&format!("mkswap {}", Self::DEVICE))?;
        zram.resume()?;
        Ok(zram)
    }

    /// Swaps to it again after `swapoff`.
    pub fn resume(&self) -> Result<()> {
        // An exact guest has only busybox's swapon, which cannot give a priority.
        const PREFERRED: libc::c_int = 0x8001;
        let device = CString::new(Self::DEVICE)?;
        // SAFETY: the path is a C string.
        let result = unsafe { libc::swapon(device.as_ptr(), PREFERRED) };
        Errno::result(result).map(drop).context("swapon")
    }

    /// The requests to write that it has had.
    pub fn writes(&self) -> Result<u64> {
        let stat = read(format!("{FOLDER}/stat"))?;
        let writes = stat.split_whitespace().nth(4).context("a short stat")?;
        Ok(writes.parse()?)
    }
}

impl Drop for Zram {
    fn drop(&mut self) {
        let off = shell(&format!("swapoff {}", Self::DEVICE));
        if let Err(error) = off.and(write(format!("{FOLDER}/reset"), 1)) {
            println!("# {error:#}");
        }
    }
}
