// SPDX-License-Identifier: GPL-2.0

//! What an operator can choose and see.

use crate::rig::{Job, Lru, Rig};
use crate::JOB;
use anyhow::{ensure, Result};
use pagewise_kit::{trace, Cgroup};

/// A cgroup that opts out loses its token, and its jobs page as on stock Linux until it opts in.
pub fn opting_out() -> Result<()> {
    let rig = Rig::new(Lru::Multigen)?;
    let [holder, waiter] = rig.contend(JOB)?;
    rig.cgroup.set("memory.pagewise", "none")?;
    rig.wait_for_event(holder.pid(), "lost cgroup")?;
    rig.wait("no job to be left", || Ok(rig.policy.stat("jobs")? == 0))?;

    let (faults, skipped) = (holder.major_faults()?, rig.count("skipped_cgroup")?);
    let taken = rig.count("taken_thrashing")?;
    rig.wait("the holder to page", || {
        Ok(holder.major_faults()? > faults + 50 && rig.count("skipped_cgroup")? > skipped + 1000)
    })?;
    ensure!(rig.count("taken_thrashing")? == taken, "a token was taken");

    rig.cgroup.set("memory.pagewise", "token")?;
    rig.sort([holder, waiter]).map(drop)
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
