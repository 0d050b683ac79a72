// SPDX-License-Identifier: GPL-2.0

//! Takes one run through its phases. `pagewise bench` starts this program.

mod counters;
mod launch;
mod lived_in;
mod machine;
mod residents;
mod sampler;
mod supervisor;

use anyhow::{Context, Result};
use launch::Launcher;
use lived_in::LivedIn;
use machine::{Cgroup, Scratch, Settings};
use nix::sys::mman::{mlockall, MlockAllFlags};
use pagewise_measure::{Measurement, Plan, SYSFS};
use std::{env, fs, io::Write};
use supervisor::Supervisor;

const LRU_GEN: &str = "/sys/kernel/mm/lru_gen/enabled";

fn main() -> Result<()> {
    let word = env::args().nth(1);
    if let Some(resident) = word.as_deref().and_then(residents::named) {
        return resident();
    }
    let plan = word
        .and_then(|text| serde_json::from_str::<Plan>(&text).ok())
        .context("this program is for 'pagewise bench' to run")?;
    stay_responsive();
    let mut measurement = Measurement::default();
    if let Err(error) = run(&plan, &mut measurement) {
        measurement.failure = Some(format!("{error:#}"));
    }
    Ok(std::io::stdout().write_all(&serde_json::to_vec(&measurement)?)?)
}

/// Keeps the timekeeper out of the thrashing that it times, where it may.
fn stay_responsive() {
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    let _ = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault);
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call only reads `priority`.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, &priority) };
}

fn run(plan: &Plan, measurement: &mut Measurement) -> Result<()> {
    // From here on a signal is an error like any other, so everything below
    // is undone, last first.
    let mut supervisor = Supervisor::new(plan, measurement)?;
    let scratch = Scratch::create(plan)?;
    let mut settings = Settings::new(&plan.scratch);
    settings.enable_memory_controller()?;
    let unlimited = Cgroup::create("setup")?;
    let cgroup = Cgroup::create("run")?;
    let launcher = Launcher::new(plan, &cgroup)?;
    let lived_in = plan.lived_in.then(|| LivedIn::new(plan)).transpose()?;
    let oom_kills = || {
        if plan.shared_machine {
            unlimited.oom_kills() + cgroup.oom_kills()
        } else {
            counters::oom_kills()
        }
    };
    let earlier_kills = oom_kills();

    let mut phases = || {
        let switch = |policy| format!("{SYSFS}/{policy}/enabled");
        for policy in plan.policies() {
            settings.write(&switch(policy), "0")?;
        }
        if let Some(mglru) = plan.mglru {
            settings.write(LRU_GEN, if mglru { "y" } else { "n" })?;
        }
        if let Some(state) = &lived_in {
            state.populate(&mut supervisor, &launcher)?;
        }
        // What set-up leaves in the cache must be newer than the cold data.
        let (early, late) = match plan.keep_cache {
            true => (lived_in.as_ref(), None),
            false => (None, lived_in.as_ref()),
        };
        early.map_or(Ok(()), |state| state.begin(&mut supervisor, &launcher))?;
        supervisor.script(&launcher, "setup", &plan.setup, &unlimited)?;
        scratch.settle(plan.keep_cache)?;
        for (path, value) in &plan.set {
            settings.write(path, value)?;
        }
        for (name, value) in &plan.cgroup {
            cgroup.write(name, value)?;
        }
        late.map_or(Ok(()), |state| state.begin(&mut supervisor, &launcher))?;
        let mut switch_on = || {
            let mut policies = plan.switched_on().into_iter();
            policies.try_for_each(|policy| settings.write(&switch(policy), "1"))
        };
        if !plan.lived_in {
            switch_on()?;
        }
        counters::tell_model(plan, "warm")?;
        supervisor.script(&launcher, "warmup", &plan.warmup, &cgroup)?;
        if plan.lived_in {
            switch_on()?;
        }
        supervisor.script(&launcher, "adapt", &plan.adapt, &cgroup)?;
        supervisor.jobs(&launcher, &cgroup)?;
        supervisor.script(&launcher, "after", &plan.after, &cgroup)?;
        lived_in.as_ref().map_or(Ok(()), LivedIn::check)
    };
    let result = phases();
    drop(supervisor);
    measurement.oom_kills = oom_kills() - earlier_kills;
    drop((cgroup, unlimited, lived_in));
    settings.restore()?;
    result
}
