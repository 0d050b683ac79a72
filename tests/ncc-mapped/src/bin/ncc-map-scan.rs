// SPDX-License-Identifier: GPL-2.0

//! A benchmark workload: maps a file, reads a word at each stride some times over, and unmaps it.

use anyhow::{bail, ensure, Result};
use std::{fs::File, hint::black_box, io::Error, os::fd::AsRawFd, ptr, slice};

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [path, stride, passes] = &args[..] else {
        bail!("usage: ncc-map-scan FILE STRIDE_BYTES PASSES");
    };
    let (stride, passes): (usize, usize) = (stride.parse()?, passes.parse()?);
    ensure!(stride >= 8, "the stride must be at least 8 bytes");
    let file = File::open(path)?;
    let len = file.metadata()?.len() as usize;
    // SAFETY: The kernel picks a free address, and nothing changes the file during a benchmark.
    let words = unsafe {
        let base = libc::mmap(
            ptr::null_mut(),
            len,
            libc::PROT_READ,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        ensure!(
            base != libc::MAP_FAILED,
            "mapping {path}: {}",
            Error::last_os_error()
        );
        slice::from_raw_parts(base.cast::<u64>(), len / 8)
    };
    for _ in 0..passes {
        black_box(
            black_box(words)
                .iter()
                .step_by(stride / 8)
                .fold(0, |sum, word| sum ^ word),
        );
    }
    Ok(())
}
