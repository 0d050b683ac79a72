// SPDX-License-Identifier: GPL-2.0

//! A kernel build amid the chaos must give the objects that a build without any policy gave.
//!
//! The disk starts as a configured object tree; `scripts/reference.sh` makes it and the reference.

use crate::chaos::{self, Chaos};
use crate::work::{seed, Workers};
use anyhow::{ensure, Result};
use pagewise_kit as kit;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, time::Instant};

/// Every object file below `dir`.
fn objects(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten();
    let below = |entry: fs::DirEntry| match entry.path() {
        path if entry.file_type().is_ok_and(|kind| kind.is_dir()) => objects(&path),
        path => Vec::from_iter(
            path.extension()
                .is_some_and(|end| end == "o")
                .then_some(path),
        ),
    };
    paths.flat_map(below).collect()
}

pub fn run() -> Result<()> {
    let (tree, reference) = (kit::disk()?, crate::built("reference/built")?);
    let given = objects(&tree);
    chaos::enable_all()?;
    let workers = Workers::start(&[])?;
    let (mut chaos, end) = (Chaos::new(seed()?, &workers.group)?, crate::deadline()?);
    // Interrupted, make removes the files that it was writing.
    let seconds = end.duration_since(Instant::now()).as_secs().to_string();
    let level = chaos::PRIORITY.to_string();
    let mut make = Command::new("nice")
        .args(["-n", &level, "timeout", &seconds, "sh", "build.sh"])
        .current_dir(&tree)
        .stdout(Stdio::null())
        .spawn()?;
    let outcome = (|| loop {
        match make.try_wait()? {
            Some(status) => return Ok(status),
            None => chaos.strike()?,
        }
    })();
    let status = workers.finish().and(outcome)?;
    ensure!(status.success() || Instant::now() >= end, "make: {status}");

    // Kbuild records the command of each object that it has finished.
    let finished = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        path.with_file_name(format!(".{name}.cmd")).exists() && !given.contains(path)
    };
    let built: Vec<_> = objects(&tree).into_iter().filter(finished).collect();
    ensure!(!built.is_empty(), "nothing was compiled in time");
    kit::drop_caches()?;
    for path in &built {
        let expected = fs::read(reference.join(path.strip_prefix(&tree)?))?;
        ensure!(fs::read(path)? == expected, "{} differs", path.display());
    }
    let all = objects(&reference).len() - given.len();
    println!("# {} of {all} objects were built, and match", built.len());
    Ok(())
}
