// SPDX-License-Identifier: GPL-2.0

//! Runs a command in a QEMU guest.
//!
//! Fill in a [`Config`] and pass it to [`run`] or [`capture`]. Any number of
//! threads may do so at once. Everything a run needs on the host is an unnamed
//! file, and QEMU dies with the thread that started it, so even `SIGKILL`
//! leaves nothing behind.

mod config;
mod cpio;
mod disk;
mod guest;
mod host;
mod kvm;
mod outcome;
mod qemu;
mod session;
mod size;
mod topology;

pub use config::{Accel, Config, Filesystem, Flavour, GuestFile, Thp};
pub use host::Layout;
pub use kvm::kvm_works;
pub use outcome::{Ending, Outcome, EXIT_CANNOT_START};
pub use session::{capture, dry_run, run};
pub use size::Size;
pub use topology::Distance;
