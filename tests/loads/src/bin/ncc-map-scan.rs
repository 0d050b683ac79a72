// SPDX-License-Identifier: GPL-2.0

//! A benchmark workload: maps a file, reads a word at each stride some times over, and unmaps it.

use anyhow::{bail, ensure, Result};
use pagewise_kit::Mapping;
use std::hint::black_box;

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [path, stride, passes] = &args[..] else {
        bail!("usage: ncc-map-scan FILE STRIDE_BYTES PASSES");
    };
    let (stride, passes): (usize, usize) = (stride.parse()?, passes.parse()?);
    ensure!(stride >= 8, "the stride must be at least 8 bytes");
    let mut mapping = Mapping::read_only(path, libc::MAP_SHARED)?;
    let words = &*mapping.words();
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
