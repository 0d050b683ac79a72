// SPDX-License-Identifier: GPL-2.0

//! Linux, compiled amid the chaos, must give the objects that it gave without any policy.
//!
//! `scripts/reference.sh` makes those, and puts Kbuild's commands, the source and the compiler on
//! the disk. Kbuild itself stays out: emulated, it takes many minutes to reach its first object.

use crate::chaos::{self, Chaos};
use crate::work::seed;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Cgroup};
use std::time::{Duration, Instant};
use std::{fs, path::Path, process::Child, thread};

/// Compilers at a time.
const JOBS: usize = 2;
/// About what they need for two large files. Much less, and they only thrash.
const LIMIT: &str = "192M";
/// The calm after each strike. Without it, strikes take nearly all of an emulated CPU.
const CALM: Duration = Duration::from_secs(10);

/// Starts the commands in turn, and remembers which objects they have made.
struct Build<'a> {
    tree: &'a Path,
    group: &'a Cgroup,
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
            let level = chaos::PRIORITY.to_string();
            let compiler = (self.group.command("nice"))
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
        let mut struck = Instant::now();
        self.start()?;
        while !self.running.is_empty() {
            thread::sleep(CALM / 50);
            if struck.elapsed() > CALM {
                chaos.strike()?;
                struck = Instant::now();
            }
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
    let group = Cgroup::new("compile")?;
    group.set("memory.max", LIMIT)?;
    let mut build = Build {
        tree: &tree,
        group: &group,
        waiting: Vec::from_iter(commands.lines().filter_map(|line| line.split_once(' '))),
        running: Vec::new(),
        built: Vec::new(),
    };
    let all = build.waiting.len();
    fastrand::Rng::with_seed(seed()?).shuffle(&mut build.waiting);

    chaos::enable_all()?;
    build.run(&mut Chaos::new(seed()?, &group)?, crate::deadline()?)?;

    ensure!(!build.built.is_empty(), "nothing was compiled");
    kit::drop_caches()?;
    for object in &build.built {
        let expected = fs::read(reference.join(object))?;
        ensure!(fs::read(tree.join(object))? == expected, "{object} differs");
    }
    let built = build.built.len();
    let stolen = group.stat("memory.stat", "pgsteal")?;
    println!("# {built} of {all} objects were built, and match; {stolen} pages were reclaimed");
    Ok(())
}
