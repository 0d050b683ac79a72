// SPDX-License-Identifier: GPL-2.0

//! Tests of the amsqm policy on real pages. Run in a guest with swap.

mod contents;
mod neighbours;
mod pressure;
mod service;
mod sizes;

use anyhow::{Context, Result};
use nix::unistd::{self, ForkResult, Pid};
use pagewise_kit::{
    heap::{Heap, Usage, REGION},
    wait_until, write, Policy,
};
use std::process::ExitCode;

const THP: &str = "/sys/kernel/mm/transparent_hugepage";

fn set_thp(file: &str, value: impl std::fmt::Display) -> Result<()> {
    write(format!("{THP}/{file}"), value)
}

/// The policy, off and with THP `always`. Samples come quickly, to keep the tests short.
fn stopped() -> Result<Policy> {
    let policy = Policy::new("amsqm");
    policy.disable()?;
    policy.set("sample_ms", 100)?;
    policy.set("cold_samples", 250)?;
    set_thp("enabled", "always")?;
    Ok(policy)
}

/// The policy, on and with no history.
fn started() -> Result<Policy> {
    let policy = stopped()?;
    policy.enable()?;
    Ok(policy)
}

/// Keeps writing `hot` until the heap's usage is as `wanted`.
fn heat_until(
    heap: &mut Heap,
    hot: impl IntoIterator<Item = usize> + Clone,
    wanted: impl Fn(Usage) -> bool,
) -> Result<()> {
    wait_until("the heap to change", 60, || {
        heap.write(hot.clone());
        Ok(wanted(heap.usage()?))
    })
    .with_context(|| format!("{:?}", heap.usage()))
}

/// Keeps writing `hot` while the policy samples every region several times.
fn heat(policy: &Policy, heap: &mut Heap, hot: &[usize]) -> Result<()> {
    let enough = policy.stat("samples")? + 6 * (heap.pages() / REGION + 4) as u64;
    wait_until("samples", 60, || {
        heap.write(hot.iter().copied());
        Ok(policy.stat("samples")? >= enough)
    })
}

fn spawn(child: impl FnOnce() -> Result<()>) -> Result<Pid> {
    // SAFETY: The child takes no lock but the allocator's, which glibc makes safe across a fork.
    match unsafe { unistd::fork() }? {
        ForkResult::Parent { child } => Ok(child),
        // SAFETY: Ends the child without running the parent's destructors.
        ForkResult::Child => unsafe { libc::_exit(child().is_err().into()) },
    }
}

fn main() -> ExitCode {
    pagewise_kit::run(&[
        ("sizes/sparse", sizes::sparse),
        ("sizes/dense", sizes::dense),
        ("sizes/beside_srm", sizes::beside_srm),
        ("sizes/mixed", sizes::mixed),
        ("sizes/gambles", sizes::gambles),
        ("sizes/threshold", sizes::threshold),
        ("sizes/populate", sizes::populate),
        ("sizes/older_heap", sizes::older_heap),
        ("sizes/holes", sizes::holes),
        ("sizes/cold_padding", sizes::cold_padding),
        ("sizes/opt_outs", sizes::opt_outs),
        ("sizes/madvise_mode", sizes::madvise_mode),
        ("sizes/khugepaged", sizes::khugepaged),
        ("contents/fork", contents::fork),
        ("contents/remap", contents::remap),
        ("contents/locked", contents::locked),
        ("contents/pinned", contents::pinned),
        ("pressure/zeros_first", pressure::zeros_first),
        ("pressure/no_swap", pressure::no_swap),
        ("pressure/little_swap", pressure::little_swap),
        ("pressure/cold_first", pressure::cold_first),
        ("pressure/thrash", pressure::thrash),
        ("pressure/demand", pressure::demand),
        ("service/cgroup", service::cgroup),
        ("service/tracepoints", service::tracepoints),
        ("neighbours/greedy_user", neighbours::greedy_user),
        ("neighbours/stuck_process", neighbours::stuck_process),
        ("neighbours/threads", neighbours::threads),
        ("contents/races", contents::races),
    ])
}
