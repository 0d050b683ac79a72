// SPDX-License-Identifier: GPL-2.0

//! Plain system calls.

use anyhow::{ensure, Result};
use std::io::Error;

/// Turns a system call's result into an error.
pub fn check(what: &str, result: i64) -> Result<()> {
    ensure!(result >= 0, "{what}: {}", Error::last_os_error());
    Ok(())
}

/// Runs `body` in a forked child, and returns its wait status.
pub fn in_child(body: impl FnOnce() -> bool) -> Result<i32> {
    let mut status = 0;
    // SAFETY: The child takes no lock that another thread may hold, and leaves by `_exit`.
    unsafe {
        let pid = libc::fork();
        check("fork", pid.into())?;
        if pid == 0 {
            libc::_exit((!body()).into());
        }
        check("waitpid", libc::waitpid(pid, &mut status, 0).into())?;
    }
    Ok(status)
}
