// SPDX-License-Identifier: GPL-2.0

//! Control groups that clean up after themselves.

use crate::{field, read, wait_until, write};
use anyhow::{Context, Result};
use std::{
    ffi::OsStr,
    fmt::Display,
    fs,
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{self, Command},
};

const ROOT: &str = "/sys/fs/cgroup";

/// Dropping it moves this process out, kills the others and removes the group.
#[derive(Debug)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// Creates a group. In `a/b`, `a` must exist, and hands down its controllers.
    pub fn new(name: &str) -> Result<Self> {
        if let Some((parent, _)) = name.rsplit_once('/') {
            write(
                format!("{ROOT}/{parent}/cgroup.subtree_control"),
                "+memory +cpuset",
            )?;
        }
        let path = Path::new(ROOT).join(name);
        fs::create_dir(&path).with_context(|| format!("creating cgroup {name}"))?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn set(&self, file: &str, value: impl Display) -> Result<()> {
        write(self.0.join(file), value)
    }

    pub fn get(&self, file: &str) -> Result<String> {
        read(self.0.join(file))
    }

    /// A number in a keyed file, such as `memory.stat` or `memory.events`.
    pub fn stat(&self, file: &str, key: &str) -> Result<u64> {
        field(self.0.join(file), key)
    }

    /// Moves this process, with all its threads, into the group.
    pub fn enter(&self) -> Result<()> {
        self.set("cgroup.procs", 0)
    }

    /// Moves this process back to the root group.
    pub fn leave(&self) -> Result<()> {
        write(format!("{ROOT}/cgroup.procs"), 0)
    }

    /// Lifts `memory.max` for a `swapoff` or a switch of MGLRU. Reclaim finds no pages during those,
    /// so Linux kills at a hard limit even with every policy off.
    pub fn unlimited(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let limit = self.get("memory.max")?;
        self.set("memory.max", "max")?;
        work()?;
        // This reclaims the excess without a kill.
        self.set("memory.high", &limit)?;
        self.set("memory.max", limit)?;
        self.set("memory.high", "max")
    }

    /// A command whose process starts inside the group.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let procs = fs::File::options()
            .write(true)
            .open(self.0.join("cgroup.procs"));
        let enter = move || {
            procs
                .as_ref()
                .map_err(|error| error.kind())?
                .write_all(b"0")
        };
        let mut command = Command::new(program);
        // SAFETY: the closure makes one system call, and neither locks nor allocates.
        unsafe { command.pre_exec(enter) };
        command
    }

    fn remove(&self) -> Result<()> {
        let us = process::id().to_string();
        if self.get("cgroup.procs")?.lines().any(|pid| pid == us) {
            self.leave()?;
        }
        self.set("cgroup.kill", 1)?;
        wait_until("the cgroup to empty", 30, || {
            Ok(self.stat("cgroup.events", "populated")? == 0)
        })?;
        Ok(fs::remove_dir(&self.0)?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            println!("# {} stays: {error:#}", self.0.display());
        }
    }
}
