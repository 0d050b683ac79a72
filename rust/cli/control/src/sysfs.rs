// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/mm/pagewise`.

use crate::{cgroups::Cgroups, error::Error, needs::RULES, value::Value};
use anyhow::{Context, Result};
use std::{
    collections::BTreeMap,
    fs,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub(crate) const PATH: &str = "/sys/kernel/mm/pagewise";

pub(crate) struct Sysfs {
    path: PathBuf,
    pub(crate) cgroups: Cgroups,
}

/// A policy's files at one moment.
#[derive(Clone, Default)]
pub(crate) struct Policy {
    pub(crate) name: String,
    /// The files that root can write, `enabled` among them.
    pub(crate) tunables: BTreeMap<String, Value>,
    /// The read-only files beside them.
    pub(crate) facts: BTreeMap<String, Value>,
    pub(crate) stats: BTreeMap<String, Value>,
}

impl Policy {
    pub(crate) fn enabled(&self) -> bool {
        self.tunables.get("enabled") == Some(&Value::Number(1))
    }

    /// What the policy says in its `reason`, `note` or `fault` file, if anything.
    pub(crate) fn says(&self, file: &str) -> Option<String> {
        let text = self.facts.get(file)?.to_string();
        (!["", "none"].contains(&text.as_str())).then_some(text)
    }

    pub(crate) fn tunable(&self, name: &str) -> Result<&Value, Error> {
        let what = format!("{} tunable", self.name);
        let known = self.tunables.keys().map(String::as_str);
        self.tunables
            .get(name)
            .ok_or_else(|| Error::unknown(&what, name, known))
    }
}

/// The files in a directory that this user can read and that `root_writes`, or not.
fn values(dir: &Path, root_writes: impl Fn(bool) -> bool) -> BTreeMap<String, Value> {
    let read = |entry: fs::DirEntry| {
        root_writes(entry.metadata().ok()?.mode() & 0o200 != 0).then_some(())?;
        let value = Value::parse(&String::from_utf8_lossy(&fs::read(entry.path()).ok()?));
        Some((entry.file_name().into_string().ok()?, value))
    };
    fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(read)
        .collect()
}

impl Sysfs {
    pub(crate) fn new(root: &Path) -> Self {
        Self {
            path: root.join(&PATH[1..]),
            cgroups: Cgroups::new(root),
        }
    }

    pub(crate) fn loaded(&self) -> bool {
        self.path.is_dir()
    }

    fn names(&self) -> Result<Vec<String>> {
        anyhow::ensure!(self.loaded(), Error::NotLoaded);
        let entries = fs::read_dir(&self.path).with_context(|| format!("cannot read {PATH}"))?;
        let policies = entries
            .flatten()
            .filter(|entry| entry.path().join("enabled").exists());
        let mut names: Vec<_> = policies
            .flat_map(|entry| entry.file_name().into_string())
            .collect();
        names.sort();
        Ok(names)
    }

    /// The policies that a cgroup can choose, which it can before the module is loaded.
    pub(crate) fn choosable(&self) -> Vec<String> {
        let mut names = self.names().unwrap_or_default();
        names.extend(RULES.map(|(name, _)| name.to_string()));
        names.sort();
        names.dedup();
        names
    }

    pub(crate) fn policy(&self, name: &str) -> Result<Policy> {
        let names = self.names()?;
        if !names.iter().any(|known| known == name) {
            return Err(Error::unknown("policy", name, names.iter().map(String::as_str)).into());
        }
        let dir = self.path.join(name);
        Ok(Policy {
            name: name.into(),
            tunables: values(&dir, |writable| writable),
            facts: values(&dir, |writable| !writable),
            stats: values(&dir.join("stats"), |_| true),
        })
    }

    /// The named policies, or all of them if none is named.
    pub(crate) fn policies(&self, names: &[String]) -> Result<Vec<Policy>> {
        let names = if names.is_empty() {
            &self.names()?
        } else {
            names
        };
        names.iter().map(|name| self.policy(name)).collect()
    }

    pub(crate) fn write(&self, policy: &str, tunable: &str, value: &str) -> io::Result<()> {
        let path = self.path.join(policy).join(tunable);
        let mut file = fs::File::options().write(true).truncate(true).open(path)?;
        file.write_all(format!("{value}\n").as_bytes())
    }
}
