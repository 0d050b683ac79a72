// SPDX-License-Identifier: GPL-2.0

//! Finding kernels and programs on the host, and unnamed files for a run.

use crate::Flavour;
use anyhow::{ensure, Context, Result};
use std::{
    env,
    fs::File,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
};

const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Where the kernels and the guest programs are.
#[derive(Clone, Debug)]
pub struct Layout {
    /// Holds `bin/` and a folder for each flavour: `build/` in a checkout.
    pub root: PathBuf,
    pub bin: PathBuf,
}

impl Layout {
    /// `$PAGEWISE_BUILD`, or else the folder above the running program's.
    pub fn find() -> Result<Self> {
        let root = match env::var_os("PAGEWISE_BUILD") {
            Some(root) => Path::new(&root)
                .canonicalize()
                .context("cannot use PAGEWISE_BUILD")?,
            None => {
                let program = env::current_exe().context("cannot find this program's folder")?;
                program.ancestors().nth(2).unwrap_or(Path::new("/")).into()
            }
        };
        Ok(Self {
            bin: root.join("bin"),
            root,
        })
    }

    /// A file of one flavour's build, such as `bzImage`.
    pub fn built(&self, flavour: Flavour, name: &str) -> Result<PathBuf> {
        let path = self.root.join(flavour.name()).join(name);
        ensure!(
            path.is_file(),
            "{} is missing; run 'make {}'",
            path.display(),
            flavour.name()
        );
        Ok(path)
    }

    /// The folders searched for programs: ours, `$PATH`, then the system's.
    pub(crate) fn search_path(&self) -> Vec<PathBuf> {
        let user = env::var_os("PATH").unwrap_or_default();
        let mut folders = vec![self.bin.clone()];
        for folder in env::split_paths(&user).chain(env::split_paths(SYSTEM_PATH)) {
            if folder.is_absolute() && !folders.contains(&folder) {
                folders.push(folder);
            }
        }
        folders
    }

    /// Looks for a program beside this one, then on `$PATH`.
    pub fn which(&self, name: impl AsRef<Path>) -> Option<PathBuf> {
        self.search_path()
            .iter()
            .map(|folder| folder.join(&name))
            .find(|path| {
                path.metadata()
                    .is_ok_and(|m| m.is_file() && m.permissions().mode() & 0o111 != 0)
            })
    }

    /// A program that a run cannot do without.
    pub(crate) fn tool(&self, name: &str, package: &str) -> Result<PathBuf> {
        self.which(name)
            .with_context(|| format!("{name} is not on PATH; install {package}"))
    }
}

/// Runs a host tool to its end, and returns its output.
pub(crate) fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let name = Path::new(command.get_program()).display().to_string();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {name}"))?;
    ensure!(
        output.status.success(),
        "{name} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(output.stdout)
}

/// A file with no name, which vanishes however this process ends.
pub(crate) struct Scratch(pub(crate) File);

impl Scratch {
    pub(crate) fn new() -> Result<Self> {
        tempfile::tempfile()
            .map(Self)
            .with_context(|| format!("cannot create a file in {}", env::temp_dir().display()))
    }

    /// A path by which other processes can open it.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}
