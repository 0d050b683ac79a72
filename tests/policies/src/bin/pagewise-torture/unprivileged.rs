// SPDX-License-Identifier: GPL-2.0

//! What a user without privileges can learn from the policies, and make them hold.

use crate::file::Data;
use crate::work::{Work, Workers};
use crate::{anon::Heap, chaos};
use anyhow::{ensure, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, Cgroup, Policy, PAGE, SYSFS};
use std::io::{BufRead, BufReader};
use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::process::{Command, Stdio};
use std::{env, fs, thread, time::Duration};

const NOBODY: u32 = 65534;
const LIMIT_PAGES: usize = 4096;

pub const TESTS: &[kit::Test] = &[
    ("unprivileged: sees no process and no address", sees_nothing),
    ("unprivileged: changes nothing", changes_nothing),
    (
        "unprivileged: holds no memory beyond the caps",
        holds_little,
    ),
];

/// What a shell command prints. It may fail.
fn output(user: u32, script: &str) -> Result<String> {
    let mut shell = Command::new("sh");
    let output = shell.args(["-c", script]).uid(user).gid(user).output()?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn sees_nothing() -> Result<()> {
    chaos::enable_all()?;
    let workers = Workers::start(&[])?;
    let pids = workers.group.get("cgroup.procs")?;
    let names_one = |text: &str| {
        // A bare counter can equal a process id by chance.
        let worded = text
            .lines()
            .filter(|line| line.contains(char::is_alphabetic));
        let mut words = worded.flat_map(|line| line.split(|c: char| !c.is_ascii_digit()));
        words.any(|word| pids.lines().any(|pid| pid == word))
    };
    let everything = format!("cat {SYSFS}/*/* {SYSFS}/*/stats/*");
    let outcome = (|| {
        kit::wait_until("root to see a worker", 240, || {
            Ok(names_one(&output(0, &everything)?))
        })?;
        let seen = output(NOBODY, &everything)?;
        ensure!(seen.lines().count() > 50, "the counters are hidden too");
        ensure!(!names_one(&seen), "a process id is shown:\n{seen}");
        for secret in ["torture", "pagewise-", "0x", "ffff"] {
            ensure!(!seen.contains(secret), "{secret} is shown:\n{seen}");
        }
        Ok(())
    })();
    workers.finish().and(outcome)
}

fn changes_nothing() -> Result<()> {
    let _group = Cgroup::new("guarded")?;
    let files = format!(
        "{SYSFS}/*/* /sys/fs/cgroup/memory.pagewise* /sys/fs/cgroup/guarded/memory.pagewise*"
    );
    let writable =
        format!("for f in {files}; do [ -f $f ] && (: >>$f) 2>/dev/null && echo $f; done");
    ensure!(
        output(0, &writable)?.contains("guarded"),
        "root cannot write"
    );
    let open = output(NOBODY, &writable)?;
    ensure!(open.is_empty(), "anyone can write to:\n{open}");
    Ok(())
}

/// The body of a process that wants all the replicas and bookkeeping that it can get.
pub fn greedy() -> Result<()> {
    // SAFETY: The calls only take numbers, and the process has one thread.
    ensure!(unsafe { libc::setgid(NOBODY) == 0 && libc::setuid(NOBODY) == 0 });
    let mut data = Data::new("greedy", 2 * LIMIT_PAGES)?;
    let mut random = Rng::with_seed(1);
    let mut heaps = Vec::new();
    for _ in 0..100 {
        heaps.push(Heap::sparse(1024)?);
    }
    for node in kit::read_list("/sys/devices/system/node/has_cpu")?.repeat(2) {
        kit::pin_to_node(node)?;
        data.verify()?;
        (0..20).try_for_each(|_| data.step(&mut random))?;
        data.reread(0..LIMIT_PAGES / 4)?;
    }
    println!("ready");
    loop {
        thread::sleep(Duration::from_secs(60));
    }
}

fn holds_little() -> Result<()> {
    chaos::reload()?;
    // In a slow run, promotions could take the place of every replica.
    let _stay = Policy::new("ncc").hold("promote", 0)?;
    fs::set_permissions(kit::disk()?, fs::Permissions::from_mode(0o1777))?;
    let group = Cgroup::new("greedy")?;
    group.set("memory.max", LIMIT_PAGES * PAGE)?;
    let mut command = group.command(env::current_exe()?);
    let mut child = command.arg("--greedy").stdout(Stdio::piped()).spawn()?;
    let mut line = String::new();
    if let Some(pipe) = child.stdout.take() {
        BufReader::new(pipe).read_line(&mut line)?;
    }
    ensure!(line.trim() == "ready", "the process said: {line}");

    let (ncc, memory) = (Policy::new("ncc"), kit::meminfo("MemTotal")? * 1024);
    let nodes = kit::read_list("/sys/devices/system/node/has_memory")?.len();
    let charged = group.stat("memory.stat", "file")? / PAGE as u64;
    // The programs and libraries are on a filesystem that ncc leaves alone.
    let replicas = ncc.stat("replicas")?;
    ensure!(
        (1..=charged * (nodes as u64 - 1)).contains(&replicas),
        "{replicas} replicas of {charged} charged pages"
    );
    let pooled = Policy::new("srm").stat("held")? * PAGE as u64;
    ensure!(pooled <= memory * 3 / 100, "srm holds {pooled} bytes");
    let books = Policy::new("amsqm").stat("bookkeeping_bytes")?;
    ensure!(books <= memory / 200, "amsqm holds {books} bytes");

    // Asking for more huge pages than there is memory makes every node reclaim.
    kit::write("/proc/sys/vm/nr_hugepages", 100_000)?;
    kit::write("/proc/sys/vm/nr_hugepages", 0)?;
    let kept = ncc.stat("replicas")?;
    ensure!(kept == 0, "{kept} replicas outlasted the shortage");
    child.kill()?;
    child.wait()?;
    chaos::expect_no_fault()
}
