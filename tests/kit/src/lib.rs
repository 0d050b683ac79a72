// SPDX-License-Identifier: GPL-2.0

//! What tests and workload programs share: reporting, the policies' files, cgroups,
//! CPU pinning, the kernel's own counters, and memory and files with known contents.
//!
//! ```no_run
//! use pagewise_kit::{self as kit, Policy};
//!
//! fn switches_on() -> anyhow::Result<()> {
//!     let ncc = Policy::new("ncc");
//!     ncc.enable()?;
//!     anyhow::ensure!(ncc.get("enabled")? == "1");
//!     ncc.disable()
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     kit::run(&[("switches_on", switches_on)])
//! }
//! ```

mod cgroup;
mod container;
pub mod data;
mod frames;
pub mod heap;
mod inert;
mod mapping;
mod policy;
mod report;
mod settings;
mod system;
mod trace;
mod zram;

pub use cgroup::Cgroup;
pub use container::Container;
pub use frames::Frames;
pub use mapping::{nodes_of, Mapping, PAGE, PAGES_PER_MIB, READ_WRITE};
pub use policy::{insmod, load_module, rmmod, unload_module, Policy, SYSFS};
pub use report::{check, run, skip, Test};
pub use settings::Settings;
pub use system::*;
pub use trace::{trace, Event};
pub use zram::Zram;
