// SPDX-License-Identifier: GPL-2.0

//! All the policies together, in a guest with a disk and swap. See `Documentation/torture.rst`.

mod anon;
mod chaos;
mod file;
mod outside;

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, Cgroup, Policy};
use std::process::{Child, Command, ExitCode};
use std::time::{Duration, Instant};

const PAGE: usize = 4096;
/// Less than the workers need, so that they are always reclaiming.
const LIMIT: &str = "24M";

fn number(variable: &str, default: u64) -> Result<u64> {
    let parse = |text: String| text.parse().with_context(|| format!("{variable}={text}"));
    std::env::var(variable).map_or(Ok(default), parse)
}

/// One round of self-checking work.
trait Work {
    fn step(&mut self, random: &mut Rng) -> Result<()>;
    /// Checks every byte that earlier steps wrote.
    fn verify(&mut self) -> Result<()>;
}

/// Moves to a random CPU, unless that has just gone offline.
fn hop(random: &mut Rng) -> Result<()> {
    if let Some(cpu) = random.choice(kit::read_list("/sys/devices/system/cpu/online")?) {
        _ = kit::pin_to_cpu(cpu);
    }
    Ok(())
}

fn stop_file() -> std::path::PathBuf {
    std::env::temp_dir().join("torture-stop")
}

/// The body of a worker process: works until told to stop.
fn worker(kind: &str, seed: u64) -> Result<()> {
    let mut work: Box<dyn Work> = match kind {
        "anon" => Box::new(anon::Heap::new(3072)?),
        _ => Box::new(file::Data::new(&format!("torture-{seed}"), 1536)?),
    };
    let mut random = Rng::with_seed(seed);
    while !stop_file().exists() {
        hop(&mut random)?;
        work.step(&mut random)?;
    }
    work.verify()
}

fn combinations() -> Result<()> {
    let (policies, group) = (Policy::all()?, Cgroup::new("combinations")?);
    let mut random = Rng::with_seed(number("PAGEWISE_SEED", 1)?);
    group.set("memory.max", "12M")?;
    group.enter()?;
    let mut works: [Box<dyn Work>; 2] = [
        Box::new(anon::Heap::new(2048)?),
        Box::new(file::Data::new("combinations", 1024)?),
    ];
    let scanned = group.stat("memory.stat", "pgscan")?;
    for index in 0..1usize << policies.len() {
        // In Gray code each combination switches one policy, so the others keep their state.
        let combination = index ^ index >> 1;
        for (bit, policy) in policies.iter().enumerate() {
            policy.set("enabled", combination >> bit & 1)?;
        }
        for _ in 0..4 {
            hop(&mut random)?;
            for work in &mut works {
                work.step(&mut random)
                    .with_context(|| format!("combination {combination:#b}"))?;
            }
        }
    }
    works.iter_mut().try_for_each(|work| work.verify())?;
    ensure!(
        group.stat("memory.stat", "pgscan")? > scanned,
        "there was no reclaim"
    );
    group.leave()
}

fn spawn(group: Option<&Cgroup>, kind: &str, seed: u64) -> Result<Child> {
    let program = std::env::current_exe()?;
    let mut command = group.map_or_else(|| Command::new(&program), |group| group.command(&program));
    Ok(command
        .args(["--worker", kind, &seed.to_string()])
        .spawn()?)
}

fn chaos() -> Result<()> {
    let (seed, seconds) = (number("PAGEWISE_SEED", 1)?, number("TORTURE_SECONDS", 25)?);
    let group = Cgroup::new("torture")?;
    group.set("memory.max", LIMIT)?;
    chaos::enable_all()?;
    let mut workers = Vec::new();
    for (index, (limited, kind)) in [
        (true, "anon"),
        (true, "anon"),
        (true, "file"),
        (false, "anon"),
        (false, "file"),
    ]
    .into_iter()
    .enumerate()
    {
        workers.push((
            kind,
            spawn(limited.then_some(&group), kind, seed * 10 + index as u64)?,
        ));
    }
    let mut suites = outside::Suites::new(number("TORTURE_OUTSIDE", 0)? == 1, seed);
    let mut chaos = chaos::Chaos::new(seed, &group);
    let end = Instant::now() + Duration::from_secs(seconds);
    let mut disturb = || {
        while Instant::now() < end {
            chaos.strike()?;
            suites.tend()?;
        }
        suites.finish()
    };
    let disturbed = disturb();
    std::fs::write(stop_file(), "")?;
    for (kind, mut worker) in workers {
        let status = worker.wait()?;
        ensure!(status.success(), "a {kind} worker ended with {status}");
    }
    disturbed
}

/// Loads and unloads the module under load, and looks for leaks.
fn reloads() -> Result<()> {
    const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";
    let mut random = Rng::with_seed(number("PAGEWISE_SEED", 1)?);
    let mut works: [Box<dyn Work>; 2] = [
        Box::new(anon::Heap::new(1024)?),
        Box::new(file::Data::new("reloads", 256)?),
    ];
    for _ in 0..number("TORTURE_RELOADS", 200)? {
        chaos::enable_all()?;
        hop(&mut random)?;
        works
            .iter_mut()
            .try_for_each(|work| work.step(&mut random))?;
        kit::unload_module()?;
        kit::load_module()?;
    }
    works.iter_mut().try_for_each(|work| work.verify())?;
    kit::unload_module()?;
    // An object is reported once it is five seconds old and has looked the same twice.
    for _ in 0..2 {
        std::thread::sleep(Duration::from_secs(5));
        kit::write(KMEMLEAK, "scan").context("boot with kmemleak=on")?;
    }
    let leaks = kit::read(KMEMLEAK)?;
    ensure!(leaks.is_empty(), "{leaks}");
    Ok(())
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--worker", kind, seed] => worker(kind, seed.parse().unwrap_or_default()),
        ["--hog"] => anon::hog(),
        _ => {
            return kit::run(&[
                ("combinations of policies keep data intact", combinations),
                ("chaos leaves data intact", chaos),
                ("reloads leak nothing", reloads),
            ])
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
