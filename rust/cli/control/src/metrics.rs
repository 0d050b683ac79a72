// SPDX-License-Identifier: GPL-2.0

//! Prometheus's text format.

use crate::{
    abi,
    sysfs::{Policy, Sysfs},
    value::{printable, Value},
};
use anyhow::{Context, Result};
use std::{fs::Permissions, io::Write, os::unix::fs::PermissionsExt, path::Path};

/// Prometheus wants base units: a file's suffix, the metric's, and the factor.
const UNITS: [(&str, &str, f64); 6] = [
    ("_ns", "_seconds", 1e-9),
    ("_us", "_seconds", 1e-6),
    ("_ms", "_seconds", 1e-3),
    ("_kb", "_bytes", 1024.0),
    ("_kib", "_bytes", 1024.0),
    ("_mib", "_bytes", 1048576.0),
];

fn label(name: &str, value: &str) -> String {
    format!(
        "{name}=\"{}\"",
        printable(value).replace('\\', "\\\\").replace('"', "\\\"")
    )
}

/// A metric and its samples, each a list of labels and a value.
fn family(name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>) -> String {
    if samples.is_empty() {
        return String::new();
    }
    let mut text = format!(
        "# HELP {name} {}\n# TYPE {name} {kind}\n",
        help.replace('\\', "\\\\")
    );
    for (labels, value) in samples {
        let labels = if labels.is_empty() {
            labels
        } else {
            format!("{{{labels}}}")
        };
        text += &format!("{name}{labels} {value}\n");
    }
    text
}

/// Untyped, like node_exporter's vmstat: sysfs does not say which only grow.
fn statistic(policy: &str, file: &str, value: &Value) -> String {
    let path = format!("{policy}/stats/{file}");
    let mut help = abi::describe(&path).unwrap_or(path);
    let mut name =
        format!("pagewise_{policy}_{file}").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let mut factor = 1.0;
    if let Some((suffix, unit, scale)) = UNITS.iter().find(|(suffix, ..)| name.ends_with(suffix)) {
        name.replace_range(name.len() - suffix.len().., unit);
        help += &format!(" Converted to {}.", &unit[1..]);
        factor = *scale;
    }
    let samples = match value {
        Value::Number(number) => vec![(String::new(), *number as f64 * factor)],
        Value::List(numbers) => {
            let sample =
                |(index, n): (usize, &u64)| (label("key", &index.to_string()), *n as f64 * factor);
            numbers.iter().enumerate().map(sample).collect()
        }
        Value::Table(rows) => rows
            .iter()
            .map(|(key, n)| (label("key", key), *n as f64 * factor))
            .collect(),
        Value::Text(text) => {
            name += "_info";
            let mut lines: Vec<_> = text
                .lines()
                .map(|line| (label("text", line), 1.0))
                .collect();
            lines.sort_by(|a, b| a.0.cmp(&b.0));
            lines.dedup();
            lines
        }
    };
    family(&name, "untyped", &help, samples)
}

/// Without the module this is `pagewise_loaded 0`, so that a fleet can alert on it.
pub(crate) fn render(sysfs: &Sysfs) -> Result<String> {
    let loaded = sysfs.loaded();
    let policies = if loaded {
        sysfs.policies(&[])?
    } else {
        Vec::new()
    };
    let switch = |policy: &Policy| (label("policy", &policy.name), policy.enabled().into());
    let faulted = |p: &Policy| (label("policy", &p.name), p.says("fault").is_some().into());
    let fault = |p: &Policy| {
        let labels = [label("policy", &p.name), label("reason", &p.says("fault")?)];
        Some((labels.join(","), 1.0))
    };
    let mut tunables = Vec::new();
    for policy in &policies {
        for (name, value) in policy
            .tunables
            .iter()
            .filter(|(name, _)| *name != "enabled")
        {
            let labels = format!(
                "{},{}",
                label("policy", &policy.name),
                label("tunable", name)
            );
            tunables.extend(value.number().map(|number| (labels, number as f64)));
        }
    }
    let mut text = [
        (
            "pagewise_loaded",
            "Whether the module is loaded.",
            vec![(String::new(), loaded.into())],
        ),
        (
            "pagewise_enabled",
            "Whether the policy is on.",
            policies.iter().map(switch).collect(),
        ),
        (
            "pagewise_faulted",
            "Whether the watchdog has switched the policy off.",
            policies.iter().map(faulted).collect(),
        ),
        (
            "pagewise_fault_info",
            "Why the watchdog switched the policy off.",
            policies.iter().filter_map(fault).collect(),
        ),
        ("pagewise_tunable", "The value of a tunable.", tunables),
    ]
    .map(|(name, help, samples)| family(name, "gauge", help, samples))
    .concat();
    for policy in &policies {
        text.extend(
            policy
                .stats
                .iter()
                .map(|(file, value)| statistic(&policy.name, file, value)),
        );
    }
    Ok(text)
}

/// Replaces a file in one step, so that a scrape never sees half of it.
pub(crate) fn save(sysfs: &Sysfs, path: &Path) -> Result<()> {
    let text = render(sysfs)?;
    let write = || -> Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        file.write_all(text.as_bytes())?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        Ok(file.persist(path).map(drop).map_err(|error| error.error)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(file: &str, text: &str) -> Vec<String> {
        statistic("p", file, &Value::parse(text))
            .lines()
            .skip(2)
            .map(Into::into)
            .collect()
    }

    #[test]
    fn units_become_base_units() {
        assert_eq!(samples("held_ms", "1500"), ["pagewise_p_held_seconds 1.5"]);
        assert_eq!(
            samples("size_kib", "N0=2"),
            ["pagewise_p_size_bytes{key=\"N0\"} 2048"]
        );
    }

    #[test]
    fn a_process_name_stays_inside_its_label() {
        assert_eq!(
            samples("who", "a\"} \\\x1b"),
            [r#"pagewise_p_who_info{text="a\"} \\\\u{1b}"} 1"#]
        );
    }
}
