// SPDX-License-Identifier: GPL-2.0

//! All the policies together, in a guest with a disk and swap. See `Documentation/torture.rst`.

mod anon;
mod chaos;
mod compile;
mod containers;
mod file;
mod hostile;
mod largest;
mod locks;
mod outside;
mod reloads;
mod scratch;
mod selftests;
mod unprivileged;
mod work;

use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Cgroup, Policy};
use std::time::{Duration, Instant};
use std::{path::PathBuf, process::ExitCode};
use work::{Pair, Workers};

/// When a part that runs for `TORTURE_SECONDS`, starting now, should end.
fn deadline() -> Result<Instant> {
    Ok(Instant::now() + Duration::from_secs(kit::setting("TORTURE_SECONDS", 25)?))
}

/// A path below `build/`, where this program is too.
fn built(path: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("..").join(path))
}

fn combinations() -> Result<()> {
    let (policies, group) = (Policy::all()?, Cgroup::new("combinations")?);
    group.set("memory.max", "12M")?;
    group.enter()?;
    let mut pair = Pair::new(2048, 1024)?;
    let scanned = group.stat("memory.stat", "pgscan")?;
    for index in 0..1usize << policies.len() {
        // In Gray code each combination switches one policy, so the others keep their state.
        let combination = index ^ index >> 1;
        for (bit, policy) in policies.iter().enumerate() {
            policy.set("enabled", combination >> bit & 1)?;
        }
        pair.steps(4)
            .and_then(|()| chaos::expect_no_fault())
            .with_context(|| format!("combination {combination:#b}"))?;
    }
    pair.verify()?;
    ensure!(
        group.stat("memory.stat", "pgscan")? > scanned,
        "there was no reclaim"
    );
    group.leave()
}

fn chaos() -> Result<()> {
    chaos::enable_all()?;
    let (seed, workers) = (work::seed()?, Workers::start(&["anon", "file"])?);
    let resident = containers::Resident::start()?;
    let mut suites = outside::Suites::new(kit::setting("TORTURE_OUTSIDE", 0)? == 1, seed);
    let (mut chaos, end) = (chaos::Chaos::new(seed, &workers.group)?, deadline()?);
    let mut disturb = || {
        while Instant::now() < end {
            chaos.strike()?;
            suites.tend()?;
        }
        ensure!(chaos.zram_writes()? > 0, "nothing was swapped to zram");
        suites.finish()
    };
    let disturbed = disturb();
    workers.finish().and(resident.finish()).and(disturbed)
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--worker", kind, seed] => work::worker(kind, seed.parse().unwrap_or_default()),
        ["--greedy"] => unprivileged::greedy(),
        ["--grow", steps] => largest::grow(steps.parse().unwrap_or_default()),
        ["--hog"] => anon::hog(),
        _ => {
            let general: &[kit::Test] = &[
                ("combinations of policies keep data intact", combinations),
                ("chaos leaves data intact", chaos),
                ("compile gives the same objects", compile::run),
                ("locks of ours are not the most contended", locks::run),
                ("reloads leak nothing", reloads::run),
                ("selftests that pass on stock still pass", selftests::run),
            ];
            return kit::run(
                &[general, largest::TESTS, hostile::TESTS, unprivileged::TESTS].concat(),
            );
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            println!("# {error:#}");
            ExitCode::FAILURE
        }
    }
}
