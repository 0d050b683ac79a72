// SPDX-License-Identifier: GPL-2.0

//! What the model tests share.

use anyhow::{ensure, Result};
use pagewise_kit::Mapping;

pub use pagewise_kit::PAGE;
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
    let mapping = Box::leak(Box::new(Mapping::anonymous(
        (bytes + 2 * MIB).div_ceil(PAGE),
    )?));
    let advice = match huge {
        true => libc::MADV_HUGEPAGE,
        false => libc::MADV_NOHUGEPAGE,
    };
    mapping.advise(0..mapping.pages(), advice)?;
    let gap = mapping.address(0).cast::<u8>().align_offset(2 * MIB);
    Ok(&mut mapping.bytes()[gap..][..bytes])
}
