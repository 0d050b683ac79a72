// SPDX-License-Identifier: GPL-2.0

//! The binding layer: safe interfaces over the kernel's hooks, and all the module's `unsafe`.

#[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
pub(crate) mod amsqm;
#[macro_use]
pub(crate) mod counter;
pub(crate) mod dulo;
#[macro_use]
pub(crate) mod lock;
pub(crate) mod ncc;
pub(crate) mod node;
pub(crate) mod reclaim;
pub(crate) mod srm;
pub(crate) mod sysfs;
pub(crate) mod ticker;
pub(crate) mod token;
pub(crate) mod watchdog;

/// What `include/linux/pagewise/*.h` declares.
#[allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_upper_case_globals,
    unreachable_pub
)]
mod hooks {
    use kernel::{bindings::*, ffi};

    include!("hooks_generated.rs");
}
