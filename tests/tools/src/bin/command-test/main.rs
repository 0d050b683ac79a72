// SPDX-License-Identifier: GPL-2.0

//! Tests of the commands that control the policies. The `live` and `record` ones
//! run in a guest. The `mock` ones read a folder of plain files, and the
//! `limits` ones give every command input that is too much for it.

mod install;
mod limits;
mod live;
mod mock;
mod record;

use anyhow::{ensure, Result};
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    pagewise_kit::run(
        &[
            live::TESTS,
            record::TESTS,
            mock::TESTS,
            limits::TESTS,
            install::TESTS,
        ]
        .concat(),
    )
}

fn pagewise(words: &str) -> Command {
    let mut command = Command::new("pagewise");
    command.args(words.split(' '));
    command
}

/// The output of a command that must succeed.
fn stdout(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

fn json(command: &mut Command) -> Result<serde_json::Value> {
    Ok(serde_json::from_str(&stdout(command.arg("--json"))?)?)
}

fn fails(command: &mut Command, code: i32, message: &str) -> Result<()> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr).contains(message);
    ensure!(
        output.status.code() == Some(code) && said,
        "{command:?}: {output:?}"
    );
    Ok(())
}
