// SPDX-License-Identifier: GPL-2.0

//! Jobs in a small cgroup, and what the policy and the kernel say about them.

use anyhow::{ensure, Context, Result};
use nix::errno::Errno;
use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;
use pagewise_kit::{field, read, set_mglru, vmstat, wait_until, Cgroup, Policy};
use std::collections::BTreeMap;
use std::process::{Child, Command, Stdio};

/// Seconds to wait for anything. A guest that runs on a busy host's clock needs `PATIENCE`.
fn patience() -> u64 {
    let given = std::env::var("PATIENCE").ok();
    given.and_then(|text| text.parse().ok()).unwrap_or(8)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lru {
    Classic,
    Multigen,
}

/// A `token-jobs` process, killed on drop.
pub struct Job(pub Child);

impl Job {
    pub fn start(mut command: Command, args: &str) -> Result<Self> {
        let child = command.args(args.split(' ')).stdout(Stdio::null()).spawn();
        Ok(Self(child.context("starting token-jobs")?))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// Raises its priority, as `renice -n -1` does.
    pub fn prefer(&self) -> Result<()> {
        // SAFETY: The call takes no pointer.
        Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, self.pid(), -1) })?;
        Ok(())
    }

    /// Asks for huge pages in its largest mapping. The kernel may decline for the moment.
    pub fn collapse(&self) -> Result<()> {
        let maps = read(format!("/proc/{}/maps", self.pid()))?;
        let ranges = maps.lines().filter_map(|line| {
            let mut ends = line
                .split(['-', ' '])
                .map(|at| usize::from_str_radix(at, 16));
            let (start, end) = (ends.next()?.ok()?, ends.next()?.ok()?);
            Some(libc::iovec {
                iov_base: start as *mut _,
                iov_len: end - start,
            })
        });
        let range = ranges.max_by_key(|range| range.iov_len);
        let range = range.context("it has no mapping")?;
        // SAFETY: The one pointer is to `range`, whose own address is in the other process. The
        // descriptor is closed once, after its last use.
        unsafe {
            let fd = Errno::result(libc::syscall(libc::SYS_pidfd_open, self.pid(), 0))?;
            let advice = libc::MADV_COLLAPSE;
            libc::syscall(libc::SYS_process_madvise, fd, &range, 1usize, advice, 0);
            libc::close(fd as i32);
        }
        Ok(())
    }

    /// A field of `/proc/PID/stat`, numbered as in proc(5).
    fn stat(&self, number: usize) -> Result<u64> {
        let text = read(format!("/proc/{}/stat", self.pid()))?;
        let word = text.split(' ').nth(number - 1).context("a short stat")?;
        Ok(word.parse()?)
    }

    pub fn major_faults(&self) -> Result<u64> {
        self.stat(12)
    }

    /// Time in user mode, in hundredths of a second.
    pub fn user_time(&self) -> Result<u64> {
        self.stat(14)
    }

    /// A size in `/proc/PID/status`.
    pub fn kib(&self, key: &str) -> Result<u64> {
        field(format!("/proc/{}/status", self.pid()), key)
    }

    /// Waits for it to end, and fails unless its results were right.
    pub fn finish(mut self) -> Result<()> {
        let status = self.0.wait()?;
        ensure!(status.success(), "a job ended with {status}");
        Ok(())
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The policy switched on, and a cgroup. Dropping it restores the tunables.
pub struct Rig {
    pub policy: Policy,
    pub cgroup: Cgroup,
    stats: BTreeMap<String, u64>,
    kills: u64,
    changed: Vec<(&'static str, String)>,
}

impl Rig {
    /// Room for one job of 3.5 MiB, and not for two.
    pub fn new(lru: Lru) -> Result<Self> {
        set_mglru(lru == Lru::Multigen)?;
        let (policy, cgroup) = (Policy::new("token"), Cgroup::new("token")?);
        cgroup.set("memory.max", "6M")?;
        policy.enable()?;
        let mut rig = Self {
            stats: policy.stats()?,
            kills: vmstat("oom_kill")?,
            changed: Vec::new(),
            policy,
            cgroup,
        };
        // On a busy host's clock, no rule may turn on how long something takes.
        if std::env::var_os("UNTIMED").is_some() {
            rig.tune("thrash_percent", 5)?;
            for tunable in ["hold_ms", "idle_ms", "self_reclaim_ms"] {
                rig.tune(tunable, 3_600_000)?;
            }
        }
        Ok(rig)
    }

    pub fn tune(&mut self, tunable: &'static str, value: u64) -> Result<()> {
        self.changed.push((tunable, self.policy.get(tunable)?));
        self.policy.set(tunable, value)
    }

    pub fn start(&self, args: &str) -> Result<Job> {
        Job::start(self.cgroup.command("token-jobs"), args)
    }

    /// How much a counter has grown.
    pub fn count(&self, name: &str) -> Result<u64> {
        Ok(self.policy.stat(name)? - self.stats[name])
    }

    pub fn kills(&self) -> Result<u64> {
        Ok(vmstat("oom_kill")? - self.kills)
    }

    /// The domain in which a process has this standing, if there is one.
    pub fn place_as(&self, pid: u32, standing: &str) -> Result<Option<String>> {
        let text = self.policy.get("holders")?;
        let mut rows = text.lines().map(|line| line.split(' ').collect::<Vec<_>>());
        let row = rows.find(|row| row[1] == pid.to_string() && row[3] == standing);
        Ok(row.map(|row| row[0].to_owned()))
    }

    pub fn is(&self, job: &Job, standing: &str) -> Result<bool> {
        Ok(self.place_as(job.pid(), standing)?.is_some())
    }

    /// Waits for something, and on failure says what the policy was doing.
    pub fn wait(&self, what: &str, done: impl FnMut() -> Result<bool>) -> Result<()> {
        wait_until(what, patience(), done).with_context(|| {
            let show = |file| self.policy.get(file).unwrap_or_default();
            let (holders, handovers) = (show("holders"), show("handovers"));
            format!("{holders}\n{handovers}\nOOM kills: {:?}", self.kills())
        })
    }

    pub fn wait_for(&self, job: &Job, standing: &str) -> Result<()> {
        self.wait(standing, || self.is(job, standing))
    }

    /// Waits for a hand-over, such as `lost idle`.
    pub fn wait_for_event(&self, pid: u32, event: &str) -> Result<()> {
        let pid = format!(" {pid} ");
        self.wait(event, || {
            let text = self.policy.get("handovers")?;
            let mut lines = text.lines();
            Ok(lines.any(|line| line.contains(&pid) && line.ends_with(event)))
        })
    }

    /// Waits until one of two jobs holds the token and the other waits, and puts them in that order.
    pub fn sort(&self, mut jobs: [Job; 2]) -> Result<[Job; 2]> {
        self.wait("a holder and a waiter", || {
            if self.is(&jobs[1], "holder")? {
                jobs.reverse();
            }
            Ok(self.is(&jobs[0], "holder")? && self.is(&jobs[1], "waiting")?)
        })?;
        Ok(jobs)
    }

    /// Starts two endless jobs with these arguments, and returns the holder and the waiter.
    pub fn contend(&self, args: &str) -> Result<[Job; 2]> {
        self.sort([self.start(args)?, self.start(args)?])
    }

    /// Waits for a spell in which `holder` runs without a major fault, while `waiter` makes many.
    pub fn wait_for_protection(&self, holder: &Job, waiter: &Job) -> Result<()> {
        let look = || -> Result<_> {
            let faults = (holder.major_faults()?, waiter.major_faults()?);
            Ok((faults, holder.user_time()?, self.count("pages_spared")?))
        };
        let mut since = look()?;
        self.wait("the holder alone to stop faulting", || {
            let now @ ((own, others), time, spared) = look()?;
            if own != since.0 .0 {
                since = now;
            }
            Ok(others >= since.0 .1 + 20 && time >= since.1 + 20 && spared > since.2)
        })?;
        ensure!(self.is(holder, "holder")?, "the holder lost the token");
        self.check_unharmed()
    }

    pub fn check_unharmed(&self) -> Result<()> {
        ensure!(self.kills()? == 0, "a job was killed");
        let (enabled, fault) = (self.policy.get("enabled")?, self.policy.get("fault")?);
        ensure!(enabled == "1", "the policy was switched off: {fault}");
        Ok(())
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = self.policy.disable();
        for (tunable, value) in self.changed.iter().rev() {
            let _ = self.policy.set(tunable, value);
        }
    }
}
