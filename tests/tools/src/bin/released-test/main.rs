// SPDX-License-Identifier: GPL-2.0

//! What a release offered is still offered, and what it stored still opens.
//!
//! `released-test --print NAME` prints today's version of the list `NAME.txt`.

mod offered;
mod stored;

use anyhow::{ensure, Context, Result};
use pagewise_kit as kit;
use std::{
    collections::BTreeSet,
    env,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

/// Lines that each name one thing on which a program may rely.
type Facts = BTreeSet<String>;
type List = (&'static str, fn() -> Result<Facts>);

const LISTS: &[List] = &[
    ("commands", offered::commands),
    ("targets", offered::targets),
    ("files", offered::files),
    ("tracepoints", offered::tracepoints),
    ("reports", offered::reports),
];

fn sample(name: &str) -> PathBuf {
    Path::new("tests/released/v1").join(name)
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

fn pagewise(words: &str) -> Command {
    let mut command = Command::new("pagewise");
    command.args(words.split_whitespace());
    command
}

fn today(name: &str) -> Result<Facts> {
    let list = LISTS.iter().find(|list| list.0 == name);
    list.with_context(|| format!("no list is called {name}"))?.1()
}

fn none_lost(released: &Facts, today: &Facts) -> Result<()> {
    ensure!(!released.is_empty(), "the release's list is empty");
    let lost: Vec<_> = released.difference(today).collect();
    ensure!(lost.is_empty(), "released, but gone: {lost:#?}");
    Ok(())
}

fn kept(name: &str) -> Result<()> {
    let released = kit::read(sample(&format!("{name}.txt")))?;
    none_lost(&released.lines().map(String::from).collect(), &today(name)?)
}

fn main() -> Result<ExitCode> {
    let words: Vec<_> = env::args().skip(1).collect();
    if words.len() == 2 && words[0] == "--print" {
        today(&words[1])?.iter().for_each(|fact| println!("{fact}"));
        return Ok(ExitCode::SUCCESS);
    }
    Ok(kit::run(&[
        ("host/commands", || kept("commands")),
        ("host/make-targets", || kept("targets")),
        ("host/suite", stored::suite),
        ("host/trace", stored::trace),
        ("host/workload", stored::workload),
        ("host/results", stored::results),
        ("guest/files", || kept("files")),
        ("guest/tracepoints", || kept("tracepoints")),
        ("guest/reports", || kept("reports")),
        ("guest/settings", stored::settings),
    ]))
}
