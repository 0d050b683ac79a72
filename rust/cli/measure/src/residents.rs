// SPDX-License-Identifier: GPL-2.0

//! The processes that make a guest lived-in. Each kind is this program again, which returns once
//! they have reached their steady state, and leaves them running.
//!
//! They read holes in files. That fills the page cache and keeps reclaim busy like any other read,
//! but leaves the disk and its counters to the workload.

use anyhow::{ensure, Context, Result};
use nix::{
    errno::Errno,
    sched::{sched_setaffinity, CpuSet},
    unistd::{fork, pause, pipe, Pid},
};
use std::{
    fs::{self, File},
    io::{Read, Write},
    os::unix::fs::FileExt,
    process, thread,
    time::{Duration, Instant},
};

const MIB: u64 = 1 << 20;
const NODES: &str = "/sys/devices/system/node";
const READ_BYTES: u64 = 64 << 10;
/// A reader wakes this often in a second.
const TURNS: u32 = 32;

pub const SLEEPERS: usize = 1000;
pub const NEIGHBOUR_LIMIT: u64 = 8 * MIB;
/// In bytes a second.
const NEIGHBOUR_RATE: u64 = 4 * MIB;
const STREAM_RATE: u64 = 16 * MIB;
/// Lasts for 18 hours.
const STREAM_BYTES: u64 = 1 << 40;

pub fn named(name: &str) -> Option<fn() -> Result<()>> {
    match name {
        "sleepers" => Some(sleepers),
        "neighbour" => Some(neighbour),
        "streams" => Some(streams),
        _ => None,
    }
}

/// Runs `life` in a new process.
fn leave_behind(life: impl FnOnce() -> Result<()>) -> Result<()> {
    // SAFETY: this program has one thread, so no lock is held across the fork.
    if unsafe { fork() }.context("cannot fork")?.is_child() {
        if let Err(error) = life() {
            eprintln!("{error:#}");
        }
        process::exit(1);
    }
    Ok(())
}

fn sleepers() -> Result<()> {
    let sleep = || loop {
        pause();
    };
    let nodes = memory_nodes()?;
    for (index, &node) in nodes.iter().enumerate() {
        settle_on(node)?;
        let mut share = (index..SLEEPERS).step_by(nodes.len());
        share.try_for_each(|_| leave_behind(sleep))?;
    }
    Ok(())
}

/// Goes round a file of twice its cgroup's limit, so it is always being reclaimed and refaulting.
fn neighbour() -> Result<()> {
    let bytes = 2 * NEIGHBOUR_LIMIT;
    Reader::new(bytes)?.start(|| Ok(bytes), NEIGHBOUR_RATE)
}

/// Fills each node with data that is read once, and keeps more coming.
fn streams() -> Result<()> {
    for node in memory_nodes()? {
        let prepare = || settle_on(node).and_then(|()| node_bytes(node));
        Reader::new(STREAM_BYTES)?.start(prepare, STREAM_RATE)?;
    }
    Ok(())
}

/// Reads a file of holes from start to end, and round again.
struct Reader {
    file: File,
    size: u64,
    done: u64,
    buffer: Vec<u8>,
}

impl Reader {
    fn new(size: u64) -> Result<Self> {
        let file = tempfile::tempfile_in(".").context("cannot create a file")?;
        file.set_len(size).context("cannot make a sparse file")?;
        Ok(Self {
            file,
            size,
            done: 0,
            buffer: vec![0; READ_BYTES as usize],
        })
    }

    fn read(&mut self, bytes: u64) -> Result<()> {
        for _ in 0..bytes.div_ceil(READ_BYTES) {
            (self.file).read_exact_at(&mut self.buffer, self.done % self.size)?;
            self.done += READ_BYTES;
        }
        Ok(())
    }

    /// In a new process, reads at once as many bytes as `prepare` says, and then goes on at `rate`.
    fn start(mut self, prepare: impl FnOnce() -> Result<u64>, rate: u64) -> Result<()> {
        let (heard, told) = pipe()?;
        leave_behind(move || {
            self.read(prepare()?)?;
            File::from(told).write_all(b"\n")?;
            loop {
                // One that has been held up does not make up for it in a burst.
                let next = Instant::now() + Duration::from_secs(1) / TURNS;
                self.read(rate / u64::from(TURNS))?;
                thread::sleep(next.saturating_duration_since(Instant::now()));
            }
        })?;
        let ready = File::from(heard).read(&mut [0])? == 1;
        ensure!(ready, "a reader ended before it had filled its memory");
        Ok(())
    }
}

/// The numbers in a list such as `0-2,5`.
fn numbers(path: &str) -> Result<Vec<usize>> {
    let list = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let mut numbers = Vec::new();
    for range in list.trim().split_terminator(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        numbers.extend(first.parse::<usize>()?..=last.parse()?);
    }
    Ok(numbers)
}

pub fn memory_nodes() -> Result<Vec<usize>> {
    numbers(&format!("{NODES}/has_memory"))
}

fn node_bytes(node: usize) -> Result<u64> {
    let text = fs::read_to_string(format!("{NODES}/node{node}/meminfo"))?;
    let mut words = text.split_whitespace();
    let kib = words.find(|&word| word == "MemTotal:").and(words.next());
    Ok(kib.context("a node has no MemTotal")?.parse::<u64>()? << 10)
}

/// Takes memory only from the node, and runs there if it has a CPU.
fn settle_on(node: usize) -> Result<()> {
    let cpus = numbers(&format!("{NODES}/node{node}/cpulist"))?;
    if !cpus.is_empty() {
        let mut set = CpuSet::new();
        cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
        sched_setaffinity(Pid::from_raw(0), &set)?;
    }
    let mut mask = vec![0u64; node / 64 + 1];
    mask[node / 64] = 1 << (node % 64);
    let (nodes, bits) = (mask.as_ptr(), mask.len() * 64 + 1);
    // SAFETY: the call reads one bit fewer of the mask than it is told.
    let status = unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_BIND, nodes, bits) };
    Errno::result(status).with_context(|| format!("cannot bind to node {node}"))?;
    Ok(())
}
