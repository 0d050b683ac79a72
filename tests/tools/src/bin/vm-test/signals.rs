// SPDX-License-Identifier: GPL-2.0

//! What happens when a signal ends `pagewise vm`, or its QEMU.

use crate::{shell, vm};
use anyhow::{ensure, Context, Result};
use nix::{
    sys::signal::{kill, Signal},
    unistd::Pid,
};
use pagewise_kit as kit;
use pagewise_vm::BootLog;
use std::{
    env, fs,
    io::{Read, Seek, Write},
    os::unix::fs::{symlink, PermissionsExt},
    process::{Child, Command, Output, Stdio},
};
use tempfile::TempDir;

const ABORT: &str = "kill -ABRT $$";

/// Returns `pagewise vm` and its QEMU, once the guest's command is running.
fn running_guest() -> Result<(Child, Pid)> {
    // A background job inherits SIGINT ignored, unlike one at a terminal.
    let mut command = Command::new("env");
    command
        .args(["--default-signal=INT", "prlimit", "--core=0", "pagewise"])
        .args(vm("").get_args())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = shell(&mut command, "echo; sleep 1000").spawn()?;
    let stdout = child.stdout.as_mut().context("no pipe")?;
    stdout.read_exact(&mut [0])?;
    let qemu = fs::read_dir("/proc")?.flatten().find_map(|entry| {
        let parent = kit::field(entry.path().join("status"), "PPid").ok()?;
        let pid = entry.file_name().to_str()?.parse().ok()?;
        (parent == child.id().into()).then_some(Pid::from_raw(pid))
    });
    Ok((child, qemu.context("found no QEMU")?))
}

pub fn leaves_no_qemu(signal: Signal) -> Result<()> {
    let (mut child, qemu) = running_guest()?;
    kill(Pid::from_raw(child.id() as i32), signal)?;
    ensure!(!child.wait()?.success());
    kit::wait_until("QEMU to end", 30, || {
        Ok(!kit::read(format!("/proc/{qemu}/stat")).is_ok_and(|stat| !stat.contains(") Z ")))
    })
}

/// The command may have had effects, so it must not run again.
pub fn crash_later() -> Result<()> {
    let (child, qemu) = running_guest()?;
    kill(qemu, Signal::SIGABRT)?;
    let output = child.wait_with_output()?;
    ensure!(
        output.status.code() == Some(123) && output.stdout.is_empty() && names_crash(&output),
        "{output:?}"
    );
    Ok(())
}

pub fn crash_at_boot() -> Result<()> {
    for ending in [ABORT, "exit 0"] {
        let (output, noted) = cat_after_crashes(2, ending)?;
        ensure!(noted == 2, "{ending}: the log has {noted} boots");
        ensure!(
            output.status.success() && output.stdout == b"once" && output.stderr.is_empty(),
            "{ending}: {output:?}"
        );
    }
    let (output, _) = cat_after_crashes(3, ABORT)?;
    ensure!(
        output.status.code() == Some(125) && names_crash(&output),
        "{output:?}"
    );
    Ok(())
}

fn names_crash(output: &Output) -> bool {
    String::from_utf8_lossy(&output.stderr).contains("QEMU died of SIGABRT")
}

/// Runs `cat` in a guest whose QEMU has that `ending` the first `crashes` times that it is started.
/// Also returns the boots in the log.
fn cat_after_crashes(crashes: u32, ending: &str) -> Result<(Output, usize)> {
    let (folder, build) = (TempDir::new()?, env::current_exe()?.with_file_name(".."));
    fs::create_dir(folder.path().join("bin"))?;
    symlink(build.join("release"), folder.path().join("release"))?;
    let qemu = folder.path().join("bin/qemu-system-x86_64");
    let script = format!(
        r#"#!/bin/sh
ulimit -c 0
echo >>"$0.starts"
[ "$(wc -l <"$0.starts")" -gt {crashes} ] || {ending}
exec qemu-system-x86_64 "$@"
"#
    );
    fs::write(&qemu, script)?;
    fs::set_permissions(&qemu, fs::Permissions::from_mode(0o755))?;
    let mut input = tempfile::tempfile()?;
    input.write_all(b"once")?;
    input.rewind()?;
    let mut command = vm("--accel tcg");
    command.env("PAGEWISE_BUILD", folder.path()).stdin(input);
    let log = BootLog(folder.path().join("boots"));
    command.env(BootLog::VARIABLE, &log.0);
    Ok((shell(&mut command, "cat").output()?, log.read().0))
}
