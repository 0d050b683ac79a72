// SPDX-License-Identifier: GPL-2.0

//! A benchmark workload: how many mapped pages are on a node, by the kernel's frame numbers.

use anyhow::{bail, ensure, Context, Result};
use pagewise_kit as kit;
use std::{
    fs::{self, File},
    hint::black_box,
    io::Error,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    os::unix::process::CommandExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

const USAGE: &str = "usage: ncc-locality COMMAND
  text NODE METRIC PROGRAM [ARGUMENT...]  run a program, and as it exits look at the text that
                                          it has from this folder's filesystem
  scan NODE METRIC FILE PASSES            map a file, read all of it, and look at the mapping
  follow NODE METRIC FILE                 scan three times, and go on until the mapping is local
  split METRIC FILE SECONDS NODE...       have a thread on each node read its own part of a mapping
                                          for so long, and look at the part that is least local";
const PAGE: u64 = 4096;
const LINE_WORDS: usize = 8;
const LOCAL_PERCENT: f64 = 97.0;
/// How long `follow` goes on, and its rest between passes.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

/// The frames that a node's zones span.
fn frames_of(node: &str) -> Result<Vec<Range<u64>>> {
    let (mut frames, mut ours, mut spanned) = (Vec::new(), false, 0);
    for line in kit::read("/proc/zoneinfo")?.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Node", id, ..] => ours = id.trim_end_matches(',') == node,
            ["spanned", pages] => spanned = pages.parse()?,
            ["start_pfn:", start] if ours => {
                let start: u64 = start.parse()?;
                frames.push(start..start + spanned);
            }
            _ => {}
        }
    }
    ensure!(!frames.is_empty(), "node {node} has no memory");
    Ok(frames)
}

/// How many file pages a process has at these addresses, and the percentage of them on the node.
fn locality(pid: u32, ranges: &[Range<u64>], node: &str) -> Result<(u32, f64)> {
    const PRESENT_FILE_PAGE: u64 = 1 << 63 | 1 << 61;
    const FRAME: u64 = (1 << 55) - 1;
    let frames = frames_of(node)?;
    let pagemap = File::open(format!("/proc/{pid}/pagemap"))?;
    let (mut local, mut all) = (0, 0);
    for range in ranges {
        let mut entries = vec![0; ((range.end - range.start) / PAGE * 8) as usize];
        pagemap.read_exact_at(&mut entries, range.start / PAGE * 8)?;
        for entry in entries.chunks_exact(8) {
            let entry = u64::from_ne_bytes(entry.try_into()?);
            if entry & PRESENT_FILE_PAGE == PRESENT_FILE_PAGE {
                ensure!(entry & FRAME != 0, "only root is shown frame numbers");
                local += u32::from(frames.iter().any(|zone| zone.contains(&(entry & FRAME))));
                all += 1;
            }
        }
    }
    ensure!(all > 0, "none of the pages is mapped");
    Ok((all, 100.0 * f64::from(local) / f64::from(all)))
}

fn report(metric: &str, (pages, percent): (u32, f64)) {
    println!("@metric {metric}_pages {pages}\n@metric {metric} {percent}");
}

/// A process's executable mappings of files on the current folder's filesystem.
fn text_of(pid: u32) -> Result<Vec<Range<u64>>> {
    let device = fs::metadata(".")?.dev();
    let device = format!("{:02x}:{:02x}", libc::major(device), libc::minor(device));
    let mut ranges = Vec::new();
    for line in kit::read(format!("/proc/{pid}/maps"))?.lines() {
        if let [start, end, "r", "xp", _, on, ..] = line.split([' ', '-']).collect::<Vec<_>>()[..] {
            if on == device {
                ranges.push(u64::from_str_radix(start, 16)?..u64::from_str_radix(end, 16)?);
            }
        }
    }
    Ok(ranges)
}

fn trace(request: libc::c_uint, pid: u32, data: libc::c_int) -> Result<(), Error> {
    // SAFETY: none of the requests made here takes a pointer.
    match unsafe { libc::ptrace(request, pid, 0usize, data as usize) } {
        0 => Ok(()),
        _ => Err(Error::last_os_error()),
    }
}

fn text(node: &str, metric: &str, program: &str, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(program);
    // SAFETY: the closure makes one system call, and neither locks nor allocates.
    unsafe { command.pre_exec(|| trace(libc::PTRACE_TRACEME, 0, 0)) };
    let child = command.args(arguments).spawn();
    let pid = child.with_context(|| format!("cannot run {program}"))?.id();
    loop {
        let mut status = 0;
        // SAFETY: `status` is writable.
        let waited = unsafe { libc::waitpid(pid as i32, &mut status, 0) };
        ensure!(waited > 0, Error::last_os_error());
        if !libc::WIFSTOPPED(status) {
            ensure!(status == 0, "{program} failed, with wait status {status}");
            return Ok(());
        }
        if status >> 16 == libc::PTRACE_EVENT_EXIT {
            report(metric, locality(pid, &text_of(pid)?, node)?);
        }
        // A trap is a stop for us, at an exec or the exit. Any other signal is the program's.
        let signal = Some(libc::WSTOPSIG(status)).filter(|&signal| signal != libc::SIGTRAP);
        trace(libc::PTRACE_SETOPTIONS, pid, libc::PTRACE_O_TRACEEXIT)?;
        trace(libc::PTRACE_CONT, pid, signal.unwrap_or(0))?;
    }
}

fn map(path: &str) -> Result<&'static [u64]> {
    let mapping = pagewise_kit::Mapping::read_only(path, libc::MAP_SHARED)?;
    Ok(Box::leak(Box::new(mapping)).words())
}

/// Reads a word of every cache line some times over, and then looks at the mapping.
fn scan(words: &[u64], passes: u32, node: &str) -> Result<(u32, f64)> {
    for _ in 0..passes {
        let lines = black_box(words).iter().step_by(LINE_WORDS);
        black_box(lines.fold(0, |sum, word| sum ^ word));
    }
    let Range { start, end } = words.as_ptr_range();
    let range = start as u64..end as u64;
    locality(std::process::id(), &[range], node)
}

fn follow(words: &[u64], node: &str, metric: &str) -> Result<()> {
    let start = Instant::now();
    report(metric, scan(words, 3, node)?);
    while start.elapsed() < PATIENCE {
        if scan(words, 1, node)?.1 >= LOCAL_PERCENT {
            println!("@metric {metric}_after {}", start.elapsed().as_secs_f64());
            break;
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

fn split(words: &[u64], seconds: u64, nodes: &[&str], metric: &str) -> Result<()> {
    let end = Instant::now() + Duration::from_secs(seconds);
    let keep_reading = |part: &[u64], node: &str| loop {
        kit::pin_to_node(node.parse()?)?;
        let found = scan(part, 1, node);
        if Instant::now() >= end {
            return found;
        }
        thread::sleep(PAUSE);
    };
    ensure!(!nodes.is_empty() && words.len() >= nodes.len(), USAGE);
    let parts = words.chunks(words.len() / nodes.len()).zip(nodes);
    let found = thread::scope(|scope| {
        let spawn = |(part, &node)| scope.spawn(move || keep_reading(part, node));
        let threads: Vec<_> = parts.map(spawn).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.expect("no reader panics"))
            .collect::<Result<Vec<_>>>()
    })?;
    let least = found.into_iter().min_by(|a, b| a.1.total_cmp(&b.1));
    report(metric, least.context(USAGE)?);
    Ok(())
}

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["text", node, metric, program, ref arguments @ ..] => {
            text(node, metric, program, arguments)
        }
        ["scan", node, metric, file, passes] => {
            report(metric, scan(map(file)?, passes.parse()?, node)?);
            Ok(())
        }
        ["follow", node, metric, file] => follow(map(file)?, node, metric),
        ["split", metric, file, seconds, ref nodes @ ..] => {
            split(map(file)?, seconds.parse()?, nodes, metric)
        }
        _ => bail!(USAGE),
    }
}
