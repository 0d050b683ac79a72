// SPDX-License-Identifier: GPL-2.0

//! `pagewise vm`.

use anyhow::Result;
use pagewise_text::{note, tell};
use pagewise_vm::{Config, Ending, Kernel, Layout};
use std::{
    io::{self, Write},
    process::ExitCode,
};

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Exit status: the command's own, or 120 panic, 121 oops, 122 kernel warning, \
                  123 no status, 124 time limit, 125 could not start."
)]
pub struct Args {
    /// Print the QEMU command instead of running it
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    config: Config,
}

pub fn run(Args { dry_run, config }: Args) -> Result<ExitCode> {
    if dry_run {
        writeln!(io::stdout(), "{}", pagewise_vm::dry_run(&config)?)?;
        return Ok(ExitCode::SUCCESS);
    }
    if config.paths.image.is_some() && !config.no_module {
        let kernel = Kernel::find(&config, &Layout::find()?)?;
        if kernel.policies()?.is_none() {
            let image = kernel.image.display();
            note!("pagewise: booting without the module: no pagewise.ko is beside {image}");
        }
    }
    let outcome = pagewise_vm::run(&config)?;
    let failed = !matches!(outcome.ending, Ending::Exited(_));
    if failed && !config.console {
        tell(format_args!("{}", outcome.console));
    }
    if failed || config.console || !config.plugin.is_empty() {
        tell(format_args!("{}", outcome.qemu_log));
    }
    if failed {
        note!("pagewise: {}", outcome.ending);
    }
    Ok(outcome.ending.code().into())
}
