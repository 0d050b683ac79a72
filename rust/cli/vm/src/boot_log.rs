// SPDX-License-Identifier: GPL-2.0

//! A record of the boots that stopped without a word and were tried again.

use anyhow::{Context, Result};
use std::{
    env,
    fs::{self, File},
    io::Write,
    path::PathBuf,
};

const HEADING: &str = "A guest stopped before init, and was booted again:";

/// A file to which any number of processes append.
pub struct BootLog(pub PathBuf);

impl BootLog {
    /// The environment variable that names the file.
    pub const VARIABLE: &str = "PAGEWISE_BOOT_LOG";

    pub(crate) fn from_environment() -> Option<Self> {
        let path = env::var_os(Self::VARIABLE).filter(|path| !path.is_empty());
        path.map(|path| Self(path.into()))
    }

    /// Keeps QEMU's command line, and what it and the kernel said.
    pub(crate) fn add(&self, command: &str, said: &str) -> Result<()> {
        let lines = command.lines().chain(said.lines());
        let body: String = lines.flat_map(|line| ["    ", line, "\n"]).collect();
        let file = File::options().append(true).create(true).open(&self.0);
        file.and_then(|mut file| file.write_all(format!("{HEADING}\n{body}").as_bytes()))
            .with_context(|| format!("cannot write {}", self.0.display()))
    }

    /// The number of boots in it, and its text.
    pub fn read(&self) -> (usize, String) {
        let text = fs::read_to_string(&self.0).unwrap_or_default();
        (text.lines().filter(|line| *line == HEADING).count(), text)
    }
}
