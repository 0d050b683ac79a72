// SPDX-License-Identifier: GPL-2.0

//! What an operator, or bad luck, can do to a busy machine.
//!
//! The kernel may refuse most of these, as it may without the policies. A strike fails only where
//! a refusal would be the module's fault.

use crate::{containers, scratch::Scratch};
use anyhow::{ensure, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, Cgroup, Container, Policy, Zram};
use std::os::unix::{fs::PermissionsExt, process::ExitStatusExt};
use std::path::{Path, PathBuf};
use std::{fs, process::Command, thread, time::Duration};

/// How far the striking process, and what it starts, is ahead of the workers.
pub const PRIORITY: i32 = 10;

type Strike = fn(&mut Chaos) -> Result<()>;

/// These touch only the policies, so no program may behave differently for them.
const QUIET: &[(&str, Strike)] = &[
    ("switch a policy", |chaos| chaos.switch()),
    ("confine the policies", |chaos| chaos.confine()),
    ("switch all on", |_| enable_all()),
    ("rewrite a tunable", |chaos| chaos.tune()),
    ("reload the module", |_| reload()),
];

const LOUD: &[(&str, Strike)] = &[
    ("switch MGLRU", |chaos| {
        let on = chaos.random.bool();
        chaos.workers.unlimited(|| kit::set_mglru(on))
    }),
    ("swap off and on", |chaos| chaos.swap()),
    ("compact", |_| kit::write("/proc/sys/vm/compact_memory", 1)),
    ("drop caches", |_| kit::write("/proc/sys/vm/drop_caches", 3)),
    ("migrate", |chaos| chaos.migrate()),
    ("take a CPU offline", |chaos| {
        chaos.offline("/sys/devices/system/cpu")
    }),
    ("take memory offline", |chaos| {
        chaos.offline("/sys/devices/system/memory")
    }),
    ("provoke the OOM killer", |_| provoke_oom()),
    ("run a container", |chaos| containers::visit(chaos.image()?)),
    ("unmount", |chaos| chaos.scratch()?.remount()),
];

/// Only the debug kernel can inject faults.
const INJECTED: &[(&str, Strike)] = &[
    ("fail allocations", |chaos| chaos.fail_allocations()),
    ("fail disk I/O", |chaos| chaos.scratch()?.fail_io()),
];

pub fn enable_all() -> Result<()> {
    Policy::all()?.iter().try_for_each(Policy::enable)
}

/// The watchdog is for broken policies, so it must never fire on ours.
pub fn expect_no_fault() -> Result<()> {
    for policy in Policy::all()? {
        let fault = policy.get("fault")?;
        ensure!(fault == "none", "the watchdog stopped {policy:?}: {fault}");
    }
    Ok(())
}

pub fn reload() -> Result<()> {
    kit::unload_module()?;
    kit::load_module()?;
    enable_all()
}

/// In a new cgroup, which is removed afterwards.
fn provoke_oom() -> Result<()> {
    let group = Cgroup::new("hog")?;
    group.set("memory.max", "8M")?;
    group.set("memory.swap.max", "2M")?;
    let status = group
        .command(std::env::current_exe()?)
        .arg("--hog")
        .status()?;
    ensure!(
        status.signal() == Some(libc::SIGKILL),
        "the hog ended with {status}"
    );
    Ok(())
}

/// At its own nice level of 19, it can wait so long for an emulated CPU that RCU reports a stall.
fn favour_khugepaged() -> Result<()> {
    for pid in kit::processes_named("khugepaged")? {
        // SAFETY: The call only takes numbers.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, pid.as_raw() as u32, 0) };
    }
    Ok(())
}

fn entries(dir: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(dir)?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

pub struct Chaos<'a> {
    random: Rng,
    workers: &'a Cgroup,
    strikes: Vec<(&'static str, Strike)>,
    scratch: Option<Scratch>,
    image: Option<Container>,
    zram: Option<Zram>,
    /// The strikes left in this round, so that each has its turn.
    round: Vec<(&'static str, Strike)>,
}

impl<'a> Chaos<'a> {
    pub fn new(seed: u64, workers: &'a Cgroup) -> Result<Self> {
        // Level with the workers, one strike can take minutes on the debug kernel.
        // SAFETY: The call only takes numbers.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -PRIORITY) };
        favour_khugepaged()?;
        let mut chaos = Self::quiet(seed, workers);
        // Too small for the workers, so that the disk gets the rest.
        chaos.zram = Some(Zram::swap("3M")?);
        chaos.strikes.extend(LOUD);
        if Path::new("/sys/kernel/debug/failslab").exists() {
            chaos.strikes.extend(INJECTED);
        }
        Ok(chaos)
    }

    /// Only what a stock kernel has no counterpart of.
    pub fn quiet(seed: u64, workers: &'a Cgroup) -> Self {
        Self {
            random: Rng::with_seed(seed),
            workers,
            strikes: QUIET.to_vec(),
            scratch: None,
            image: None,
            zram: None,
            round: Vec::new(),
        }
    }

    pub fn strike(&mut self) -> Result<()> {
        if self.round.is_empty() {
            self.round.clone_from(&self.strikes);
            self.random.shuffle(&mut self.round);
        }
        if let Some((name, strike)) = self.round.pop() {
            println!("# {name}");
            strike(self).map_err(|error| error.context(name))?;
        }
        self.pause();
        expect_no_fault()
    }

    fn scratch(&mut self) -> Result<&mut Scratch> {
        let scratch = self.scratch.take();
        let scratch = scratch.map_or_else(|| Scratch::new(self.random.fork()), Ok)?;
        Ok(self.scratch.insert(scratch))
    }

    fn image(&mut self) -> Result<&Container> {
        let image = self.image.take();
        let image = image.map_or_else(|| Container::new("visitor"), Ok)?;
        Ok(self.image.insert(image))
    }

    /// How often pages have been swapped to zram.
    pub fn zram_writes(&self) -> Result<u64> {
        self.zram.as_ref().map_or(Ok(0), Zram::writes)
    }

    pub fn pause(&mut self) {
        thread::sleep(Duration::from_millis(self.random.u64(100..900)));
    }

    fn policy(&mut self) -> Result<Policy> {
        let mut policies = Policy::all()?;
        Ok(policies.swap_remove(self.random.usize(..policies.len())))
    }

    fn switch(&mut self) -> Result<()> {
        self.policy()?.set("enabled", self.random.u8(..2))
    }

    fn confine(&mut self) -> Result<()> {
        let choices = [
            "all",
            "none",
            "inherit",
            "inherit",
            "ncc srm",
            "token dulo amsqm",
        ];
        let choice = self.random.choice(choices).unwrap_or_default();
        self.workers.set("memory.pagewise", choice)
    }

    /// Tries numbers of every size until one is in range.
    fn tune(&mut self) -> Result<()> {
        let mut files = entries(self.policy()?.path())?;
        files.retain(|path| {
            let writable = fs::metadata(path)
                .is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o200 != 0);
            writable && !path.ends_with("enabled")
        });
        if let Some(file) = self.random.choice(files) {
            for bits in (0..self.random.u32(1..24)).rev() {
                if kit::write(&file, self.random.u64(..=1 << bits)).is_ok() {
                    break;
                }
            }
        }
        Ok(())
    }

    fn swap(&mut self) -> Result<()> {
        let disk = std::env::var("PAGEWISE_SWAP_DEV")?;
        let off = |device: &str| kit::shell(&format!("swapoff {device}")).is_ok();
        self.workers.unlimited(|| {
            if let Some(zram) = self.zram.as_ref().filter(|_| off(Zram::DEVICE)) {
                zram.resume()?;
            }
            if off(&disk) {
                kit::shell(&format!("swapon {disk}"))?;
            }
            Ok(())
        })
    }

    fn migrate(&mut self) -> Result<()> {
        let nodes = kit::read_list("/sys/devices/system/node/has_memory")?;
        let (from, to) = (
            usize::MAX >> 56,
            1usize << self.random.choice(nodes).unwrap_or(0),
        );
        for pid in self.workers.get("cgroup.procs")?.lines() {
            // SAFETY: Each mask has the 64 bits that the call is told of.
            unsafe { libc::syscall(libc::SYS_migrate_pages, pid.parse::<i32>()?, 64, &from, &to) };
        }
        Ok(())
    }

    fn offline(&mut self, dir: &str) -> Result<()> {
        let switches = entries(dir)?
            .into_iter()
            .map(|device| device.join("online"));
        let switches: Vec<_> = switches.filter(|switch| switch.exists()).collect();
        if let Some(switch) = self.random.choice(switches) {
            // Offlining memory can retry for ever; a signal ends it.
            let script = format!("echo 0 2>/dev/null >{}", switch.display());
            Command::new("timeout")
                .args(["3", "sh", "-c", &script])
                .status()?;
            self.pause();
            if kit::read(&switch)? == "0" {
                kit::write(&switch, 1)?;
            }
        }
        Ok(())
    }

    /// Only allocations that cannot wait fail, so the workers' own calls still succeed.
    fn fail_allocations(&mut self) -> Result<()> {
        let set = |file: &str, value: i32| {
            ["failslab", "fail_page_alloc"]
                .iter()
                .try_for_each(|kind| kit::write(format!("/sys/kernel/debug/{kind}/{file}"), value))
        };
        kit::write("/sys/kernel/debug/fail_page_alloc/min-order", 0)?;
        for (file, value) in [("verbose", 0), ("times", -1), ("probability", 20)] {
            set(file, value)?;
        }
        self.pause();
        set("probability", 0)
    }
}
