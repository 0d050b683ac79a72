// SPDX-License-Identifier: GPL-2.0

//! Tests of `pagewise bench`, through its command line, from the checkout.

mod demo;

use anyhow::{ensure, Context, Result};
use nix::{
    sys::signal::{kill, Signal},
    unistd::Pid,
};
use pagewise_kit as kit;
use serde_json::Value;
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, ExitCode, Stdio},
};
use tempfile::TempDir;

fn main() -> ExitCode {
    kit::run(&[
        ("guest_seed_repeats_exactly", repeats),
        ("guest_failures_and_kills_are_told_and_resumed", endings),
        ("guest_runs_the_users_command", own_command),
        ("guest_can_be_lived_in", lived_in),
        ("guest_refusals_name_the_cause", refusals),
        ("demo_every_policy_helps", demo::every_policy_helps),
        ("native_touches_only_its_folder", native),
        ("native_restores_after_a_signal", native_interrupted),
    ])
}

/// `options` are split at spaces; `NAME.toml` is a workload of the `bench` suite.
fn bench(options: &str, out: &Path) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?.with_file_name("pagewise"));
    command
        .args(["bench", "--policy", "ncc", "--json", "--out"])
        .arg(out);
    command.args(
        options
            .split(' ')
            .map(|word| match word.ends_with(".toml") {
                true => format!("--workload=tests/bench/workloads/{word}"),
                false => word.into(),
            }),
    );
    Ok(command)
}

/// The workload's cells, and the messages.
fn finish(command: &mut Command, status: i32) -> Result<(Value, String)> {
    let output = command.output()?;
    let messages = String::from_utf8_lossy(&output.stderr).into_owned();
    ensure!(
        output.status.code() == Some(status),
        "{}\n{messages}",
        output.status
    );
    let results: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    Ok((results["workloads"][0]["cells"].clone(), messages))
}

fn interrupt(mut child: Child) -> Result<()> {
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT)?;
    Ok(child.wait().map(drop)?)
}

fn repeats() -> Result<()> {
    let (first, second) = (TempDir::new()?, TempDir::new()?);
    let (both, _) = finish(&mut bench("paging.toml --seeds 2", first.path())?, 0)?;
    let (again, _) = finish(&mut bench("paging.toml --seed 1", second.path())?, 0)?;
    let (one, two) = (&both[0]["runs"][0], &both[0]["runs"][1]);
    ensure!(*one == again[0]["runs"][0], "{one}\n{again}");
    ensure!(
        one["metrics"]["time"] != two["metrics"]["time"],
        "the seed changes nothing"
    );
    for (metric, least) in [("pswpout", 10.0), ("bytes", 1e6), ("disk_read_bytes", 1e6)] {
        ensure!(
            one["metrics"][metric].as_f64() >= Some(least),
            "{metric} in {one}"
        );
    }
    let report = fs::read_to_string(first.path().join("ncc/report.html"))?;
    ensure!(
        report.contains("resident MiB"),
        "the report has no plot of resident sizes"
    );
    Ok(())
}

fn endings() -> Result<()> {
    let out = TempDir::new()?;
    let command = || bench("endings.toml --seeds 1 --jobs 1", out.path());
    let child = command()?
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let kept = kit::wait_until("a first result", 300, || {
        Ok(out.path().join("ncc/results.json").exists())
    });
    interrupt(child).and(kept)?;

    let (cells, messages) = finish(&mut command()?, 1)?;
    ensure!(
        messages.contains("Reusing") && messages.contains("last words"),
        "{messages}"
    );
    let [marked, failed, killed] = [0, 1, 2].map(|index| &cells[index]["runs"][0]);
    // The rig adds no wait of its own to a job.
    let whole = marked["metrics"]["time_run"].as_f64().context("no time")?;
    ensure!((102.0..102.008).contains(&whole), "{marked}");
    let time = marked["metrics"]["time"].as_f64().context("no time")?;
    ensure!((2.0..2.1).contains(&time), "{marked}");
    ensure!(
        failed["status"] == "failed" && failed["why"].to_string().contains('3'),
        "{failed}"
    );
    ensure!(
        killed["status"] == "killed" && killed["metrics"]["oom_kills"] == 1.0,
        "{killed}"
    );
    Ok(())
}

fn own_command() -> Result<()> {
    let out = TempDir::new()?;
    let script = r#"[ "$1" = "it's \$x" ]; echo "@metric wrong $?"
        echo "@metric enabled $(cat /sys/kernel/mm/pagewise/ncc/enabled)""#;
    let mut command = bench(
        "--mode exact --seeds 1 --guest=--memory=128M -- sh -c",
        out.path(),
    )?;
    let (cells, _) = finish(command.args([script, "name", "it's $x"]), 0)?;
    for (index, enabled) in [(0, 0.0), (1, 1.0)] {
        let metrics = &cells[index]["runs"][0]["metrics"];
        ensure!(
            metrics["wrong"] == 0.0 && metrics["enabled"] == enabled,
            "{metrics}"
        );
    }
    Ok(())
}

fn lived_in() -> Result<()> {
    let out = TempDir::new()?;
    let (cells, _) = finish(&mut bench("state.toml --lived-in --seed 1", out.path())?, 0)?;
    let metrics = &cells[0]["runs"][0]["metrics"];
    for (name, range) in [
        ("on_in_warmup", 0.0..=0.0),
        ("on_in_adapt", 1.0..=1.0),
        ("free_0", 0.0..=0.1),
        ("free_1", 0.0..=0.1),
        ("processes", 1003.0..=1200.0),
        ("times_at_limit", 10.0..=1e6),
        // In two seconds each stream reads 8,192 pages, and the neighbour 2,048.
        ("pgsteal_file", 16_000.0..=21_000.0),
        ("disk_reads", 0.0..=0.0),
    ] {
        let value = metrics[name].as_f64().context(name)?;
        ensure!(range.contains(&value), "{name} is {value}");
    }
    Ok(())
}

fn refusals() -> Result<()> {
    let out = TempDir::new()?;
    for (options, cause) in [
        ("--workload nothing", "no workload 'nothing'"),
        ("missing.toml", "No such file"),
        ("endings.toml --variant of", "no variant 'of'"),
        ("endings.toml --param size=1", "parameter 'size'"),
        ("endings.toml --param ending=late", "marked, failed, killed"),
        ("endings.toml --guest=--fast", "--fast"),
        ("endings.toml --save", "only the workloads under tests/"),
        ("state.toml --lived-in --scratch=none", "only a guest"),
        ("-- no-such-program", "not installed"),
    ] {
        let (_, messages) = finish(&mut bench(options, out.path())?, 2)?;
        ensure!(messages.contains(cause), "{options}: {messages}");
    }
    Ok(())
}

/// Everything that the native workload changes.
fn machine_state() -> Result<Vec<String>> {
    let mut state = Vec::new();
    for path in [
        "/sys/kernel/mm/pagewise/ncc/enabled",
        "/sys/kernel/mm/pagewise/ncc/threshold",
        "/sys/kernel/mm/lru_gen/enabled",
        "/sys/kernel/mm/transparent_hugepage/defrag",
        "/proc/sys/vm/swappiness",
        "/sys/fs/cgroup/cgroup.subtree_control",
    ] {
        state.push(kit::read(path)?);
    }
    for entry in fs::read_dir("/sys/fs/cgroup")? {
        state.push(entry?.path().display().to_string());
    }
    state.push(kit::vmstat("drop_pagecache")?.to_string());
    Ok(state)
}

/// A native benchmark, and the folder of its runs. Outside a guest there is no disk.
fn native_bench(options: &str) -> Result<(Command, PathBuf)> {
    let disk = env::var_os("PAGEWISE_DISK").ok_or(kit::skip("changes the running kernel"))?;
    let disk = PathBuf::from(disk);
    let mut command = bench(options, &disk.join("out"))?;
    command.arg("--scratch").arg(&disk);
    Ok((command, disk.join("pagewise-bench/run")))
}

fn native() -> Result<()> {
    let (mut command, run) = native_bench("native.toml --seeds 1")?;
    kit::Policy::new("ncc").enable()?;
    kit::write("/sys/fs/cgroup/cgroup.subtree_control", "-memory")?;
    let before = machine_state()?;
    let (cells, _) = finish(&mut command, 0)?;
    for (index, enabled) in [(0, 0.0), (1, 1.0)] {
        let metrics = &cells[index]["runs"][0]["metrics"];
        ensure!(
            metrics["enabled"] == enabled && metrics["threshold"] == 7.0,
            "{metrics}"
        );
        ensure!(
            metrics["limit"] == f64::from(64 << 20) && metrics["time"].is_f64(),
            "{metrics}"
        );
    }
    ensure!(
        machine_state()? == before && !run.exists(),
        "{:?}",
        machine_state()
    );
    kit::Policy::new("ncc").disable()
}

fn native_interrupted() -> Result<()> {
    let (mut command, run) = native_bench("native.toml --variant on --param linger=1000")?;
    let before = machine_state()?;
    let child = command.spawn()?;
    let started = kit::wait_until("the run", 120, || Ok(run.join("started").exists()));
    let during = machine_state();
    interrupt(child).and(started)?;
    ensure!(during? != before, "the run changed nothing");
    kit::wait_until("the clean-up", 120, || Ok(!run.exists()))?;
    ensure!(machine_state()? == before, "{:?}", machine_state());
    Ok(())
}
