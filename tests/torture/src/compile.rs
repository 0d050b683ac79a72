// SPDX-License-Identifier: GPL-2.0

//! Linux, compiled amid the chaos, must give the objects that it gave without any policy.
//!
//! `scripts/reference.sh` makes those, and puts Kbuild's commands, the source and the compiler on
//! the disk. Kbuild itself stays out: emulated, it takes many minutes to reach its first object.

use crate::chaos::{self, Chaos};
use crate::work::{seed, Workers};
use anyhow::{ensure, Context, Result};
use pagewise_kit as kit;
use std::process::{Child, Command};
use std::{fs, path::Path, time::Instant};

/// Compilers at a time.
const JOBS: usize = 2;

/// Starts the commands in turn, and remembers which objects they have made.
struct Build<'a> {
    tree: &'a Path,
    /// Objects, with their commands.
    waiting: Vec<(&'a str, &'a str)>,
    running: Vec<(&'a str, Child)>,
    built: Vec<&'a str>,
}

impl Build<'_> {
    fn start(&mut self) -> Result<()> {
        while self.running.len() < JOBS {
            let Some((object, command)) = self.waiting.pop() else {
                break;
            };
            // Ahead of the workers, but behind the strikes.
            let level = (chaos::PRIORITY / 2).to_string();
            let compiler = Command::new("nice")
                .args(["-n", &level, "sh", "-c", command])
                .current_dir(self.tree)
                .env("COMPILER_PATH", "compiler")
                .env("TMPDIR", self.tree)
                .spawn()?;
            self.running.push((object, compiler));
        }
        Ok(())
    }

    fn collect(&mut self) -> Result<()> {
        for (object, mut compiler) in std::mem::take(&mut self.running) {
            match compiler.try_wait()? {
                None => self.running.push((object, compiler)),
                Some(status) => {
                    ensure!(status.success(), "compiling {object}: {status}");
                    self.built.push(object);
                }
            }
        }
        Ok(())
    }

    fn run(&mut self, chaos: &mut Chaos, end: Instant) -> Result<()> {
        self.start()?;
        while !self.running.is_empty() {
            chaos.strike()?;
            self.collect()?;
            if Instant::now() < end {
                self.start()?;
            }
        }
        Ok(())
    }
}

pub fn run() -> Result<()> {
    let (tree, reference) = (kit::disk()?, crate::built("reference/built")?);
    let commands = kit::read(tree.join("commands")).context("run scripts/reference.sh")?;
    let mut build = Build {
        tree: &tree,
        waiting: Vec::from_iter(commands.lines().filter_map(|line| line.split_once(' '))),
        running: Vec::new(),
        built: Vec::new(),
    };
    let all = build.waiting.len();
    fastrand::Rng::with_seed(seed()?).shuffle(&mut build.waiting);

    chaos::enable_all()?;
    let workers = Workers::start(&[])?;
    let mut chaos = Chaos::new(seed()?, &workers.group)?;
    let outcome = build.run(&mut chaos, crate::deadline()?);
    workers.finish().and(outcome)?;

    ensure!(!build.built.is_empty(), "nothing was compiled");
    kit::drop_caches()?;
    for object in &build.built {
        let expected = fs::read(reference.join(object))?;
        ensure!(fs::read(tree.join(object))? == expected, "{object} differs");
    }
    let built = build.built.len();
    println!("# {built} of {all} objects were built, and match");
    Ok(())
}
