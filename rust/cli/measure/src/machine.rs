// SPDX-License-Identifier: GPL-2.0

//! What a run changes on the machine. Each change undoes itself when dropped.

use anyhow::{bail, Context, Result};
use nix::fcntl::{posix_fadvise, PosixFadviseAdvice};
use pagewise_measure::Plan;
use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process, thread,
    time::Duration,
};

const CGROUPS: &str = "/sys/fs/cgroup";

/// Writes to a file that must already exist.
pub fn write(path: impl AsRef<Path>, value: &str) -> Result<()> {
    let path = path.as_ref();
    OpenOptions::new()
        .write(true)
        .open(path)
        .and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()))
        .with_context(|| format!("cannot write '{value}' to {}", path.display()))
}

/// The number after `name` in a file of "name value" lines.
pub fn field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(' '));
    pairs.find(|pair| pair.0 == name)?.1.parse().ok()
}

/// Kernel settings, with the values to put back.
pub struct Settings {
    undo: Vec<(String, String)>,
    /// The same as a script, for the user to run if this process is killed outright.
    script: PathBuf,
}

impl Settings {
    pub fn new(scratch: &Path) -> Self {
        Self {
            undo: Vec::new(),
            script: scratch.join(".restore-settings"),
        }
    }

    pub fn write(&mut self, path: &str, value: &str) -> Result<()> {
        let text = match fs::read_to_string(path) {
            Ok(text) => text,
            // A trigger, such as compact_memory, has no value to restore.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return write(path, value)
            }
            Err(error) => return Err(error).context(format!("cannot read {path}")),
        };
        // A menu shows its choice as in "always [madvise] never".
        let chosen = text.split(['[', ']']).nth(1).unwrap_or(&text).trim();
        self.change(path, value, chosen)
    }

    pub fn enable_memory_controller(&mut self) -> Result<()> {
        let path = format!("{CGROUPS}/cgroup.subtree_control");
        let enabled = fs::read_to_string(&path)
            .with_context(|| format!("{CGROUPS} is not a version 2 cgroup filesystem"))?;
        if enabled.split_whitespace().any(|name| name == "memory") {
            return Ok(());
        }
        self.change(&path, "+memory", "-memory")
    }

    fn change(&mut self, path: &str, value: &str, old: &str) -> Result<()> {
        if value == old {
            return Ok(());
        }
        self.undo.push((path.into(), old.into()));
        let line = |(path, old): &(String, String)| format!("echo '{old}' >'{path}'\n");
        let script: String = self.undo.iter().rev().map(line).collect();
        let result = fs::write(&self.script, script)
            .with_context(|| format!("cannot write {}", self.script.display()))
            .and_then(|()| write(path, value));
        if result.is_err() {
            self.undo.pop();
        }
        result
    }

    /// Puts back every value that it can, and reports the first that it cannot.
    pub fn restore(&mut self) -> Result<()> {
        let mut result = Ok(());
        while let Some((path, old)) = self.undo.pop() {
            result = result.and(write(path, &old));
        }
        result.context("cannot restore a setting")
    }
}

impl Drop for Settings {
    fn drop(&mut self) {
        if let Err(error) = self.restore() {
            eprintln!("pagewise-measure: {error:#}");
        }
    }
}

/// A cgroup whose processes end with it.
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn create(name: &str) -> Result<Self> {
        let path = PathBuf::from(format!("{CGROUPS}/pagewise-{}-{name}", process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn write(&self, name: &str, value: &str) -> Result<()> {
        write(self.0.join(name), value)
    }

    pub fn processes(&self) -> usize {
        let list = fs::read_to_string(self.0.join("cgroup.procs"));
        list.map_or(0, |list| list.lines().count())
    }

    pub fn oom_kills(&self) -> u64 {
        field(self.0.join("memory.events"), "oom_kill").unwrap_or(0)
    }
}

fn remove_cgroup(path: &Path) -> io::Result<()> {
    for entry in path.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_cgroup(&entry.path())?;
        }
    }
    fs::remove_dir(path)
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = self.write("cgroup.kill", "1");
        for _ in 0..600 {
            if remove_cgroup(&self.0).is_ok() {
                return;
            }
            thread::sleep(Duration::from_millis(50));
        }
        eprintln!("pagewise-measure: cannot remove {}", self.0.display());
    }
}

/// The folder that the scripts work in.
pub struct Scratch<'a>(&'a Plan);

impl<'a> Scratch<'a> {
    pub fn create(plan: &'a Plan) -> Result<Self> {
        let path = plan.scratch.display();
        match fs::create_dir(&plan.scratch) {
            Ok(()) => Ok(Self(plan)),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => bail!(
                "{path} is in use, or left from a run that was killed: \
                 run 'sh {path}/.restore-settings' if that exists, then remove the folder"
            ),
            Err(error) => Err(error).context(format!("cannot create {path}")),
        }
    }

    /// Writes out what set-up made and, unless told to keep it, uncaches it.
    pub fn settle(&self, keep_cache: bool) -> Result<()> {
        let plan = self.0;
        nix::unistd::syncfs(File::open(&plan.scratch)?.as_raw_fd())?;
        match (keep_cache, plan.shared_machine) {
            (true, _) => Ok(()),
            (false, false) => write("/proc/sys/vm/drop_caches", "3"),
            (false, true) => [plan.scratch.as_path()]
                .into_iter()
                .chain(plan.env.get("SOURCE").map(Path::new))
                .try_for_each(uncache)
                .context("cannot drop the scratch files from the page cache"),
        }
    }
}

fn uncache(path: &Path) -> io::Result<()> {
    let kind = path.symlink_metadata()?.file_type();
    if kind.is_dir() {
        for entry in path.read_dir()? {
            uncache(&entry?.path())?;
        }
    } else if kind.is_file() {
        let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        posix_fadvise(File::open(path)?.as_raw_fd(), 0, 0, advice)?;
    }
    Ok(())
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        if self.0.shared_machine {
            let _ = fs::remove_dir_all(&self.0.scratch);
        }
    }
}
