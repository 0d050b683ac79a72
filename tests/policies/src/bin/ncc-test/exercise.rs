// SPDX-License-Identifier: GPL-2.0

//! `fsx` and `fio --verify`, moved between the nodes.

use crate::rig::{run, Ncc, AWAY, EAGER, HOME, KEEP_WRITTEN};
use anyhow::{bail, ensure, Context, Result};
use nix::{
    sched::{sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use pagewise_kit::{self as kit, Test};
use std::{
    fs::{self, File},
    process::{Command, Stdio},
    thread,
    time::Duration,
};

pub const TESTS: &[Test] = &[
    ("exercise_fsx", fsx_needs_invalidation),
    ("exercise_fio", || exercise(&Ncc::on(EAGER)?, fio)),
];

/// Only clean pages are replicated, so it reads and syncs more than by default.
/// Its mapped reads leave a writable mapping behind, which stops all serving.
const FSX_CONFIG: &str = "
flen = 131072
opsize = { max = 32768 }
[weights]
read = 50
sendfile = 10
write = 10
fdatasync = 10
mapread = 0
mapwrite = 4
truncate = 2
punch_hole = 2
posix_fallocate = 1
copy_file_range = 2
posix_fadvise = 1
invalidate = 1
close_open = 1
";

/// How many replicas a run meets depends on when it is moved, so it may be repeated.
const MAX_RUNS: u32 = 20;

/// The program passes, with replicas being served and dropped meanwhile.
fn exercise(ncc: &Ncc, program: fn(u32) -> Result<()>) -> Result<()> {
    let before = ncc.stats()?;
    let growth = |counter| anyhow::Ok(ncc.stat(counter)? - before[counter]);
    for seed in 1..=MAX_RUNS {
        program(seed)?;
        let (served, dropped) = (growth("replica_reads")?, growth("invalidated")?);
        println!("# {served} pages served from replicas, {dropped} replicas invalidated");
        if served >= 200 && dropped >= 100 {
            return Ok(());
        }
    }
    bail!("too few replicas were used to prove anything")
}

fn fsx_needs_invalidation() -> Result<()> {
    let mut ncc = Ncc::on(EAGER)?;
    exercise(&ncc, fsx)?;
    ncc.sabotage(KEEP_WRITTEN)?;
    let error = (1..=MAX_RUNS).try_for_each(fsx).err();
    let error = error.context("it passes without invalidation")?;
    ensure!(error.to_string().contains("miscompare"), error);
    Ok(())
}

fn fsx(seed: u32) -> Result<()> {
    let (file, config, log) = (kit::disk()?.join("fsx"), "/tmp/fsx.toml", "/tmp/fsx.log");
    fs::write(config, FSX_CONFIG)?;
    let cpus_of = |node| {
        kit::pin_to_node(node)?;
        anyhow::Ok(sched_getaffinity(Pid::from_raw(0))?)
    };
    let mut places = [cpus_of(HOME)?, cpus_of(AWAY)?];
    let mut fsx = Command::new("fsx");
    fsx.args(["-N500", &format!("-S{seed}"), "-P/tmp", "-f", config])
        .arg(&file);
    fsx.stdout(Stdio::null()).stderr(File::create(log)?);
    let mut child = fsx
        .spawn()
        .context("starting fsx, which make test builds")?;

    let pid = Pid::from_raw(child.id() as i32);
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        places.reverse();
        sched_setaffinity(pid, &places[0])?;
        thread::sleep(Duration::from_millis(20));
    };
    fs::remove_file(file)?;
    let log = kit::read(log)?;
    let start: Vec<_> = log.lines().take(20).collect();
    ensure!(status.success(), "fsx: {status}\n{}", start.join("\n"));
    Ok(())
}

/// Each round writes another pattern from either node, and verifies it from afar.
fn fio(seed: u32) -> Result<()> {
    let file = kit::disk()?.join("fio");
    let cpu = |node| kit::read(format!("/sys/devices/system/node/node{node}/cpulist"));
    let mut fio = Command::new("fio");
    fio.arg(format!("--randseed={seed}"));
    fio.arg("--filename").arg(&file).args(
        "--thread --size=512k --bs=8k --invalidate=0 --fadvise_hint=0 --fallocate=none \
         --verify=pattern --verify_fatal=1 --verify_state_save=0 --disk_util=0"
            .split(' '),
    );
    for (round, writer) in [HOME, HOME, AWAY].into_iter().enumerate() {
        for (node, job) in [
            (writer, "randwrite --end_fsync=1"),
            (AWAY, "read --loops=2"),
        ] {
            let options = format!(
                "--name=round{round} --stonewall --cpus_allowed={} \
                 --verify_pattern=0x{round}a1b2c3d --rw={job}",
                cpu(node)?
            );
            fio.args(options.split(' '));
        }
    }
    kit::unpin()?;
    let result = run(&mut fio);
    fs::remove_file(file)?;
    result
}
