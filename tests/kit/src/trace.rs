// SPDX-License-Identifier: GPL-2.0

//! What the policies' tracepoints report.

use crate::{read, write};
use anyhow::{ensure, Context, Result};
use nix::mount::{mount, MsFlags};
use std::{collections::BTreeMap, fs, path::Path};

const TRACEFS: &str = "/sys/kernel/tracing";

/// One firing of a tracepoint: its name, and the `key=value` words that it printed.
#[derive(Debug)]
pub struct Event {
    pub name: String,
    fields: BTreeMap<String, String>,
}

impl Event {
    fn parse(line: &str) -> Option<Self> {
        let (name, text) = line[line.find(" pagewise_")?..].trim().split_once(": ")?;
        let pairs = text.split(' ').filter_map(|word| word.split_once('='));
        Some(Self {
            name: name.into(),
            fields: pairs.map(|(k, v)| (k.into(), v.into())).collect(),
        })
    }

    /// A field's text, which is empty if there is no such field.
    pub fn get(&self, key: &str) -> &str {
        self.fields.get(key).map_or("", String::as_str)
    }
}

/// Runs `work` with the events whose names start with `prefix`, such as `pagewise_ncc`, and
/// returns those that fired. Each CPU has room for about 50,000.
pub fn trace(prefix: &str, work: impl FnOnce() -> Result<()>) -> Result<Vec<Event>> {
    let root = Path::new(TRACEFS);
    if !root.join("events").exists() {
        let tracefs = Some("tracefs");
        mount(tracefs, root, tracefs, MsFlags::empty(), None::<&str>)?;
    }
    let system = root.join("events/pagewise");
    write(root.join("buffer_size_kb"), 2048)?;
    fs::write(root.join("trace"), "")?;
    let mut found = false;
    for event in fs::read_dir(&system)
        .context("the kernel has no pagewise events")?
        .flatten()
    {
        if event.file_name().to_string_lossy().starts_with(prefix) {
            write(event.path().join("enable"), 1)?;
            found = true;
        }
    }
    ensure!(found, "no event's name starts with {prefix}");
    let result = work();
    write(system.join("enable"), 0)?;
    let text = read(root.join("trace"))?;
    write(root.join("buffer_size_kb"), 4)?;
    result.map(|()| text.lines().filter_map(Event::parse).collect())
}
