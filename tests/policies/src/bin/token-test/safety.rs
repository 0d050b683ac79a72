// SPDX-License-Identifier: GPL-2.0

//! Protection gives way, and the policy can be stopped at any moment.

use crate::protect::file_jobs;
use crate::rig::{Job, Lru, Rig};
use crate::JOB;
use anyhow::{ensure, Result};
use pagewise_kit::{load_module, no_swap_readahead, set_mglru, trace, unload_module};
use pagewise_kit::{write, Cgroup};
use std::os::unix::process::ExitStatusExt;

pub fn too_large_alone() -> Result<()> {
    let mut rig = Rig::new(Lru::Multigen)?;
    rig.tune("self_reclaim_ms", 100)?;
    let large = "sweep cyclic 7";
    let jobs = [rig.start(large)?, rig.start(large)?];
    rig.wait("one to be unsuitable", || {
        Ok(rig.is(&jobs[0], "unsuitable")? || rig.is(&jobs[1], "unsuitable")?)
    })?;
    ensure!(rig.count("lost_self_reclaim")? > 0, "no counter says why");
    rig.check_unharmed()
}

/// The policy does not see `reserve`, a cgroup's `memory.min` or `memory.low`, so it protects more
/// of `job` than there is room for. The kernel has to take the holder's pages.
fn beside_a_reserve(lru: Lru, reserve: &str, job: &str) -> Result<()> {
    let mut rig = Rig::new(lru)?;
    rig.tune("self_reclaim_ms", 3_600_000)?;
    // It cannot settle, so it keeps losing the token.
    rig.tune("unsuitable_ms", 0)?;
    rig.tune("guest_percent", 0)?;
    rig.cgroup.set("memory.max", "8M")?;
    let (fixed, rest) = (Cgroup::new("token/fixed")?, Cgroup::new("token/rest")?);
    fixed.set(reserve, "8M")?;
    let sleeper = "interactive 5 /never --period-ms 100000";
    let sleeper = Job::start(fixed.command("token-jobs"), sleeper)?;
    rig.wait("it to fill", || Ok(sleeper.kib("RssAnon")? >= 5120))?;
    let events = trace("pagewise_token_override", || {
        let _holder = Job::start(rest.command("token-jobs"), job)?;
        rig.wait("overrides", || Ok(rig.count("overrides")? >= 3))
    })?;
    ensure!(!events.is_empty(), "no override was traced");
    let breaches = fixed.stat("memory.events", "low")?;
    ensure!(breaches == 0, "memory.low was breached {breaches} times");
    rig.check_unharmed()
}

/// Only the kernel's fallback stands between the holder and an OOM kill.
pub fn only_the_holder_has_pages(lru: Lru) -> Result<()> {
    beside_a_reserve(lru, "memory.min", JOB)
}

/// Readahead does not override tokens, and must not turn to `memory.low` instead.
pub fn readahead_respects_memory_low() -> Result<()> {
    let [job, _] = file_jobs()?;
    beside_a_reserve(Lru::Classic, "memory.low", &job)
}

/// MGLRU kills when generations turn over quickly, which sparing would hasten.
pub fn min_ttl_disables_sparing() -> Result<()> {
    const MIN_TTL: &str = "/sys/kernel/mm/lru_gen/min_ttl_ms";
    let rig = Rig::new(Lru::Multigen)?;
    let _jobs = rig.contend(JOB)?;
    write(MIN_TTL, 1)?;
    let spared_after = |passes| {
        rig.wait("exempt reclaim", || Ok(rig.count("exempt")? >= passes))?;
        rig.count("pages_spared")
    };
    let (first, last) = (spared_after(20), spared_after(200));
    write(MIN_TTL, 0)?;
    ensure!(first? == last?, "pages were spared");
    Ok(())
}

/// Without swap, memory that fits is granted at the holder's expense, and a leak is killed.
pub fn without_swap(lru: Lru) -> Result<()> {
    let [a, b] = file_jobs()?;
    let rig = Rig::new(lru)?;
    rig.cgroup.set("memory.swap.max", 0)?;
    let [mut holder, _waiter] = rig.sort([rig.start(&a)?, rig.start(&b)?])?;
    rig.start(&format!("{JOB} --passes 1"))?.finish()?;
    rig.check_unharmed()?;

    let mut leak = rig.start("grow")?;
    write(format!("/proc/{}/oom_score_adj", leak.pid()), 1000)?;
    rig.wait("the leak's end", || Ok(leak.0.try_wait()?.is_some()))?;
    ensure!(leak.0.wait()?.signal() == Some(libc::SIGKILL), "not killed");
    ensure!(holder.0.try_wait()?.is_none(), "the holder died too");
    Ok(())
}

/// Switching, unloading and jobs' ends race with faults and reclaim on other CPUs.
pub fn switching_under_load() -> Result<()> {
    let mut rig = Rig::new(Lru::Classic)?;
    let _single_pages = no_swap_readahead()?;
    let threaded = format!("{JOB} --threads 2");
    let mut jobs = [rig.start(JOB)?, rig.start(&threaded)?];
    for round in 0..4 {
        // On a slow machine the jobs need not stall for long enough otherwise. Loading the module
        // resets it.
        rig.tune("thrash_percent", 0)?;
        let spared = rig.policy.stat("pages_spared")?;
        rig.wait("pages to be spared", || {
            Ok(rig.policy.stat("pages_spared")? > spared)
        })?;
        for job in &mut jobs {
            ensure!(job.0.try_wait()?.is_none(), "a job ended");
        }
        if round % 2 == 0 {
            rig.policy.disable()?;
            ensure!(rig.policy.get("holders")?.is_empty(), "a token remains");
        } else {
            unload_module()?;
            load_module()?;
        }
        rig.policy.enable()?;
        rig.cgroup.unlimited(|| set_mglru(round < 2))?;
        jobs[0] = rig.start(JOB)?;
    }
    Ok(())
}
