// SPDX-License-Identifier: GPL-2.0

//! A benchmark workload: what the kernel does beside a command, on a machine with one CPU.
//!
//! A real-time thread that wakes late has waited for kernel code that did not yield. No lock that
//! spins is held for longer than that.

use anyhow::{ensure, Context, Result};
use nix::{time::clock_getcpuclockid, unistd::Pid};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

const USAGE: &str = "usage: ncc-watch NAME COMMAND [ARGUMENT...]";
const PERIOD: Duration = Duration::from_micros(50);

/// The CPU time of the kernel's workers so far.
fn workers_time() -> Result<Duration> {
    let time = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        let clock = name
            .starts_with("kworker")
            .then(|| clock_getcpuclockid(pid))?;
        Some(Duration::from(clock.ok()?.now().ok()?))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter_map(time).sum())
}

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let [name, program, arguments @ ..] = &args[..] else {
        anyhow::bail!(USAGE);
    };
    let before = workers_time()?;
    let mut command = Command::new(program);
    command.args(arguments);
    let job = thread::spawn(move || command.status());
    // The thread keeps the ordinary priority that it started with.
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` is valid for the call.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    ensure!(status == 0, "SCHED_FIFO: {}", io::Error::last_os_error());

    let mut longest = Duration::ZERO;
    while !job.is_finished() {
        let due = Instant::now() + PERIOD;
        thread::sleep(PERIOD);
        longest = longest.max(due.elapsed());
    }
    let status = job.join().ok().context("the thread panicked")?;
    let status = status.with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program}: {status}");
    let workers = workers_time()?.saturating_sub(before);
    println!("@metric {name}_stall_us {}", longest.as_micros());
    println!("@metric {name}_workers_ms {}", workers.as_secs_f64() * 1e3);
    Ok(())
}
