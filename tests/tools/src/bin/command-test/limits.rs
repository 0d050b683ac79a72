// SPDX-License-Identifier: GPL-2.0

//! Input that is too much must be refused with its cause, in 1 GiB of address space.

use anyhow::{ensure, Result};
use pagewise_kit::Test;
use std::{
    fs,
    io::Write,
    process::{Command, Output},
};
use tempfile::TempDir;

pub const TESTS: &[Test] = &[
    ("limits_of_compressed_traces", compressed),
    ("limits_of_a_replays_memory", memory),
    ("limits_of_workloads", workloads),
    ("limits_of_settings", settings),
    ("limits_nobody_reads_the_output", unread),
];

const WORKLOAD: &str = "version = 1\ntitle = 'T'\nrun = 'true'\n";

/// Runs a script in a folder in which the file `in.toml` holds `input`.
fn run(script: &str, input: impl AsRef<[u8]>) -> Result<Output> {
    let folder = TempDir::new()?;
    fs::write(folder.path().join("in.toml"), input)?;
    let mut shell = Command::new("bash");
    shell.args(["-c", &format!("ulimit -Sv 1048576; {script}")]);
    let shell = shell.env("PAGEWISE_ROOT", folder.path());
    Ok(shell.current_dir(&folder).output()?)
}

fn says(script: &str, input: impl AsRef<[u8]>, code: i32, cause: &str) -> Result<()> {
    let output = run(script, input)?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.code() == Some(code) && said.contains(cause) && said.len() < 4096,
        "{script}: {}, and not {cause:?}: {said:.4096}",
        output.status
    );
    Ok(())
}

fn compressed() -> Result<()> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1)?;
    encoder.write_all(&vec![b'\n'; 1 << 24])?;
    let mut blanks = encoder.finish()?;
    let script = "pagewise replay in.toml";
    says(script, blanks.repeat(4096), 1, "with hardly a request")?;
    // The byte that declares the window: 2 to the power of 10 + 21.
    blanks[5] = 21 << 3;
    says(script, blanks, 1, "zstd window")?;
    says("pagewise replay /dev/zero", "", 1, "all zeros")
}

fn memory() -> Result<()> {
    let requests = |count: u64| {
        let rows = (0..count).map(|n| format!("{},{}\n", n << 18, 1 << 30));
        format!("block,size\n{}", rows.collect::<String>())
    };
    let opt = "pagewise replay --sizes -p opt in.toml";
    says(opt, requests(4096), 1, "opt holds the whole trace")?;
    says(opt, requests(256), 1, "opt holds the whole trace")?;
    says(
        "yes 1 | pagewise replay -p opt",
        "",
        1,
        "opt holds the whole",
    )?;
    for policy in ["lru", "clock", "arc", "amsqm"] {
        let script = format!("pagewise replay --sizes -c 67108864 -p {policy} in.toml");
        says(&script, requests(256), 1, "smaller --cache-pages")?;
        says(&script, "1\n", 0, "")?;
    }
    Ok(())
}

fn workloads() -> Result<()> {
    let bench = "pagewise bench -p ncc -w in.toml";
    let list = |count: u32| {
        (0..count)
            .map(|n| n.to_string())
            .collect::<Vec<_>>()
            .join(",")
    };
    let (huge, nest) = ("x".repeat(1 << 20), format!("{{{}a=", "a.".repeat(69)));
    let (two, many) = ("params = { a = 1, b = 1 }", list(1000));
    for (options, more, cause) in [
        ("", "seeds = 4000000000".into(), "'seeds' must be at most"),
        (
            "",
            format!("x = {}1{}", nest.repeat(70), "}".repeat(70)),
            "32 deep",
        ),
        ("", format!("{huge} = 1"), "line 4: unknown field"),
        (
            "",
            format!("params.a = [{}]", list(100_000)),
            "10000 points",
        ),
        (
            &format!("--param a={many} --param b={many}"),
            two.into(),
            "10000 points",
        ),
        (
            &format!("--param a={many} --seeds 1000"),
            two.into(),
            "256 MiB",
        ),
        (
            "",
            format!("setup = '{huge}'\nparams.a = [{many}]"),
            "256 MiB",
        ),
        (
            "",
            format!("params.a = '{huge}'\nset.b = '{}'", "${a}".repeat(9999)),
            "1 MiB",
        ),
    ] {
        says(
            &format!("{bench} {options}"),
            format!("{WORKLOAD}{more}"),
            2,
            cause,
        )?;
    }
    says(
        &format!("ln -sf /dev/zero in.toml; {bench}"),
        "",
        2,
        "larger than 8 MiB",
    )
}

fn settings() -> Result<()> {
    let apply = "pagewise apply in.toml";
    let lines = (0..100_000).map(|n| format!("c{n} = 'all'\n"));
    let cgroups = format!("version = 1\n[cgroups]\n{}", lines.collect::<String>());
    says(apply, &cgroups, 0, "skipped 99980 more")?;
    says(
        apply,
        cgroups + "'/c7' = []",
        2,
        "in.toml:100003: this cgroup has a line",
    )?;
    let huge = format!("version = 1\n{} = 1", "x".repeat(1 << 20));
    says(apply, huge, 2, "belongs under a [POLICY] heading")?;
    let dense = format!("version = 1\nx = [{}]", "{a.a.a.a.a=1},".repeat(500_000));
    says(apply, dense, 2, "more than 250000 items")?;
    says("pagewise apply /dev/zero", "", 2, "larger than 8 MiB")
}

/// As with `2>&1 | head`, once `head` has gone.
fn unread() -> Result<()> {
    let closed = "exec 3> >(:); wait $!; pagewise >&3 2>&3";
    for (words, code) in [
        ("bench -p ncc -w in.toml --list", 141),
        ("bench -p ncc -w none.toml", 2),
        ("vm --dry-run -- true", 141),
        ("replay none", 1),
    ] {
        says(&format!("{closed} {words}"), WORKLOAD, code, "")?;
    }
    let script = format!(
        "{closed} bench -p ncc -w in.toml --variant on --seeds 1 --out .
        echo status $? >&2; grep -q '\"status\":\"ok\"' ncc/results.json"
    );
    // QEMU needs more address space than the limit leaves.
    let script = format!("ulimit -Sv hard; {script}");
    says(
        &script,
        format!("{WORKLOAD}machine.memory = '128M'"),
        0,
        "status 141",
    )
}
