// SPDX-License-Identifier: GPL-2.0

//! The manual pages and shell completions, made from the options themselves.

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    // The generator panics on a failed write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "pagewise", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn pages(command: Command, folder: Option<PathBuf>) -> Result<()> {
    let command = command.disable_help_subcommand(true);
    let Some(folder) = folder else {
        return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?);
    };
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(command, &folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}
