// SPDX-License-Identifier: GPL-2.0

//! A small process that mostly sleeps, and whose delay matters.

use crate::memory::{map, pages_in_mib, WORDS_PER_PAGE};
use anyhow::{ensure, Result};
use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Args {
    mib: f64,
    /// Stop when this file exists.
    until: PathBuf,
    #[arg(long, default_value_t = 10)]
    period_ms: u64,
    /// The pages that one request uses.
    #[arg(long, default_value_t = 16)]
    pages: u32,
    /// Read a mapping of this file, as a program reads its own code.
    #[arg(long)]
    file: Option<PathBuf>,
    #[arg(long, env = "SEED", default_value_t = 1)]
    seed: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let pages = pages_in_mib(args.mib);
    let mut memory = map(args.file.as_deref(), pages)?;
    let words = memory.words();
    if args.file.is_none() {
        words.fill(1);
    }
    let firsts: Vec<u64> = words.iter().step_by(WORDS_PER_PAGE).copied().collect();

    let mut rng = fastrand::Rng::with_seed(args.seed);
    let mut delays = Vec::new();
    while delays.is_empty() || !args.until.exists() {
        // Requests do not come in step with the scheduler's tick.
        let pause = Duration::from_micros(args.period_ms * rng.u64(500..1500));
        let due = Instant::now() + pause;
        std::thread::sleep(pause);
        for _ in 0..args.pages {
            let page = rng.usize(..pages);
            let seen = *black_box(&words[page * WORDS_PER_PAGE]);
            ensure!(seen == firsts[page], "page {page} came back wrong");
        }
        delays.push(due.elapsed());
    }

    delays.sort();
    for (name, percent) in [("p50", 50), ("p99", 99), ("max", 100)] {
        let delay = delays[(delays.len() * percent).div_ceil(100) - 1];
        println!("@metric delay_{name}_ms {:.3}", delay.as_secs_f64() * 1e3);
    }
    Ok(())
}
