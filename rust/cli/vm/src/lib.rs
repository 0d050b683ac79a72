// SPDX-License-Identifier: GPL-2.0

//! Runs a command in a QEMU guest.
//!
//! Fill in a [`Config`] and pass it to [`run`] or [`capture`]. Any number of
//! threads may do so at once. Everything a run needs on the host is an unnamed
//! file, and QEMU dies with the thread that started it, so even `SIGKILL`
//! leaves nothing behind. Only `--gdb` needs a folder with a name.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod boot_log;
mod channels;
mod choices;
mod config;
mod cpio;
mod disk;
mod distance;
mod gdb;
mod guest;
mod host;
mod kernel;
mod kvm;
mod monitor;
mod outcome;
mod paths;
mod process;
mod qemu;
mod session;
mod size;
mod topology;

pub use boot_log::BootLog;
pub use choices::{Accel, Filesystem, Flavour, Thp};
pub use config::{Config, GuestFile};
pub use distance::Distance;
pub use guest::shell_word;
pub use host::Layout;
pub use kernel::Kernel;
pub use kvm::kvm_works;
pub use outcome::{Ending, Outcome, EXIT_CANNOT_START};
pub use paths::Paths;
pub use session::{capture, dry_run, run};
pub use size::Size;
