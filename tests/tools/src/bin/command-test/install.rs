// SPDX-License-Identifier: GPL-2.0

//! What `make install` leaves, used from another folder.

use crate::stdout;
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Test};
use std::{fs, process::Command};
use tempfile::TempDir;

pub const TESTS: &[Test] = &[("install_runs_anywhere_and_uninstalls", round_trip)];

fn round_trip() -> Result<()> {
    let stage = TempDir::with_prefix("a stage ")?;
    let script = |action| {
        let mut command = Command::new("scripts/install.sh");
        stdout(
            command
                .arg(action)
                .env("DESTDIR", stage.path())
                .env("PREFIX", "/opt/p"),
        )
    };
    script("install")?;
    let prefix = stage.path().join("opt/p");
    let unit = kit::read(prefix.join("lib/systemd/system/pagewise.service"))?;
    ensure!(
        unit.contains("ExecStart=/opt/p/bin/pagewise apply"),
        "{unit}"
    );
    ensure!(kit::read(prefix.join("share/man/man1/pagewise-vm.1"))?.contains("nodes"));
    ensure!(
        kit::read(prefix.join("share/bash-completion/completions/pagewise"))?.contains("doctor")
    );

    let installed = || {
        let mut command = Command::new(prefix.join("bin/pagewise"));
        command.current_dir("/").env("PATH", "/usr/bin:/bin");
        command
    };
    let line = stdout(installed().args(["vm", "--dry-run"]))?;
    ensure!(
        line.contains("/opt/p/lib/pagewise/release/bzImage"),
        "{line}"
    );
    let status = stdout(installed().args(["vm", "--timeout", "300", "--", "pagewise", "status"]))?;
    ensure!(status.contains("not enabled"), "{status}");

    // The workloads come along, and so does the way to the source that some of them read.
    let elsewhere = TempDir::new()?;
    let workload =
        "version = 1\ntitle = 'Source'\ncompare = ['on']\nrun = 'cat $SOURCE/init/main.c'
        source.dirs = ['init']\nmachine = { memory = '128M', disk.size = '32M' }";
    fs::write(elsewhere.path().join("own.toml"), workload)?;
    let bench = |words: &str| {
        let mut command = installed();
        command.current_dir(&elsewhere).arg("bench");
        stdout(command.args(words.split(' ')))
    };
    ensure!(bench("--list")?.contains("scattered"));
    bench("--policy dulo --workload ./own.toml --variant on --seeds 1")?;
    ensure!(elsewhere
        .path()
        .join("pagewise-bench/dulo/results.json")
        .exists());

    fs::write(prefix.join("bin/other"), "")?;
    script("uninstall")?;
    let left = stdout(
        Command::new("find")
            .arg(&prefix)
            .args(["!", "-type", "d", "-printf", "%P"]),
    )?;
    ensure!(left == "bin/other", "left behind: {left}");
    Ok(())
}
