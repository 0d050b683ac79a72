// SPDX-License-Identifier: GPL-2.0

//! Opens the files that the release wrote or read.

use crate::{none_lost, offered::keys, output, pagewise, sample, Facts};
use anyhow::{ensure, Result};
use pagewise_kit as kit;
use serde_json::Value;
use std::{fs, process::Command};
use tempfile::TempDir;

fn stored_json(name: &str) -> Result<Value> {
    Ok(serde_json::from_str(&kit::read(sample(name))?)?)
}

/// A folder with samples at these places.
fn checkout(files: &[(&str, &str)]) -> Result<TempDir> {
    let folder = TempDir::new()?;
    for (name, place) in files {
        let path = folder.path().join(place);
        fs::create_dir_all(path.with_file_name(""))?;
        fs::copy(sample(name), path)?;
    }
    Ok(folder)
}

pub fn settings() -> Result<()> {
    let assignments = |text: &str| {
        let mut table = "";
        let mut facts = Facts::new();
        for line in text.lines() {
            if line.starts_with('[') {
                table = line;
            } else if line.contains(" = ") {
                facts.insert(format!("{table} {line}"));
            }
        }
        facts
    };
    let (path, now) = (sample("settings.toml"), || {
        output(&mut pagewise("settings"))
    });
    let released = assignments(&kit::read(&path)?);
    ensure!(
        !released.is_subset(&assignments(&now()?)),
        "it is in force already"
    );
    output(pagewise("apply").arg(path))?;
    none_lost(&released, &assignments(&now()?))
}

pub fn suite() -> Result<()> {
    let folder = checkout(&[("suite.toml", "tests/old/suite.toml")])?;
    let list = output(
        Command::new("pagewise-test")
            .arg("--list")
            .current_dir(&folder),
    )?;
    let names: Facts = list.lines().map(String::from).collect();
    ensure!(names.iter().eq(["old/guest", "old/host"]), "{list}");
    Ok(())
}

pub fn trace() -> Result<()> {
    let mut replay = pagewise("replay --policy lru,opt --cache-pages 16,64 --json");
    let today: Value = serde_json::from_str(&output(replay.arg(sample("recorded.trace")))?)?;
    let released = stored_json("replay.json")?;
    none_lost(&keys("", &released), &keys("", &today))?;
    for index in 0..4 {
        for count in ["requests", "misses"] {
            let [old, new] = [&released, &today].map(|report| &report["results"][index][count]);
            ensure!(old.is_u64() && old == new, "{count}: {old} became {new}");
        }
    }
    Ok(())
}

/// Saved cells are found by their recipes' digests, so other digests would lose them.
pub fn workload() -> Result<()> {
    let out = TempDir::new()?;
    let mut bench = pagewise("bench --policy ncc --json --fresh --workload");
    bench
        .arg(sample("workload.toml"))
        .arg("--out")
        .arg(out.path());
    let today: Value = serde_json::from_str(&output(&mut bench)?)?;
    let released = stored_json("results.json")?;
    let recipes = |results: &Value| {
        let cells = results["workloads"][0]["cells"]
            .as_array()
            .into_iter()
            .flatten();
        cells.map(|cell| cell["recipe"].to_string()).collect()
    };
    none_lost(&recipes(&released), &recipes(&today))?;
    // Which counters there are follows the kernel's configuration.
    let mut wanted = keys("", &released);
    wanted.retain(|key| !key.contains(".metrics.") || key.ends_with(".metrics.time"));
    none_lost(&wanted, &keys("", &today))
}

pub fn results() -> Result<()> {
    let folder = checkout(&[
        ("results.json", "Documentation/results/ncc.json"),
        ("workload.toml", "tests/ncc/workloads/workload.toml"),
    ])?;
    output(pagewise("bench --page").env("PAGEWISE_BUILD", folder.path()))?;
    let page = kit::read(folder.path().join("Documentation/results/ncc.rst"))?;
    for text in ["A file is read twice", "Bytes read", "4096"] {
        ensure!(page.contains(text), "{text} is not in:\n{page}");
    }
    Ok(())
}
