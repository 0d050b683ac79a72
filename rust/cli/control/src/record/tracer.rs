// SPDX-License-Identifier: GPL-2.0

//! A tracefs instance of our own, which leaves anybody else's tracing alone.

use super::events::SOURCES;
use crate::error::Error;
use anyhow::{ensure, Context, Result};
use nix::{
    fcntl::OFlag,
    mount::{mount, MsFlags},
};
use pagewise_text::note;
use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    process,
};

const TRACEFS: &str = "/sys/kernel/tracing";
const PREFIX: &str = "pagewise-record-";
/// `PROC_PID_INIT_INO`. Tracefs knows processes by their numbers in that namespace.
const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;
/// The most text to take at a time.
const BATCH: u64 = 1 << 20;

/// Dropping it frees the kernel's buffers.
struct Instance(PathBuf);

impl Instance {
    fn new() -> Result<Self> {
        ensure!(nix::unistd::geteuid().is_root(), Error::CannotTrace);
        let instances = Path::new(TRACEFS).join("instances");
        if !instances.exists() {
            let tracefs = Some("tracefs");
            mount(tracefs, TRACEFS, tracefs, MsFlags::empty(), None::<&str>)
                .with_context(|| format!("cannot mount {TRACEFS}"))?;
        }
        // A recorder that was killed has left its instance tracing.
        for entry in fs::read_dir(&instances)?.flatten() {
            let name = entry.file_name();
            let pid = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
            if pid.is_some_and(|pid| !Path::new("/proc").join(pid).exists()) {
                let _ = fs::remove_dir(entry.path());
            }
        }
        let path = instances.join(format!("{PREFIX}{}", process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }

    fn set(&self, file: &str, value: &str) -> Result<()> {
        fs::write(self.0.join(file), value).with_context(|| format!("cannot set tracefs's {file}"))
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            note!("pagewise: cannot remove {}: {error}", self.0.display());
        }
    }
}

/// The pipe is closed first: an instance that is open cannot be removed.
pub(super) struct Tracer {
    pipe: File,
    instance: Instance,
    /// The start of a line whose end has not been read.
    partial: Vec<u8>,
}

impl Tracer {
    pub(super) fn start(threads: Option<&[String]>, buffer_kib: u32) -> Result<Self> {
        let namespace = fs::metadata("/proc/self/ns/pid").map(|link| link.ino());
        ensure!(
            namespace.unwrap_or(INITIAL_PID_NAMESPACE) == INITIAL_PID_NAMESPACE,
            "cannot record from inside a container; run this on its host, with --cgroup"
        );
        let instance = Instance::new()?;
        instance.set("tracing_on", "0")?;
        instance.set("buffer_size_kb", &buffer_kib.to_string())?;
        // The default clock does not order events from different CPUs.
        instance.set("trace_clock", "mono")?;
        // An instance starts with the options of the top level, whatever they are.
        for option in [
            "raw",
            "hex",
            "bin",
            "fields",
            "latency-format",
            "record-tgid",
            "stacktrace",
        ] {
            let _ = instance.set(&format!("options/{option}"), "0");
        }
        instance.set("options/context-info", "1")?;
        if let Some(threads) = threads {
            instance.set("options/event-fork", "1")?;
            instance.set("set_event_pid", &(threads.join(" ") + "\n"))?;
        }
        for source in SOURCES {
            let file = format!("events/{}/{}/enable", source.system, source.event);
            if instance.0.join(&file).exists() {
                instance.set(&file, "1")?;
            } else {
                ensure!(
                    source.system != "filemap",
                    "this kernel has no {} event; recording needs Linux 6.12 or later",
                    source.event
                );
            }
        }
        let mut options = File::options();
        options.read(true).custom_flags(OFlag::O_NONBLOCK.bits());
        let pipe = options.open(instance.0.join("trace_pipe"))?;
        instance.set("tracing_on", "1")?;
        Ok(Self {
            pipe,
            instance,
            partial: Vec::new(),
        })
    }

    /// Whole lines that are ready, which may be none.
    pub(super) fn read(&mut self) -> Result<String> {
        match (&self.pipe).take(BATCH).read_to_end(&mut self.partial) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
        let last = self.partial.iter().rposition(|&byte| byte == b'\n');
        let rest = self.partial.split_off(last.map_or(0, |last| last + 1));
        let lines = std::mem::replace(&mut self.partial, rest);
        Ok(String::from_utf8_lossy(&lines).into_owned())
    }

    pub(super) fn stop(&self) -> Result<()> {
        self.instance.set("tracing_on", "0")
    }

    /// The events for which the buffers had no room.
    pub(super) fn lost(&self) -> Result<u64> {
        let mut lost = 0;
        for cpu in fs::read_dir(self.instance.0.join("per_cpu"))? {
            let stats = fs::read_to_string(cpu?.path().join("stats"))?;
            for (name, count) in stats.lines().filter_map(|line| line.split_once(": ")) {
                if ["overrun", "commit overrun", "dropped events"].contains(&name) {
                    lost += count.parse::<u64>()?;
                }
            }
        }
        Ok(lost)
    }
}
