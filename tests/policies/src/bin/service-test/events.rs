// SPDX-License-Identifier: GPL-2.0

//! What holds for every policy's tracepoints.

use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Test};
use std::fs;

pub const TESTS: &[Test] = &[("events-can-be-decoded-outside-the-kernel", formats)];

/// `perf` prints an event from its format file, where a constant's name means nothing.
fn formats() -> Result<()> {
    // This mounts tracefs.
    kit::trace("pagewise_", || Ok(()))?;
    for event in fs::read_dir("/sys/kernel/tracing/events/pagewise")? {
        let path = event?.path();
        if path.is_dir() {
            let format = kit::read(path.join("format"))?;
            ensure!(!format.contains("PAGEWISE_"), "{format}");
        }
    }
    Ok(())
}
