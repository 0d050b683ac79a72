// SPDX-License-Identifier: GPL-2.0

//! Policies that only seem to be switched on, for `make inert`.
//!
//! The `enabled` file of each policy that [`VARIABLE`] names is replaced by an ordinary one. The
//! test finds it as it expects, and the kernel never hears of it.

use crate::SYSFS;
use anyhow::Result;
use std::{
    cell::Cell,
    env, fs,
    path::{Path, PathBuf},
};

/// Holds the policies' names, with commas between them.
const VARIABLE: &str = "PAGEWISE_INERT";

thread_local! {
    static CONSULTED: Cell<bool> = const { Cell::new(false) };
}

fn stand_in(policy: &str) -> PathBuf {
    env::temp_dir().join(format!("inert-{policy}"))
}

/// The file to use in place of `path`.
pub(crate) fn redirect(path: &Path) -> Result<PathBuf> {
    let Ok(inside) = path.strip_prefix(SYSFS) else {
        return Ok(path.into());
    };
    let names = env::var(VARIABLE).unwrap_or_default();
    let mut names = names.split_terminator(',');
    let Some(policy) = names.find(|name| inside.starts_with(name)) else {
        return Ok(path.into());
    };
    CONSULTED.set(true);
    if !inside.ends_with("enabled") {
        return Ok(path.into());
    }
    let file = stand_in(policy);
    if !file.exists() {
        fs::write(&file, "0\n")?;
    }
    Ok(file)
}

/// Switches them all off, as unloading the module does.
pub(crate) fn reset() {
    for policy in env::var(VARIABLE).unwrap_or_default().split_terminator(',') {
        let _ = fs::remove_file(stand_in(policy));
    }
}

pub(crate) fn begin_wait() {
    CONSULTED.set(false);
}

/// Shortens a wait, since most are in vain. One that has just read an inert policy's files surely is.
pub(crate) fn patience(seconds: u64) -> u64 {
    match (env::var_os(VARIABLE), CONSULTED.take()) {
        (None, _) => seconds,
        (Some(_), false) => seconds.min(10),
        (Some(_), true) => seconds.min(1),
    }
}
