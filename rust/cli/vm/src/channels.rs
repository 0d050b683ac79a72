// SPDX-License-Identifier: GPL-2.0

//! What passes between a guest and the host.

use crate::{host::Scratch, Config};
use std::io::{self, IsTerminal};

/// How the command's input and output travel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// As they appear, over virtio ports.
    Batch { stdin: bool },
    /// Over a virtio console joined to our terminal.
    Terminal { rows: u16, columns: u16 },
    /// Output only, after the command ends.
    Exact,
}

impl Mode {
    pub(crate) fn of(config: &Config) -> Self {
        if config.exact {
            Self::Exact
        } else if !io::stdin().is_terminal() {
            Self::Batch { stdin: true }
        } else if config.tty || config.command.is_empty() {
            let mut size = libc::winsize {
                ws_row: 24,
                ws_col: 80,
                ws_xpixel: 0,
                ws_ypixel: 0,
            };
            // SAFETY: this request writes one `winsize`, or nothing if it fails.
            unsafe { libc::ioctl(libc::STDIN_FILENO, libc::TIOCGWINSZ, &mut size) };
            Self::Terminal {
                rows: size.ws_row,
                columns: size.ws_col,
            }
        } else {
            // Reading the terminal would stop a background job and steal typing.
            Self::Batch { stdin: false }
        }
    }
}

/// What a run reads and writes on the host, apart from its drives.
pub(crate) struct Files {
    pub(crate) initramfs: Scratch,
    pub(crate) console: Scratch,
    /// Init's first and last words.
    pub(crate) report: Scratch,
    pub(crate) stdout: Scratch,
    pub(crate) stderr: Scratch,
    pub(crate) qemu_log: Scratch,
}
