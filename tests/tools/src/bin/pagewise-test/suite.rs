// SPDX-License-Identifier: GPL-2.0

//! The `tests/NAME/suite.toml` files.

use crate::{inert::Inert, tally::Format};
use anyhow::{ensure, Context, Result};
use pagewise_text::Toml;
use pagewise_vm::Config;
use serde::{de::IgnoredAny, Deserialize};
use std::{collections::HashSet, fs, path::Path};

const VERSION: i64 = 1;
const GUEST_DEFAULTS: &str = "--kernel debug --timeout 600";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    #[serde(default)]
    guest: Vec<Entry>,
    #[serde(default)]
    host: Vec<Entry>,
    inert: Option<Inert>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    command: Vec<String>,
    options: Option<String>,
    #[serde(default)]
    report: Format,
}

pub enum Place {
    Guest(Box<Config>),
    Host(Vec<String>),
}

/// One command, named `SUITE/ENTRY`.
pub struct Job {
    pub name: String,
    pub place: Place,
    pub format: Format,
    /// How to judge it while its policy does nothing, if it is a policy's guest.
    pub inert: Option<Inert>,
}

/// The names of the suites under `tests`, in order.
pub fn names(tests: &Path) -> Result<Vec<String>> {
    let entries = fs::read_dir(tests).context("run this at the top of the checkout")?;
    let suites = entries
        .flatten()
        .filter(|entry| entry.path().join("suite.toml").exists());
    let mut names: Vec<_> = suites
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect();
    names.sort();
    Ok(names)
}

pub fn load(tests: &Path, suite: &str) -> Result<Vec<Job>> {
    let path = tests.join(suite).join("suite.toml");
    let text = Toml::read(&path).map_err(Into::into);
    text.and_then(|text| parse(suite, text))
        .with_context(|| path.display().to_string())
}

fn parse(suite: &str, text: impl AsRef<[u8]>) -> Result<Vec<Job>> {
    let file: File = Toml::parse(text.as_ref(), VERSION)?.deserialize()?;
    let guests = file.guest.into_iter().map(|entry| (entry, true));
    let hosts = file.host.into_iter().map(|entry| (entry, false));
    let (mut jobs, mut names) = (Vec::new(), HashSet::new());
    for (entry, in_guest) in guests.chain(hosts) {
        let name = format!("{suite}/{}", entry.name);
        ensure!(names.insert(name.clone()), "{name} is declared twice");
        ensure!(!entry.command.is_empty(), "{name} has an empty command");
        let place = if in_guest {
            let options = format!("{GUEST_DEFAULTS} {} --", entry.options.unwrap_or_default());
            let words = options
                .split_whitespace()
                .chain(entry.command.iter().map(String::as_str));
            Place::Guest(
                Config::from_options(words)
                    .with_context(|| name.clone())?
                    .into(),
            )
        } else {
            ensure!(
                entry.options.is_none(),
                "{name} runs on the host, so it takes no options"
            );
            Place::Host(entry.command)
        };
        jobs.push(Job {
            name,
            place,
            format: entry.report,
            inert: file.inert.clone().filter(|_| in_guest),
        });
    }
    ensure!(!jobs.is_empty(), "no [[guest]] or [[host]] is declared");
    Ok(jobs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use pagewise_vm::Flavour;

    const GUEST: &str = "[[guest]]\nname = 'a'\ncommand = ['true']\n";

    #[test]
    fn options_override_the_defaults() {
        let jobs = parse(
            "s",
            format!("version = 1\n{GUEST}options = '--kernel release'"),
        )
        .unwrap();
        let Place::Guest(config) = &jobs[0].place else {
            panic!("not a guest")
        };
        assert_eq!(
            (config.kernel, config.timeout),
            (Flavour::Release, Some(600))
        );
    }

    #[test]
    fn mistakes_are_named() {
        for (text, cause) in [
            ("version = 1".into(), "no [[guest]]"),
            (format!("version = 2\n{GUEST}"), "version 2"),
            (format!("version = 1\n{GUEST}{GUEST}"), "twice"),
            (format!("version = 1\n{GUEST}option = ''"), "line 5"),
            (
                format!("version = 1\n{GUEST}options = '--nodes 0'"),
                "--nodes",
            ),
        ] {
            let error = format!("{:#}", parse("s", &text).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
    }
}
