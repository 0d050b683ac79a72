// SPDX-License-Identifier: GPL-2.0

//! Kernel files, counters and CPU placement.

use crate::{inert, Settings};
use anyhow::{ensure, Context, Result};
use nix::{
    sched::{sched_setaffinity, CpuSet},
    unistd::{sync, Pid},
};
use std::{
    env,
    fmt::Display,
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

/// A file's text, without white space at either end.
pub fn read(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    let text = fs::read_to_string(inert::redirect(path)?)
        .with_context(|| format!("reading {}", path.display()))?;
    Ok(text.trim().into())
}

/// Writes a line to a file that exists, in one call.
pub fn write(path: impl AsRef<Path>, value: impl Display) -> Result<()> {
    let path = path.as_ref();
    fs::File::options()
        .write(true)
        .open(inert::redirect(path)?)
        .and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()))
        .with_context(|| format!("writing {value} to {}", path.display()))
}

/// The `errno` behind a failed [`read`] or [`write`].
pub fn errno<T>(result: &Result<T>) -> Option<i32> {
    result
        .as_ref()
        .err()?
        .downcast_ref::<std::io::Error>()?
        .raw_os_error()
}

/// The number after `key` or `key:` in a file such as `memory.stat`.
pub fn field(path: impl AsRef<Path>, key: &str) -> Result<u64> {
    let text = read(&path)?;
    let mut words = text
        .split_whitespace()
        .skip_while(|word| word.trim_end_matches(':') != key);
    let number = words.nth(1).and_then(|word| word.parse().ok());
    number.with_context(|| format!("no number for {key} in {}", path.as_ref().display()))
}

/// A counter in `/proc/vmstat`.
pub fn vmstat(key: &str) -> Result<u64> {
    field("/proc/vmstat", key)
}

/// A line of `/proc/meminfo`, in KiB.
pub fn meminfo(key: &str) -> Result<u64> {
    field("/proc/meminfo", key)
}

/// Where the guest's disk is mounted.
pub fn disk() -> Result<PathBuf> {
    Ok(env::var_os("PAGEWISE_DISK")
        .context("this guest has no --disk")?
        .into())
}

/// The number in an environment variable, or `default` if that is not set.
pub fn setting(variable: &str, default: u64) -> Result<u64> {
    let parse = |text: String| text.parse().with_context(|| format!("{variable}={text}"));
    env::var(variable).map_or(Ok(default), parse)
}

/// Writes back dirty pages, then empties the page cache and the slab caches.
pub fn drop_caches() -> Result<()> {
    sync();
    write("/proc/sys/vm/drop_caches", 3)
}

/// Keeps each CPU's list of freed pages short until drop. A page there is no gap for compaction.
pub fn short_cpu_lists() -> Result<Settings> {
    let mut settings = Settings::default();
    settings.set("/proc/sys/vm/percpu_pagelist_high_fraction", 1 << 20)?;
    Ok(settings)
}

/// Reads swap a page at a time until drop, for jobs that page under MGLRU with no policy acting.
///
/// Readahead charges its pages under a block plug. Reclaim's writes then wait in that plug, MGLRU
/// never sleeps and so never flushes it, and Linux kills a job whose pages could all be freed.
pub fn no_swap_readahead() -> Result<Settings> {
    let mut settings = Settings::default();
    settings.set("/proc/sys/vm/page-cluster", 0)?;
    Ok(settings)
}

/// Runs a script, which must succeed, and returns what it printed.
pub fn shell(script: &str) -> Result<String> {
    let output = Command::new("sh").args(["-ec", script]).output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{script}: {errors}");
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// The processes and kernel threads with this name.
pub fn processes_named(name: &str) -> Result<Vec<Pid>> {
    let named = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        (read(entry.path().join("comm")).ok()? == name).then_some(Pid::from_raw(pid))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter_map(named).collect())
}

/// Chooses between MGLRU and the classic LRU.
pub fn set_mglru(on: bool) -> Result<()> {
    write("/sys/kernel/mm/lru_gen/enabled", if on { "y" } else { "n" })
}

/// Expands one of the kernel's lists, such as `0-2,5`.
pub fn read_list(path: impl AsRef<Path>) -> Result<Vec<usize>> {
    let mut items = Vec::new();
    for range in read(path)?.split_terminator(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        items.extend(first.parse::<usize>()?..=last.parse()?);
    }
    Ok(items)
}

fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set).with_context(|| format!("moving to CPUs {cpus:?}"))
}

/// Moves the calling thread to one CPU. Its later children inherit that.
pub fn pin_to_cpu(cpu: usize) -> Result<()> {
    pin(&[cpu])
}

/// Moves the calling thread to a node's CPUs.
pub fn pin_to_node(node: usize) -> Result<()> {
    pin(&read_list(format!(
        "/sys/devices/system/node/node{node}/cpulist"
    ))?)
}

/// Lets the calling thread run on any CPU again.
pub fn unpin() -> Result<()> {
    pin(&read_list("/sys/devices/system/cpu/online")?)
}

/// Polls until `done` says so, and fails after `seconds`.
pub fn wait_until(what: &str, seconds: u64, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let (start, mut seconds) = (Instant::now(), seconds);
    inert::begin_wait();
    loop {
        // Look once more after the limit, in case the whole machine was stalled.
        let late = start.elapsed().as_secs() >= seconds;
        if done()? {
            return Ok(());
        }
        ensure!(!late, "waited {seconds} s for {what}");
        seconds = inert::patience(seconds);
        thread::sleep(Duration::from_millis(50));
    }
}

/// Opens a file for reading. The error names it.
pub fn open(path: impl AsRef<Path>) -> Result<fs::File> {
    let path = path.as_ref();
    fs::File::open(path).with_context(|| format!("cannot open {}", path.display()))
}
