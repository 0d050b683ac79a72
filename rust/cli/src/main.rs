// SPDX-License-Identifier: GPL-2.0

//! The pagewise command.

mod vm;

use clap::{Parser, Subcommand};
use std::{io, process::ExitCode};

/// The status of a process that SIGPIPE ended.
const EXIT_BROKEN_PIPE: u8 = 141;

/// Controls, tries out and measures the Pagewise memory policies
#[derive(Parser)]
#[command(name = "pagewise", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant)]
enum Command {
    /// Run a command in a QEMU guest with the module loaded
    Vm(vm::Args),
}

fn main() -> ExitCode {
    match Cli::parse().command {
        Command::Vm(args) => finish(vm::run(args), pagewise_vm::EXIT_CANNOT_START),
    }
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
    eprintln!("pagewise: {error:#}");
    failure.into()
}
