// SPDX-License-Identifier: GPL-2.0

//! Running a cache-bound kernel beside a file scan, on one CPU.
//!
//! Two cores that share a cache advance together. One CPU imitates that: after each step of the
//! kernel, the scan gets as much time as the step took.

use crate::kernels::Kernel;
use anyhow::{ensure, Context, Result};
use clap::ValueEnum;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

/// Where a process tells the memory model under which name to count its accesses.
const LABEL: &str = "/sys/kernel/pagewise_probe/workload";

#[derive(clap::Args)]
pub struct Args {
    /// Size of each kernel's data
    #[arg(long, default_value_t = 3072, value_parser = clap::value_parser!(u32).range(64..))]
    kib: u32,
    /// Steps of each kernel, alone and again beside the scan
    #[arg(long, default_value_t = 10)]
    steps: u32,
    #[arg(long, env = "SEED", default_value_t = 1)]
    seed: u64,
    /// Shell command that scans files; it is repeated as needed
    #[arg(long)]
    scan: String,
    /// Milliseconds that the scan needs to get past its start-up
    #[arg(long, default_value_t = 10)]
    start_ms: u64,
    #[arg(required = true)]
    kernels: Vec<Kernel>,
}

fn label(name: &str) -> Result<()> {
    match fs::write(LABEL, name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.context("labelling this process for the memory model"),
    }
}

/// The scan's process group. It is killed on drop.
struct Scan(Child);

impl Scan {
    fn start(script: &str) -> Result<Self> {
        label("scan")?;
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("while :; do {script}; done")]);
        let child = command.stdout(Stdio::null()).process_group(0).spawn()?;
        Ok(Self(child))
    }

    fn signal(&self, signal: i32) {
        // SAFETY: No memory is involved, and the group is that of a child not yet waited for.
        unsafe { libc::killpg(self.0.id() as i32, signal) };
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            self.signal(libc::SIGKILL);
            let _ = self.0.wait();
        }
    }
}

/// Makes this process run the moment it wakes.
fn outrank_scan() -> Result<()> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` is valid for the call.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    ensure!(status == 0, "SCHED_FIFO: {}", io::Error::last_os_error());
    Ok(())
}

/// Does some steps under a label, sleeping after each for as long as it took.
fn measure(name: &str, steps: u32, step: &mut dyn FnMut()) -> Result<Duration> {
    let mut pass = || {
        let start = Instant::now();
        step();
        let took = start.elapsed();
        thread::sleep(took);
        took
    };
    label("warmup")?;
    pass();
    label(name)?;
    let total = (0..steps).map(|_| pass()).sum();
    label("warmup")?;
    Ok(total)
}

pub fn run(args: Args) -> Result<()> {
    let mut scan = Scan::start(&args.scan)?;
    thread::sleep(Duration::from_millis(args.start_ms));
    outrank_scan()?;
    for kernel in args.kernels {
        let name = kernel.to_possible_value().context("a hidden kernel")?;
        let name = name.get_name();
        scan.signal(libc::SIGSTOP);
        label("warmup")?;
        let mut random = fastrand::Rng::with_seed(args.seed);
        let mut step = kernel.start(args.kib as usize * 1024, &mut random);
        let alone = measure(&format!("{name}_solo"), args.steps, &mut step)?;
        scan.signal(libc::SIGCONT);
        let beside = measure(name, args.steps, &mut step)?;
        println!("@metric {name}_slowdown {}", beside.div_duration_f64(alone));
        ensure!(scan.0.try_wait()?.is_none(), "the scan failed");
    }
    Ok(())
}
