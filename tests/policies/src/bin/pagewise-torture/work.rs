// SPDX-License-Identifier: GPL-2.0

//! Self-checking work, and the processes that do it.

use crate::{anon, file};
use anyhow::{ensure, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, Cgroup};
use std::process::{Child, Command};
use std::{env, fs, path::PathBuf};

/// Less than the limited workers need, so that they are always reclaiming.
const LIMIT: &str = "24M";

pub trait Work {
    /// One round.
    fn step(&mut self, random: &mut Rng) -> Result<()>;
    /// Checks every byte that earlier steps wrote.
    fn verify(&mut self) -> Result<()>;
}

pub fn seed() -> Result<u64> {
    kit::setting("PAGEWISE_SEED", 1)
}

/// Moves to a random CPU, unless that has just gone offline.
pub fn hop(random: &mut Rng) -> Result<()> {
    if let Some(cpu) = random.choice(kit::read_list("/sys/devices/system/cpu/online")?) {
        _ = kit::pin_to_cpu(cpu);
    }
    Ok(())
}

/// A heap and a file, worked on by the calling thread.
pub struct Pair {
    works: [Box<dyn Work>; 2],
    random: Rng,
}

impl Pair {
    pub fn new(heap_pages: usize, file_pages: usize) -> Result<Self> {
        Ok(Self {
            works: [
                Box::new(anon::Heap::new(heap_pages)?),
                Box::new(file::Data::new("pair", file_pages)?),
            ],
            random: Rng::with_seed(seed()?),
        })
    }

    pub fn steps(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            hop(&mut self.random)?;
            for work in &mut self.works {
                work.step(&mut self.random)?;
            }
        }
        Ok(())
    }

    pub fn verify(&mut self) -> Result<()> {
        self.works.iter_mut().try_for_each(|work| work.verify())
    }
}

fn stop_file() -> PathBuf {
    env::temp_dir().join("torture-stop")
}

/// The body of a worker process: works until told to stop.
pub fn worker(kind: &str, seed: u64) -> Result<()> {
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

/// Worker processes, some of them over a cgroup's limit.
pub struct Workers {
    pub group: Cgroup,
    children: Vec<(&'static str, Child)>,
}

impl Workers {
    /// `free` names the kinds of the workers outside the limit.
    pub fn start(free: &[&'static str]) -> Result<Self> {
        Self::within(LIMIT, free)
    }

    /// Lowering the limit later would kill workers that had already grown past it.
    pub fn within(limit: &str, free: &[&'static str]) -> Result<Self> {
        let (group, program) = (Cgroup::new("torture")?, env::current_exe()?);
        group.set("memory.max", limit)?;
        _ = fs::remove_file(stop_file());
        let limited = ["anon", "anon", "file"].map(|kind| (kind, group.command(&program)));
        let free = free.iter().map(|&kind| (kind, Command::new(&program)));
        let mut children = Vec::new();
        for (seed, (kind, mut command)) in (seed()? * 10..).zip(limited.into_iter().chain(free)) {
            let arguments = ["--worker", kind, &seed.to_string()];
            children.push((kind, command.args(arguments).spawn()?));
        }
        Ok(Self { group, children })
    }

    /// Fails if any worker saw a wrong byte or was killed.
    pub fn finish(self) -> Result<()> {
        fs::write(stop_file(), "")?;
        for (kind, mut child) in self.children {
            let status = child.wait()?;
            ensure!(status.success(), "a {kind} worker ended with {status}");
        }
        Ok(())
    }
}
