// SPDX-License-Identifier: GPL-2.0

//! Programs that compete for memory. Each checks its own results, so a page that comes back
//! wrong makes it fail.

mod interactive;
mod memory;
mod numeric;
mod source;
mod sweep;

use anyhow::Result;
use clap::Parser;
use std::{thread::sleep, time::Duration};

#[derive(Parser)]
#[command(about = "Programs that compete for memory")]
enum Job {
    /// Visit the pages of an array, computing a little on each.
    Sweep(sweep::Args),
    /// Copy an array into bit-reversed order, and back.
    BitReversal {
        /// The arrays have 2^BITS elements of 8 bytes each.
        bits: u32,
        rounds: u32,
    },
    /// Factorise a square matrix of 8-byte elements.
    Lu { order: usize },
    /// Serve small requests at intervals until a file appears, then print their delay.
    Interactive(interactive::Args),
    /// Take memory until killed.
    Grow {
        /// The pause after each 256 KiB.
        #[arg(long, default_value_t = 0)]
        pause_ms: u64,
    },
    /// Print a C file for a compiler to work on.
    Source { functions: u32, seed: u64 },
}

fn grow(pause: Duration) -> Result<()> {
    loop {
        let mut chunk = pagewise_kit::Mapping::anonymous(64)?;
        chunk.words().fill(1);
        std::mem::forget(chunk);
        sleep(pause);
    }
}

fn main() -> Result<()> {
    match Job::parse() {
        Job::Sweep(args) => sweep::run(&args),
        Job::BitReversal { bits, rounds } => numeric::bit_reversal(bits, rounds),
        Job::Lu { order } => numeric::lu(order),
        Job::Interactive(args) => interactive::run(&args),
        Job::Grow { pause_ms } => grow(Duration::from_millis(pause_ms)),
        Job::Source { functions, seed } => source::print(functions, seed),
    }
}
