// SPDX-License-Identifier: GPL-2.0

//! `memory-model-sweep PHASE MIB small|huge|split [COMMAND...]` reads every line
//! of an array, once to warm the model and twice in a counted phase. The command
//! runs between the counted sweeps, on the same CPU.

use anyhow::{bail, ensure, Result};
use nix::sys::mman::{mprotect, ProtFlags};
use pagewise_kit as kit;
use pagewise_tool_tests::{aligned, MIB, PAGE};
use std::{env, hint::black_box, process::Command, ptr::NonNull};

const CONTROL: &str = "/sys/kernel/pagewise_probe/control";

fn sweep(array: &[u8]) {
    for line in array.chunks_exact(64) {
        black_box(line[0]);
    }
}

/// Leaves a huge page whole, but mapped by small page-table entries.
fn split_mapping(huge_page: &mut [u8]) -> Result<()> {
    let start = NonNull::from(huge_page).cast();
    for extra in [ProtFlags::PROT_NONE, ProtFlags::PROT_WRITE] {
        // SAFETY: the page is ours, and is writable again before its next use.
        unsafe { mprotect(start, PAGE, ProtFlags::PROT_READ | extra)? };
    }
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [phase, mib, pages, command @ ..] = &arguments[..] else {
        bail!("usage: memory-model-sweep PHASE MIB small|huge|split [COMMAND...]");
    };
    let array = aligned(mib.parse::<usize>()? * MIB, pages != "small")?;
    array.chunks_exact_mut(PAGE).for_each(|page| page[0] = 1);
    if pages == "split" {
        array.chunks_mut(2 * MIB).try_for_each(split_mapping)?;
    }

    kit::write("/sys/kernel/pagewise_probe/workload", "sweeper")?;
    kit::write(CONTROL, "warm")?;
    sweep(array);
    kit::write(CONTROL, format!("start {phase}"))?;
    sweep(array);
    if let [program, arguments @ ..] = command {
        ensure!(Command::new(program).args(arguments).status()?.success());
    }
    sweep(array);
    kit::write(CONTROL, "stop")
}
