// SPDX-License-Identifier: GPL-2.0

//! What `make run` shows.

use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::{fs, path::Path, process::Command};
use tempfile::TempDir;

const POLICIES: [&str; 5] = ["ncc", "token", "dulo", "amsqm", "srm"];

/// The share of the way from off to the limit that the policy has gone.
fn progress(out: &Path, policy: &str) -> Result<f64> {
    let results: Value = serde_json::from_slice(&fs::read(out.join(policy).join("results.json"))?)?;
    let workload = &results["workloads"][0];
    let metric = workload["show"][0].as_str().context("no figure")?;
    let figure = |cell: usize| workload["cells"][cell]["runs"][0]["metrics"][metric].as_f64();
    let (Some(off), Some(on), Some(limit)) = (figure(0), figure(1), figure(2)) else {
        anyhow::bail!("{policy} lacks a figure");
    };
    ensure!(
        off > 1.1 * limit,
        "{policy} has nothing to cure: {off} against {limit}"
    );
    Ok((off - on) / (off - limit))
}

/// Every figure is by counted instructions, so none depends on how busy the host is.
pub fn every_policy_helps() -> Result<()> {
    let out = TempDir::new()?;
    let output = Command::new("pagewise")
        .args(["demo", "--nodes", "4", "--out"])
        .arg(out.path())
        .output()?;
    ensure!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout)?;
    let lines: Vec<_> = text.lines().collect();
    for (line, policy) in lines[lines.len() - 5..].iter().zip(POLICIES) {
        ensure!(line.starts_with(policy), "the table is not last:\n{text}");
        ensure!(progress(out.path(), policy)? > 0.25, "{line}");
    }
    ensure!(text.contains("on 4 nodes"), "{text}");
    let page = fs::read_to_string(out.path().join("index.html"))?;
    ensure!(page.matches("<svg").count() == 5);

    let steps = lines.windows(2).filter(|pair| pair[0].starts_with("  # "));
    let steps: Vec<_> = steps.map(|pair| pair[1]).collect();
    ensure!(!steps.is_empty(), "no next step in\n{text}");
    for step in steps {
        // The options are read from the left, so those before --help are checked.
        let options = step.split(" -- ").next().unwrap_or(step);
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!("{options} --help")]);
        let output = shell.env_clear().current_dir("/").output()?;
        ensure!(output.status.success(), "{step}: {output:?}");
    }
    Ok(())
}
