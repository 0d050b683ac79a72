// SPDX-License-Identifier: GPL-2.0

//! What an operator can choose and see.

use crate::rig::{Job, Lru, Rig};
use crate::JOB;
use anyhow::{ensure, Result};
use nix::sys::signal::Signal;
use pagewise_kit::{no_swap_readahead, trace, Cgroup};

/// A cgroup that opts out loses its token, and its jobs page as on stock Linux until it opts in.
pub fn opting_out() -> Result<()> {
    let mut rig = Rig::new(Lru::Multigen)?;
    // With these, a token would keep a stopped job in memory.
    rig.tune("idle_ms", 3_600_000)?;
    rig.tune("cold_ms", 3_600_000)?;
    let [holder, waiter] = rig.contend(JOB)?;
    rig.wait_for_protection(&holder, &waiter)?;
    let _single_pages = no_swap_readahead()?;
    rig.cgroup.set("memory.pagewise", "none")?;
    rig.wait_for_event(holder.pid(), "lost cgroup")?;
    rig.wait("no job to be left", || Ok(rig.policy.stat("jobs")? == 0))?;

    let acts = || ["taken_thrashing", "pages_spared", "delays"].map(|name| rig.count(name).ok());
    let (before, skipped) = (acts(), rig.count("skipped_cgroup")?);
    // While it runs, Linux itself may keep it in memory at the other's cost.
    holder.signal(Signal::SIGSTOP)?;
    rig.wait("the holder to page", || Ok(holder.kib("VmSwap")? > 1024))?;
    holder.signal(Signal::SIGCONT)?;
    rig.wait("refaults", || {
        Ok(rig.count("skipped_cgroup")? > skipped + 1000)
    })?;
    ensure!(acts() == before, "from {before:?} to {:?}", acts());

    rig.cgroup.set("memory.pagewise", "token")?;
    rig.wait("a new holder", || {
        Ok(rig.is(&holder, "holder")? || rig.is(&waiter, "holder")?)
    })
}

/// The domain need not agree with the cgroup of the job.
pub fn one_service() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    rig.cgroup.set("memory.pagewise", "none")?;
    let (chosen, rest) = (Cgroup::new("token/chosen")?, Cgroup::new("token/rest")?);
    chosen.set("memory.pagewise", "token")?;
    let other = Job::start(rest.command("token-jobs"), JOB)?;
    let service = Job::start(chosen.command("token-jobs"), JOB)?;
    rig.wait_for(&service, "holder")?;
    rig.wait_for_protection(&service, &other)?;
    ensure!(rig.count("delays")? == 0, "a job was delayed");
    Ok(())
}

pub fn tracepoints() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let mut pid = 0;
    let events = trace("pagewise_token", || {
        let [holder, _waiter] = rig.contend(JOB)?;
        rig.wait("sparing and a delay", || {
            Ok(rig.count("pages_spared")? > 0 && rig.count("delays")? > 0)
        })?;
        pid = holder.pid();
        drop(holder);
        rig.wait_for_event(pid, "lost exit")
    })?;
    let pid = pid.to_string();
    for (name, fields) in [
        ("handover", &[("pid", &*pid), ("taken", "1")][..]),
        ("handover", &[("pid", &pid), ("reason", "exit")]),
        ("order", &[("pid", &pid), ("protect", "1"), ("nid", "-1")]),
        ("order", &[("protect", "0"), ("pace", "elapsed")]),
        ("walk", &[("pid", &pid)]),
        ("spare", &[("pages", "1")]),
        ("delay", &[]),
    ] {
        let name = format!("pagewise_token_{name}");
        let mut named = events.iter().filter(|event| event.name == name);
        let found = named.any(|event| fields.iter().all(|&(key, value)| event.get(key) == value));
        ensure!(found, "no {name} with {fields:?}");
    }
    Ok(())
}
