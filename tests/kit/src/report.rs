// SPDX-License-Identifier: GPL-2.0

//! The `ok` and `not ok` lines that the harness counts.

use anyhow::{anyhow, Error, Result};
use std::{env, fmt, panic, process::ExitCode};

/// A test's name and body.
pub type Test = (&'static str, fn() -> Result<()>);

#[derive(Debug)]
struct Skipped(String);

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Skipped {}

/// Skips a test: `return Err(skip("needs two nodes"))`.
pub fn skip(why: impl Into<String>) -> Error {
    Skipped(why.into()).into()
}

/// Runs one test and prints its line. Returns false if it failed or panicked.
pub fn check(name: &str, body: impl FnOnce() -> Result<()>) -> bool {
    let result = panic::catch_unwind(panic::AssertUnwindSafe(body));
    let Err(error) = result.unwrap_or_else(|_| Err(anyhow!("panicked; see standard error"))) else {
        println!("ok {name}");
        return true;
    };
    if let Some(why) = error.downcast_ref::<Skipped>() {
        println!("ok {name} # SKIP {why}");
        return true;
    }
    println!("not ok {name}");
    format!("{error:#}")
        .lines()
        .for_each(|line| println!("# {line}"));
    false
}

/// Runs the tests whose names start with one of the program's arguments, or all of them if it has
/// none. `-PREFIX` leaves tests out. An argument that matches nothing is a failure.
pub fn run(tests: &[Test]) -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments = arguments.iter().map(String::as_str);
    let unwanted = Vec::from_iter(arguments.clone().filter_map(|word| word.strip_prefix('-')));
    let wanted = Vec::from_iter(arguments.filter(|word| !word.starts_with('-')));
    let mut passed = true;
    for prefix in wanted.iter().chain(&unwanted) {
        if !tests.iter().any(|(name, _)| name.starts_with(prefix)) {
            passed &= check(prefix, || Err(anyhow!("no test's name starts like this")));
        }
    }
    for (name, body) in tests {
        let among = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
        if (wanted.is_empty() || among(&wanted)) && !among(&unwanted) {
            passed &= check(name, body);
        }
    }
    u8::from(!passed).into()
}
