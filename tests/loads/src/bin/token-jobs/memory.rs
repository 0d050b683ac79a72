// SPDX-License-Identifier: GPL-2.0

//! The memory that a job works on.

use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Mapping, PAGE, PAGES_PER_MIB, READ_WRITE};
use std::path::Path;

pub const WORDS_PER_PAGE: usize = PAGE / 8;

pub fn pages_in_mib(mib: f64) -> usize {
    (mib * PAGES_PER_MIB as f64) as usize
}

/// A private mapping of a file's first pages, or else of anonymous memory.
pub fn map(path: Option<&Path>, pages: usize) -> Result<Mapping> {
    let Some(path) = path else {
        return Mapping::anonymous(pages);
    };
    let file = kit::open(path)?;
    let short = file.metadata()?.len() / (PAGE as u64) < pages as u64;
    ensure!(!short, "{} has fewer than {pages} pages", path.display());
    Mapping::part(&file, 0..pages, READ_WRITE, libc::MAP_PRIVATE)
}
