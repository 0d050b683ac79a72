// SPDX-License-Identifier: GPL-2.0

//! QEMU's process, which never outlives its caller.

use crate::Layout;
use anyhow::{Context, Result};
use nix::{
    sys::{
        prctl,
        signal::{kill, Signal},
    },
    unistd::{getpid, getppid, Pid},
};
use std::{
    io,
    os::unix::process::CommandExt,
    process::{Child, Command, ExitStatus},
    thread,
    time::Duration,
};

/// QEMU with no devices, so no network, that exits instead of rebooting.
pub(crate) fn bare(layout: &Layout) -> Result<Command> {
    let mut command = Command::new(layout.tool("qemu-system-x86_64", "qemu-system-x86")?);
    command.args([
        "-nodefaults",
        "-no-user-config",
        "-no-reboot",
        "-display",
        "none",
        "-nic",
        "none",
    ]);
    die_with_parent(&mut command);
    Ok(command)
}

/// Makes each process of this command die when the thread that spawned it does.
fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arrange = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() == parent {
            Ok(())
        } else {
            Err(io::ErrorKind::Interrupted.into())
        }
    };
    // SAFETY: the closure makes two system calls, and neither locks nor allocates.
    unsafe { command.pre_exec(arrange) };
}

/// A QEMU that dies when this is dropped.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        command.spawn().map(Self).context("cannot start QEMU")
    }

    pub(crate) fn ended(&mut self) -> io::Result<Option<ExitStatus>> {
        self.0.try_wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Ask first, so that QEMU restores the terminal and plugins report.
        if matches!(self.ended(), Ok(None)) {
            let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM);
        }
        for _ in 0..100 {
            if !matches!(self.ended(), Ok(None)) {
                return;
            }
            thread::sleep(Duration::from_millis(20));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
