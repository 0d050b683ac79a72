// SPDX-License-Identifier: GPL-2.0

//! The module, and a policy's directory in sysfs.

use crate::{read, write, Settings};
use anyhow::{Context, Result};
use nix::errno::Errno;
use std::{
    collections::BTreeMap,
    env,
    ffi::CString,
    fmt::Display,
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

pub const SYSFS: &str = "/sys/kernel/mm/pagewise";

#[derive(Clone, Debug)]
pub struct Policy(PathBuf);

impl Policy {
    pub fn new(name: &str) -> Self {
        Self(Path::new(SYSFS).join(name))
    }

    /// Every policy that the loaded module has.
    pub fn all() -> Result<Vec<Self>> {
        let entries = fs::read_dir(SYSFS).context("the module is not loaded")?;
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.retain(|path| path.join("enabled").exists());
        paths.sort();
        Ok(paths.into_iter().map(Self).collect())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn enable(&self) -> Result<()> {
        self.set("enabled", 1)
    }

    pub fn disable(&self) -> Result<()> {
        self.set("enabled", 0)
    }

    pub fn set(&self, tunable: &str, value: impl Display) -> Result<()> {
        write(self.0.join(tunable), value)
    }

    /// Sets a tunable until the result is dropped.
    pub fn hold(&self, tunable: &str, value: impl Display) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.set(self.0.join(tunable), value)?;
        Ok(settings)
    }

    pub fn get(&self, file: &str) -> Result<String> {
        read(self.0.join(file))
    }

    /// One number under `stats/`.
    pub fn stat(&self, name: &str) -> Result<u64> {
        let text = self.get(&format!("stats/{name}"))?;
        text.parse()
            .with_context(|| format!("stats/{name} holds {text:?}, not a number"))
    }

    /// Every file under `stats/` that holds one number.
    pub fn stats(&self) -> Result<BTreeMap<String, u64>> {
        let names = fs::read_dir(self.0.join("stats"))?.flatten();
        let names = names.filter_map(|entry| entry.file_name().into_string().ok());
        Ok(names
            .filter_map(|name| self.stat(&name).ok().map(|value| (name, value)))
            .collect())
    }
}

/// Loads the module that the guest was booted with.
pub fn load_module() -> Result<()> {
    let path = env::var("PAGEWISE_MODULE").context("not in a guest of pagewise vm")?;
    insmod(Path::new(&path), "")
}

pub fn unload_module() -> Result<()> {
    crate::inert::reset();
    rmmod("pagewise")
}

pub fn insmod(path: &Path, parameters: &str) -> Result<()> {
    let file = File::open(path).with_context(|| format!("opening {}", path.display()))?;
    let parameters = CString::new(parameters)?;
    // SAFETY: the descriptor is open, and the parameters are a C string.
    let result = unsafe {
        libc::syscall(
            libc::SYS_finit_module,
            file.as_raw_fd(),
            parameters.as_ptr(),
            0,
        )
    };
    Errno::result(result)
        .map(drop)
        .with_context(|| format!("loading {}", path.display()))
}

pub fn rmmod(name: &str) -> Result<()> {
    let text = CString::new(name)?;
    // SAFETY: the name is a C string.
    let result = unsafe { libc::syscall(libc::SYS_delete_module, text.as_ptr(), 0) };
    Errno::result(result)
        .map(drop)
        .with_context(|| format!("unloading {name}"))
}
