// SPDX-License-Identifier: GPL-2.0

//! How the token changes hands.

use crate::rig::{Job, Lru, Rig};
use crate::JOB;
use anyhow::{ensure, Result};
use nix::sys::signal::Signal;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

pub fn exit() -> Result<()> {
    let rig = Rig::new(Lru::Multigen)?;
    let [holder, waiter] = rig.contend(JOB)?;
    rig.wait("the waiter to be delayed", || Ok(rig.count("delays")? > 0))?;
    rig.wait_for_protection(&holder, &waiter)?;
    let pid = holder.pid();
    drop(holder);
    rig.wait_for_event(pid, "lost exit")?;
    rig.wait("the waiter to load", || Ok(waiter.kib("VmSwap")? < 256))
}

pub fn fork_and_exec() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let [holder, _waiter] = rig.contend(&format!("{JOB} --obey-signals"))?;
    holder.signal(Signal::SIGUSR1)?;
    let processes = || Ok(rig.cgroup.get("cgroup.procs")?.lines().count() == 3);
    rig.wait("the child", processes)?;
    ensure!(rig.is(&holder, "holder")?, "the parent lost the token");
    ensure!(rig.policy.stat("holders")? == 1, "the child has a token");
    holder.signal(Signal::SIGUSR2)?;
    rig.wait_for_event(holder.pid(), "lost exit")
}

pub fn sleep() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let [holder, waiter] = rig.contend(JOB)?;
    holder.signal(Signal::SIGSTOP)?;
    rig.wait_for_event(holder.pid(), "lost idle")?;
    rig.wait("the waiter to load", || Ok(waiter.kib("VmSwap")? < 256))
}

pub fn held_too_long() -> Result<()> {
    let mut rig = Rig::new(Lru::Multigen)?;
    let [holder, waiter] = rig.contend(JOB)?;
    rig.tune("hold_factor", 0)?;
    rig.tune("hold_ms", 500)?;
    rig.wait_for_event(holder.pid(), "lost expired")?;
    rig.wait_for(&waiter, "holder")
}

pub fn priority() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let [holder, waiter] = rig.contend(JOB)?;
    waiter.prefer()?;
    rig.wait_for_event(waiter.pid(), "taken priority")?;
    rig.wait_for_event(holder.pid(), "lost crowded")?;
    rig.wait_for_protection(&waiter, &holder)
}

pub fn unprivileged() -> Result<()> {
    const NOBODY: u32 = 65534;
    let rig = Rig::new(Lru::Classic)?;
    let start = || {
        let mut command = rig.cgroup.command("token-jobs");
        command.uid(NOBODY);
        Job::start(command, JOB)
    };
    let [holder, waiter] = rig.sort([start()?, start()?])?;
    let allowed = |script: String| -> Result<bool> {
        let mut shell = Command::new("sh");
        let shell = shell.args(["-c", &script]).uid(NOBODY);
        let quiet = shell.stdout(Stdio::null()).stderr(Stdio::null());
        Ok(quiet.status()?.success())
    };
    let dir = rig.policy.path().display();
    let pid = waiter.pid();
    for (script, expected) in [
        (format!("renice -n 0 -p {pid}"), true),
        (format!("renice -n -1 -p {pid}"), false),
        (format!("cat {dir}/stats/holders"), true),
        (format!("cat {dir}/holders"), false),
        (format!("cat {dir}/handovers"), false),
    ] {
        ensure!(allowed(script.clone())? == expected, "{script}");
    }
    ensure!(rig.is(&holder, "holder")?, "the token moved");
    Ok(())
}
