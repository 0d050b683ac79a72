// SPDX-License-Identifier: GPL-2.0

//! The machine survives each mode of `qemu/hostile`, and the watchdog ends it.

use crate::chaos;
use crate::work::{Pair, Workers};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Policy};
use std::path::Path;

const MODULE: &str = "pagewise_hostile";
/// The limit on each wait. A test that passes needs a few seconds.
const PATIENCE: u64 = 120;

pub const TESTS: &[kit::Test] = &[
    ("hostile: wrong pages", || {
        lie("wrong_pages", "dulo", "beyond the end of memory")
    }),
    ("hostile: wrong sizes", || lie("wrong_sizes", "amsqm", "")),
    ("hostile: wrong colours", || {
        lie("wrong_colors", "srm", "do not exist")
    }),
    ("stalled: by pages that cannot be freed", || {
        stall("stuck_pages", "dulo", "could not be freed")
    }),
    ("stalled: by protecting everything", || {
        stall("protects_all", "token", "went on protecting")
    }),
    ("hostile: never frees", never_frees),
    ("hostile: wrong replica", wrong_replica),
    (
        "hostile: a rejection stops the real policy",
        stops_the_real_policy,
    ),
];

/// The hostile module, while it is loaded.
struct Hostile(Policy);

impl Hostile {
    fn load(parameters: &str, policy: &str) -> Result<Self> {
        Policy::all()?.iter().try_for_each(Policy::disable)?;
        let debug = Path::new("/proc/lockdep").exists();
        let kernel = if debug { "debug" } else { "release" };
        kit::insmod(&crate::built(&format!("{kernel}/{MODULE}.ko"))?, parameters)?;
        Ok(Self(Policy::new(policy)))
    }

    fn parameter(name: &str) -> String {
        format!("/sys/module/{MODULE}/parameters/{name}")
    }

    fn is_rejected(&self) -> Result<bool> {
        Ok(self.0.get("fault")? != "none")
    }

    /// Calls `provoke` until the watchdog has stopped the module, for a reason that has `words`.
    fn await_end(&self, words: &str, mut provoke: impl FnMut() -> Result<()>) -> Result<()> {
        kit::wait_until("the watchdog", PATIENCE, || {
            provoke()?;
            Ok(kit::read(Self::parameter("running"))? == "N")
        })?;
        let why = self.0.get("fault")?;
        println!("# it {why}");
        ensure!(why != "none" && why.contains(words), "the reason is {why}");
        kit::wait_until("the reason to reach the log", PATIENCE, || {
            let log = std::process::Command::new("dmesg").output()?.stdout;
            Ok(String::from_utf8_lossy(&log).contains(&why))
        })
    }
}

impl Drop for Hostile {
    fn drop(&mut self) {
        _ = kit::rmmod(MODULE);
        // Clears the fault for the next test.
        _ = self.0.enable().and_then(|()| self.0.disable());
    }
}

fn scanned(workers: &Workers) -> Result<u64> {
    workers.group.stat("memory.stat", "pgscan")
}

/// Bad answers do no harm, and the first impossible one ends them.
fn lie(mode: &str, policy: &str, words: &str) -> Result<()> {
    let hostile = Hostile::load(&format!("mode={mode}"), policy)?;
    let workers = Workers::start(&[])?;
    let outcome = (|| {
        kit::wait_until("reclaim", PATIENCE, || Ok(scanned(&workers)? > 2000))?;
        kit::write(Hostile::parameter("impossible"), 1)?;
        hostile.await_end(words, || Ok(()))
    })();
    workers.finish().and(outcome)
}

/// No single answer is impossible, but reclaim gets nowhere by them.
fn stall(mode: &str, policy: &str, words: &str) -> Result<()> {
    for mglru in [false, true] {
        kit::set_mglru(mglru)?;
        let hostile = Hostile::load(&format!("mode={mode}"), policy)?;
        // With more room, the file's unmapped pages would be enough for reclaim.
        let workers = Workers::within("12M", &[])?;
        let outcome = hostile.await_end(words, || Ok(()));
        workers.finish().and(outcome)?;
    }
    Ok(())
}

fn never_frees() -> Result<()> {
    let hostile = Hostile::load("mode=never_frees", "ncc")?;
    let mut pair = Pair::new(256, 1024)?;
    hostile.await_end("victim", || {
        pair.steps(20)?;
        // Asking for more huge pages than there is memory makes every node reclaim.
        kit::write("/proc/sys/vm/nr_hugepages", 100_000)?;
        kit::write("/proc/sys/vm/nr_hugepages", 0)
    })?;
    pair.verify()
}

/// Each step checks what it reads, so none may get the replica that is offered.
fn wrong_replica() -> Result<()> {
    let hostile = Hostile::load("mode=wrong_replica", "ncc")?;
    let mut pair = Pair::new(256, 1024)?;
    pair.steps(50)?;
    ensure!(!hostile.is_rejected()?, "right answers were rejected");
    kit::write(Hostile::parameter("impossible"), 1)?;
    hostile.await_end("another page", || pair.steps(20))?;
    pair.verify()
}

/// The hostile module earns the rejection, and `pagewise.ko` must honour it.
fn stops_the_real_policy() -> Result<()> {
    let hostile = Hostile::load("mode=wrong_pages", "amsqm")?;
    let amsqm = &hostile.0;
    amsqm.enable()?;
    let workers = Workers::start(&[])?;
    let outcome = (|| {
        kit::write(Hostile::parameter("frame_amsqm"), 1)?;
        kit::write(Hostile::parameter("impossible"), 1)?;
        kit::wait_until("the watchdog", PATIENCE, || hostile.is_rejected())?;
        kit::rmmod(MODULE)?;
        ensure!(amsqm.get("enabled")? == "0", "it is still on");

        kit::unload_module()?;
        kit::load_module()?;
        ensure!(hostile.is_rejected()?, "the reason went with the module");
        amsqm.disable()?;
        ensure!(hostile.is_rejected()?, "switching off erased the reason");
        amsqm.enable()?;
        ensure!(amsqm.get("enabled")? == "1", "root cannot bring it back");
        chaos::expect_no_fault()
    })();
    workers.finish().and(outcome)
}
