// SPDX-License-Identifier: GPL-2.0

//! What an operator relies on to try a policy on one service: `memory.pagewise` and the
//! tracepoints. For a guest with two nodes and a disk.

mod container;
mod control;
mod dulo;
mod events;
mod ncc;

use anyhow::Result;
use pagewise_kit::{self as kit, Policy};
use std::process::ExitCode;

const SETTING: &str = "memory.pagewise";

fn main() -> ExitCode {
    kit::run(
        &[
            control::TESTS,
            events::TESTS,
            ncc::TESTS,
            container::TESTS,
            dulo::TESTS,
        ]
        .concat(),
    )
}

/// Runs `work` with the root cgroup set to `none`.
fn with_root_out(work: impl FnOnce() -> Result<()>) -> Result<()> {
    let root = format!("/sys/fs/cgroup/{SETTING}");
    kit::write(&root, "none")?;
    work().and(kit::write(&root, "inherit"))
}

/// Runs `work` with a policy freshly switched on.
fn with_policy(name: &str, work: impl FnOnce(&Policy) -> Result<()>) -> Result<()> {
    let policy = Policy::new(name);
    policy.enable()?;
    work(&policy).and(policy.disable())
}

/// How much a counter grows during `work`.
fn growth(policy: &Policy, counter: &str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let before = policy.stat(counter)?;
    work()?;
    Ok(policy.stat(counter)? - before)
}
