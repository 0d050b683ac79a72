// SPDX-License-Identifier: GPL-2.0

//! Whose pages reclaim takes.

use crate::rig::{Job, Lru, Rig};
use crate::JOB;
use anyhow::{ensure, Result};
use pagewise_kit::{disk, drop_caches, field, meminfo, read, write, Cgroup};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

/// Protection alone does it: no job is delayed.
fn undelayed(lru: Lru, args: &str) -> Result<()> {
    let mut rig = Rig::new(lru)?;
    rig.tune("waiter_percent", 100)?;
    let [holder, waiter] = rig.contend(args)?;
    rig.wait_for_protection(&holder, &waiter)?;
    let inode = rig.cgroup.path().metadata()?.ino();
    let place = rig.place_as(holder.pid(), "holder")?;
    ensure!(place == Some(format!("cgroup:{inode}")), "in {place:?}");
    ensure!(rig.count("delays")? == 0, "a job was delayed");
    Ok(())
}

pub fn anonymous(lru: Lru) -> Result<()> {
    undelayed(lru, JOB)
}

/// Stock reclaim ignores accesses through such a mapping.
pub fn threads_and_madv_random() -> Result<()> {
    undelayed(Lru::Classic, &format!("{JOB} --threads 3 --advise-random"))
}

/// Huge pages are counted, aged and spared like small ones.
pub fn huge_pages(lru: Lru) -> Result<()> {
    let mut rig = Rig::new(lru)?;
    rig.tune("cold_ms", 50)?;
    rig.tune("max_holders", 1)?;
    rig.cgroup.set("memory.max", "7M")?;
    let [holder, waiter] = rig.contend("sweep cyclic 4.5")?;
    // Swapping has left it with small pages, and collapsing them needs room.
    rig.cgroup.set("memory.max", "16M")?;
    let rollup = format!("/proc/{}/smaps_rollup", holder.pid());
    let has_huge = || Ok(field(&rollup, "AnonHugePages")? > 0);
    rig.wait("a huge page", || {
        holder.collapse().and_then(|()| has_huge())
    })?;
    rig.cgroup.set("memory.max", "7M")?;
    rig.wait_for_protection(&holder, &waiter)?;
    ensure!(has_huge()?, "reclaim took its huge pages");
    Ok(())
}

/// Makes files that are not in the page cache, and returns the arguments of a job for each.
pub fn file_jobs() -> Result<[String; 2]> {
    let paths = [disk()?.join("a"), disk()?.join("b")];
    for path in paths.iter().filter(|path| !path.exists()) {
        std::fs::write(path, vec![7; 4 << 20])?;
    }
    drop_caches()?;
    Ok(paths.map(|path| format!("{JOB} --file {}", path.display())))
}

pub fn files_without_swap(lru: Lru) -> Result<()> {
    let [a, b] = file_jobs()?;
    let rig = Rig::new(lru)?;
    rig.cgroup.set("memory.swap.max", 0)?;
    let [holder, waiter] = rig.sort([rig.start(&a)?, rig.start(&b)?])?;
    rig.wait_for_protection(&holder, &waiter)
}

/// A holder that stops using pages which were protected gives them up, and keeps the token.
pub fn pages_that_turn_cold(lru: Lru) -> Result<()> {
    let mut rig = Rig::new(lru)?;
    rig.tune("cold_ms", 50)?;
    rig.tune("max_holders", 1)?;
    // Memory must be short from the holder's start, or it shrinks to fit before it thrashes.
    let waiter = rig.start("sweep cyclic 5")?;
    rig.wait("the waiter to load", || Ok(waiter.kib("RssAnon")? >= 4096))?;
    let holder = rig.start("sweep shrinking 3.5 --work 25")?;
    holder.prefer()?;
    rig.wait_for(&holder, "holder")?;
    rig.wait("cold pages to go", || {
        Ok(rig.count("pages_cold")? >= 128 && holder.kib("RssAnon")? < 1536)
    })?;
    ensure!(rig.is(&holder, "holder")?, "it lost the token");
    ensure!(
        rig.count("overrides")? == 0,
        "its pages were taken by force"
    );
    Ok(())
}

pub fn several_that_fit() -> Result<()> {
    let rig = Rig::new(Lru::Multigen)?;
    rig.cgroup.set("memory.max", "10M")?;
    let _jobs = [rig.start(JOB)?, rig.start(JOB)?, rig.start(JOB)?];
    rig.wait("two holders and a waiter", || {
        Ok(rig.policy.stat("holders")? == 2 && rig.policy.stat("waiters")? == 1)
    })?;
    ensure!(
        rig.count("taken_fits")? > 0,
        "none was admitted for fitting"
    );
    Ok(())
}

pub fn small_server() -> Result<()> {
    let mut rig = Rig::new(Lru::Classic)?;
    // Its libraries alone are a large part of so small a cgroup.
    rig.tune("guest_percent", 50)?;
    rig.tune("waiter_percent", 100)?;
    rig.cgroup.set("memory.max", "8M")?;
    let server = rig.start("interactive 0.25 /never --period-ms 100 --pages 64")?;
    let [_holder, waiter] = rig.contend("sweep cyclic 5")?;
    rig.wait_for(&server, "guest")?;
    let mut since = (server.major_faults()?, waiter.major_faults()?);
    rig.wait("the server to stop faulting", || {
        let now = (server.major_faults()?, waiter.major_faults()?);
        if now.0 != since.0 {
            since = now;
        }
        Ok(now.1 > since.1 + 200 && server.kib("VmSwap")? < 256)
    })
}

pub fn one_token_a_cgroup() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let other = Cgroup::new("other")?;
    // A soft limit makes a domain too.
    other.set("memory.high", "6M")?;
    let start = || Job::start(other.command("token-jobs"), JOB);
    let [first, _waiter] = rig.contend(JOB)?;
    let [second, _waiter] = rig.sort([start()?, start()?])?;
    let places = [first.pid(), second.pid()].map(|pid| rig.place_as(pid, "holder").ok().flatten());
    ensure!(places[0].is_some() && places[0] != places[1], "{places:?}");
    Ok(())
}

/// Takes all but a little of the machine's free memory out of use, until dropped.
struct Squeeze(String);

impl Squeeze {
    const HUGE_PAGES: &str = "/proc/sys/vm/nr_hugepages";

    fn to(mib: u64) -> Result<Self> {
        drop_caches()?;
        let squeeze = Self(read(Self::HUGE_PAGES)?);
        // The root file system is in memory, and makes room by going to swap.
        let spare = (meminfo("MemAvailable")? + meminfo("Shmem")?) / 1024;
        write(Self::HUGE_PAGES, spare.saturating_sub(mib) / 2)?;
        Ok(squeeze)
    }
}

impl Drop for Squeeze {
    fn drop(&mut self) {
        let _ = write(Self::HUGE_PAGES, &self.0);
    }
}

pub fn node(lru: Lru) -> Result<()> {
    let rig = Rig::new(lru)?;
    // With the reserves that `MemAvailable` leaves out, that is about 25 MiB.
    let _squeeze = Squeeze::to(14)?;
    let start = || Job::start(Command::new("token-jobs"), "sweep cyclic 17");
    let [holder, waiter] = rig.sort([start()?, start()?])?;
    let place = rig.place_as(holder.pid(), "holder")?;
    ensure!(place.as_deref() == Some("node:0"), "in {place:?}");
    rig.wait_for_protection(&holder, &waiter)
}

pub fn proactive_reclaim_is_obeyed() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    let [holder, waiter] = rig.contend(JOB)?;
    rig.wait_for_protection(&holder, &waiter)?;
    let faults = holder.major_faults()?;
    // It may fall short, as the jobs fault their pages back.
    let _ = rig.cgroup.set("memory.reclaim", "5M");
    rig.wait(
        "the holder to fault",
        || Ok(holder.major_faults()? > faults),
    )?;
    ensure!(rig.count("exempt")? > 0, "no counter says why");
    Ok(())
}

pub fn nothing_with_memory_to_spare() -> Result<()> {
    let rig = Rig::new(Lru::Classic)?;
    rig.cgroup.set("memory.max", "32M")?;
    let args = format!("{JOB} --passes 2");
    let jobs = [rig.start(&args)?, rig.start(&args)?];
    jobs.into_iter().try_for_each(Job::finish)?;
    for name in ["jobs", "taken_thrashing", "pages_spared", "delays"] {
        ensure!(rig.count(name)? == 0, "{name} is not 0");
    }
    Ok(())
}
