// SPDX-License-Identifier: GPL-2.0

//! The pagewise command.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod manual;
mod vm;

use clap::{CommandFactory, Parser, Subcommand};
use pagewise_text::{explain, note};
use std::{io, path::PathBuf, process::ExitCode};

/// The status of a process that SIGPIPE ended.
const EXIT_BROKEN_PIPE: u8 = 141;

const EXIT_STATUS: &str = "Exit status: 0 success, 1 failure, 2 a wrong option, name, value or \
    settings file, 3 the module is not loaded, 4 not root. 'pagewise vm' has its own.";

/// Controls, tries out and measures the Pagewise memory policies
#[derive(Parser)]
#[command(name = "pagewise", version, after_long_help = EXIT_STATUS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant)]
enum Command {
    #[command(flatten)]
    Control(pagewise_control::Command),
    /// Run a command in a QEMU guest with the module loaded
    Vm(vm::Args),
    /// Record a workload's page-cache accesses as a trace for replay
    Record(pagewise_control::record::Args),
    /// Run a trace through LRU, CLOCK, the policies and the optimum
    Replay(pagewise_replay::Args),
    /// Print the completions for a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Print the manual page, in roff
    Man {
        /// Write it to this folder instead, with a page for each command
        #[arg(long, value_name = "DIR")]
        output: Option<PathBuf>,
    },
    /// Compare a policy off and on, on its workloads or on your own command
    Bench(pagewise_bench::Args),
    /// Run one real job for each policy, with it off and on, and print a table
    Demo(pagewise_bench::demo::Args),
}

fn main() -> ExitCode {
    match Cli::parse().command {
        Command::Control(command) => finish_control(pagewise_control::run(command)),
        Command::Record(args) => finish_control(pagewise_control::record::run(args)),
        Command::Vm(args) => finish(vm::run(args), pagewise_vm::EXIT_CANNOT_START),
        Command::Replay(args) => finish(pagewise_replay::run(args), 1),
        Command::Completions { shell } => finish(manual::completions(Cli::command(), shell), 1),
        Command::Man { output } => finish(manual::pages(Cli::command(), output), 1),
        Command::Bench(args) => finish(pagewise_bench::run(args), 2),
        Command::Demo(args) => finish(pagewise_bench::demo::run(args), 2),
    }
}

fn finish_control(result: anyhow::Result<impl std::process::Termination>) -> ExitCode {
    let failure = result.as_ref().err().map_or(1, pagewise_control::exit_code);
    finish(result, failure)
}

/// Turns a subcommand's result into an exit code, which is `failure` for an error.
fn finish(result: anyhow::Result<impl std::process::Termination>, failure: u8) -> ExitCode {
    let error = match result {
        Ok(value) => return value.report(),
        Err(error) => error,
    };
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    {
        return EXIT_BROKEN_PIPE.into();
    }
    note!("pagewise: {}", explain(&error));
    failure.into()
}
