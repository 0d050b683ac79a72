// SPDX-License-Identifier: GPL-2.0

//! A job with a working set of a chosen size and order of access.

use crate::memory::{map, pages_in_mib, WORDS_PER_PAGE};
use anyhow::{ensure, Result};
use nix::sys::signal::{signal, SigHandler, Signal};
use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Pattern {
    Cyclic,
    Random,
    /// Nine visits in ten go to a quarter of the pages.
    Skewed,
    /// The loop of the paper's section 5.4: cyclic, and a tenth shorter after every ten passes.
    Shrinking,
}

#[derive(clap::Args)]
pub struct Args {
    pattern: Pattern,
    mib: f64,
    /// How many visits to make for each page; without it, go on until killed.
    #[arg(long)]
    passes: Option<u64>,
    /// Thousands of instructions, roughly, to compute at each visit.
    #[arg(long, default_value_t = 10)]
    work: u32,
    /// Split the array among this many threads.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    threads: u16,
    /// Read a mapping of this file, rather than write anonymous memory.
    #[arg(long)]
    file: Option<PathBuf>,
    /// Apply MADV_RANDOM.
    #[arg(long)]
    advise_random: bool,
    /// Print the longest time between visits, in milliseconds, as this metric.
    #[arg(long)]
    gap_metric: Option<String>,
    /// Fork a sleeping child on SIGUSR1, and become `sleep` on SIGUSR2.
    #[arg(long)]
    obey_signals: bool,
    #[arg(long, env = "SEED", default_value_t = 1)]
    seed: u64,
}

/// About a thousand instructions for each `unit`, with no memory access.
fn compute(mut x: u64, units: u32) -> u64 {
    macro_rules! four_times {
        ($step:expr) => {{
            $step;
            $step;
            $step;
            $step;
        }};
    }
    for _ in 0..units * 5 {
        four_times!(four_times!(four_times!(
            x = (x ^ 0x5bd1_e995).rotate_left(7).wrapping_add(0x2545)
        )));
    }
    x
}

/// Visits the pages of `words`, and returns the longest time between visits.
fn visit(args: &Args, words: &mut [u64], seed: u64) -> Result<Duration> {
    let pages = words.len() / WORDS_PER_PAGE;
    let writes = args.file.is_none();
    let mut rng = fastrand::Rng::with_seed(seed);
    // What each page's first word should be. A file's is learnt from the first visit.
    let mut expected: Vec<Option<u64>> = vec![None; pages];
    let (mut last, mut gap) = (Instant::now(), Duration::ZERO);
    let mut scope = pages;
    for pass in 0..args.passes.unwrap_or(u64::MAX) {
        for step in 0..scope {
            let page = match args.pattern {
                Pattern::Cyclic | Pattern::Shrinking => step,
                _ if pass == 0 => step,
                Pattern::Skewed if rng.u8(..10) != 0 => rng.usize(..pages.div_ceil(4)),
                Pattern::Random | Pattern::Skewed => rng.usize(..pages),
            };
            let word = &mut words[page * WORDS_PER_PAGE];
            if writes && pass == 0 {
                *black_box(&mut *word) = rng.u64(..);
            }
            let seen = *black_box(&*word);
            let intact = expected[page].is_none_or(|value| value == seen);
            ensure!(intact, "page {page} came back wrong in pass {pass}");
            let result = black_box(compute(seen, args.work));
            if writes {
                *word = result;
            }
            expected[page] = Some(if writes { result } else { seen });
            if args.gap_metric.is_some() {
                let now = Instant::now();
                gap = gap.max(now - std::mem::replace(&mut last, now));
            }
        }
        if args.pattern == Pattern::Shrinking && pass % 10 == 9 {
            scope -= scope / 10;
        }
    }
    Ok(gap)
}

extern "C" fn obey(signal: libc::c_int) {
    let sleep = [c"sleep".as_ptr(), c"1000".as_ptr(), std::ptr::null()];
    // SAFETY: These calls take no lock that the interrupted code could hold, and the arguments
    // are terminated strings in a terminated list.
    unsafe {
        if signal == libc::SIGUSR2 {
            libc::execvp(sleep[0], sleep.as_ptr());
        } else if libc::syscall(libc::SYS_fork) == 0 {
            loop {
                libc::pause();
            }
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    if args.obey_signals {
        for which in [Signal::SIGUSR1, Signal::SIGUSR2] {
            // SAFETY: The handler is safe to run at any point.
            unsafe { signal(which, SigHandler::Handler(obey)) }?;
        }
    }
    let pages = pages_in_mib(args.mib);
    let mut array = map(args.file.as_deref(), pages)?;
    if args.advise_random {
        array.advise(0..pages, libc::MADV_RANDOM)?;
    }
    let share = pages.div_ceil(args.threads.into()) * WORDS_PER_PAGE;
    let gaps = std::thread::scope(|scope| {
        let mut parts = array.words().chunks_mut(share).zip(args.seed * 1000..);
        let own = parts.next();
        let others: Vec<_> = parts
            .map(|(part, seed)| scope.spawn(move || visit(args, part, seed)))
            .collect();
        let own = own.map(|(part, seed)| visit(args, part, seed));
        let joined = others.into_iter().map(|thread| thread.join().unwrap());
        own.into_iter().chain(joined).collect::<Result<Vec<_>>>()
    })?;
    if let (Some(name), Some(gap)) = (&args.gap_metric, gaps.iter().max()) {
        println!("@metric {name} {:.3}", gap.as_secs_f64() * 1e3);
    }
    Ok(())
}
