// SPDX-License-Identifier: GPL-2.0

//! The binding layer: the kernel's concepts as safe types, and all the module's `unsafe`.
//!
//! [`hooks`] has a trait for each group of call sites. The rest is what their methods are given,
//! and what they can do with it.

#[macro_use]
pub(crate) mod counter;
#[macro_use]
pub(crate) mod lock;

pub(crate) mod context;
pub(crate) mod domain;
pub(crate) mod file;
pub(crate) mod folio;
#[cfg(CONFIG_PAGEWISE_SRM)]
pub(crate) mod free;
pub(crate) mod heap;
pub(crate) mod hooks;
pub(crate) mod lru;
pub(crate) mod machine;
pub(crate) mod migrate;
pub(crate) mod mm;
pub(crate) mod percpu;
pub(crate) mod policy;
#[cfg(CONFIG_PAGEWISE_NCC)]
pub(crate) mod replica;
pub(crate) mod shrinker;
pub(crate) mod sparse;
pub(crate) mod sysfs;
pub(crate) mod task;
pub(crate) mod work;
pub(crate) mod zone;

/// What `helpers.c` defines, and what the headers in `include/linux/pagewise` declare.
#[allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_upper_case_globals,
    unreachable_pub
)]
mod raw {
    use kernel::{bindings::*, ffi};

    include!("raw_generated.rs");
}

/// Declares safe methods that each pass `self.raw()` to a function that needs nothing but a valid
/// object, in any context. The type's invariant must be that `raw()` is one.
macro_rules! getters {
    ($($(#[$doc:meta])* $name:ident -> $type:ty = $function:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub(crate) fn $name(&self) -> $type {
            // SAFETY: The object is valid, by the type's invariant.
            (unsafe { super::raw::$function(self.raw().cast()) }) as $type
        }
    )*};
}
use getters;
