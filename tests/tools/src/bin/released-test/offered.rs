// SPDX-License-Identifier: GPL-2.0

//! Lists today's interfaces, by asking for them as a user would.

use crate::{output, pagewise, Facts};
use anyhow::Result;
use pagewise_kit::{self as kit, Cgroup, SYSFS};
use serde_json::Value;
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

/// Each subcommand, flag and word that a flag takes.
pub fn commands() -> Result<Facts> {
    let mut facts = Facts::new();
    let help = output(&mut pagewise("--help"))?;
    let list = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let list = list.take_while(|line| !line.is_empty());
    for name in list.filter_map(|line| line.split_whitespace().next()) {
        facts.insert(name.into());
        if name == "help" {
            continue;
        }
        let help = output(pagewise(name).arg("-h"))?;
        let mut subject = name.to_owned();
        for line in help.lines() {
            let flags = line.split_whitespace().take_while(|w| w.starts_with('-'));
            for flag in flags {
                subject = format!("{name} {}", flag.trim_end_matches([',', '.']));
                facts.insert(subject.clone());
            }
            if let Some((_, rest)) = line.split_once("[possible values: ") {
                let words = rest.split(']').next().unwrap_or_default().split(", ");
                facts.extend(words.map(|word| format!("{subject} {word}")));
            }
        }
    }
    Ok(facts)
}

pub fn targets() -> Result<Facts> {
    let help = output(Command::new("make").args(["-s", "help"]))?;
    let names = help.lines().filter_map(|l| l.split_whitespace().nth(1));
    Ok(names.map(String::from).collect())
}

fn entries(folder: impl AsRef<Path>) -> Result<Vec<(String, PathBuf)>> {
    let named = |entry: fs::DirEntry| (entry.file_name().to_string_lossy().into(), entry.path());
    fs::read_dir(folder)?.map(|e| Ok(named(e?))).collect()
}

/// Each file in sysfs or a cgroup, with its permissions.
pub fn files() -> Result<Facts> {
    let (mut facts, mut left) = (Facts::new(), entries(SYSFS)?);
    let _group = Cgroup::new("child")?;
    for folder in ["/sys/fs/cgroup", "/sys/fs/cgroup/child"] {
        let files = entries(folder)?.into_iter();
        left.extend(files.filter(|(name, _)| name.contains("pagewise")));
    }
    while let Some((_, path)) = left.pop() {
        if path.is_dir() {
            left.extend(entries(path)?);
        } else {
            let mode = path.metadata()?.mode() & 0o777;
            facts.insert(format!("{} {mode:o}", path.display()));
        }
    }
    Ok(facts)
}

/// Each event's fields, and the format in which it is printed.
pub fn tracepoints() -> Result<Facts> {
    // This mounts tracefs.
    kit::trace("pagewise_", || Ok(()))?;
    let mut facts = Facts::new();
    let events = entries("/sys/kernel/tracing/events/pagewise")?;
    for (event, path) in events.iter().filter(|(_, path)| path.is_dir()) {
        for line in kit::read(path.join("format"))?.lines().map(str::trim) {
            let field = line
                .strip_prefix("field:")
                .and_then(|l| l.split(';').next());
            let field = field.filter(|field| !field.contains("common_"));
            facts.extend(field.map(|field| format!("{event} has {field}")));
            let format = line.strip_prefix("print fmt: \"").unwrap_or_default();
            let words = format.split('"').next().unwrap_or_default().split(' ');
            let keys = words.filter_map(|word| Some(word.split_once('=')?.0));
            facts.extend(keys.map(|key| format!("{event} prints {key}")));
        }
    }
    Ok(facts)
}

/// The path to each value, with `[]` for any item of a list.
pub fn keys(path: &str, value: &Value) -> Facts {
    let below: Vec<_> = match value {
        Value::Object(map) => map.iter().map(|(k, v)| (format!(".{k}"), v)).collect(),
        Value::Array(items) => items.iter().map(|v| ("[]".into(), v)).collect(),
        _ => Vec::new(),
    };
    let below = below
        .iter()
        .flat_map(|(k, v)| keys(&format!("{path}{k}"), v));
    below.chain([path.to_owned()]).collect()
}

/// The keys of the JSON reports, and the metrics with their labels.
pub fn reports() -> Result<Facts> {
    let mut facts = Facts::new();
    for words in ["status", "get", "doctor", "cgroup", "top -n 1 -d 0.1"] {
        let report = serde_json::from_str(&output(pagewise(words).arg("--json"))?)?;
        let name = words.split(' ').next().unwrap_or_default();
        facts.extend(keys(&format!("{name} --json "), &report));
    }
    for line in output(&mut pagewise("metrics"))?.lines() {
        if !line.starts_with('#') {
            let series = line.rsplit_once(' ').map(|(series, _)| series);
            facts.extend(series.map(|series| format!("metrics {series}")));
        }
    }
    let leaves = facts.iter().filter(|fact| {
        let child = |step: &str| format!("{fact}{step}");
        let has = |start: String| facts.iter().any(|other| other.starts_with(&start));
        !has(child(".")) && !has(child("["))
    });
    Ok(leaves.cloned().collect())
}
