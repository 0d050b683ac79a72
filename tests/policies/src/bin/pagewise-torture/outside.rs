// SPDX-License-Identifier: GPL-2.0

//! Other projects' self-checking programs, run one after another for as long as the chaos lasts.

use anyhow::{ensure, Context, Result};
use std::process::{Child, Command, Stdio};

/// `SEED` stands for the run's seed.
const SUITES: &[&str] = &[
    "fio --name=verify --rw=randrw --size=8M --bs=4k --verify=crc32c --randseed=SEED --verify_state_save=0",
    "stress-ng --verify --seed SEED -t 10 --vm 1 --vm-bytes 16M --mmap 1 --mmap-bytes 8M",
    "fsx -N 1000 -S SEED fsx.data",
    "stress-ng --verify --seed SEED -t 10 --hdd 1 --hdd-bytes 8M --numa 1",
    // With the right to poison its own pages, this one dies of SIGBUS on any kernel.
    "setpriv --bounding-set -sys_admin stress-ng --verify --seed SEED -t 10 --madvise 1 --mremap 1 --mremap-bytes 8M",
    "stress-ng --verify --seed SEED -t 10 --fallocate 1 --fallocate-bytes 8M --copy-file 1 --copy-file-bytes 128M",
    "stress-ng --verify --seed SEED -t 10 --mmap 1 --mmap-bytes 8M --mmap-file --readahead 1 --readahead-bytes 8M",
];

pub struct Suites {
    wanted: bool,
    seed: u64,
    started: usize,
    running: Option<(String, Child)>,
}

impl Suites {
    pub fn new(wanted: bool, seed: u64) -> Self {
        Self {
            wanted,
            seed,
            started: 0,
            running: None,
        }
    }

    /// Starts the next suite if the last has passed.
    pub fn tend(&mut self) -> Result<()> {
        let busy = match &mut self.running {
            Some((_, child)) => child.try_wait()?.is_none(),
            None => false,
        };
        if !self.wanted || busy {
            return Ok(());
        }
        self.finish()?;
        let seed = self.seed * 1000 + self.started as u64;
        let line = SUITES[self.started % SUITES.len()].replace("SEED", &seed.to_string());
        let mut command = Command::new("nice");
        command
            .args(["-n", &crate::chaos::PRIORITY.to_string()])
            .args(line.split(' '))
            .current_dir(pagewise_kit::disk()?)
            .stdout(Stdio::null());
        let child = command
            .spawn()
            .with_context(|| format!("starting {line}"))?;
        self.running = Some((line, child));
        self.started += 1;
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        if let Some((line, mut child)) = self.running.take() {
            let status = child.wait()?;
            ensure!(status.success(), "{line}: {status}");
            println!("# passed: {line}");
        }
        Ok(())
    }
}
