// SPDX-License-Identifier: GPL-2.0

//! Per-CPU event counters.

use super::{machine, raw};
use kernel::str::CStr;

/// A number that any context can change without sharing a cache line.
///
/// # Invariants
///
/// `slot` is the address of a variable in the module's per-CPU section. It is an offset, which
/// only the kernel's per-CPU accessors may follow.
pub(crate) struct Counter {
    name: &'static CStr,
    slot: *mut isize,
}

// SAFETY: Each CPU writes only its own copy, with an operation that interrupts cannot split.
unsafe impl Sync for Counter {}

impl Counter {
    /// For [`counters!`].
    ///
    /// # Safety
    ///
    /// `slot` must be the address of a static in `.data..percpu` that nothing else uses.
    pub(crate) const unsafe fn new(name: &'static CStr, slot: *mut isize) -> Self {
        Self { name, slot }
    }

    pub(crate) fn name(&self) -> &'static CStr {
        self.name
    }

    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        // SAFETY: `slot` is a per-CPU variable, by the type's invariant.
        unsafe { raw::pw_counter_add(self.slot, amount as isize) }
    }

    #[inline]
    pub(crate) fn inc(&self) {
        self.add(1);
    }

    /// The sum over all CPUs.
    pub(crate) fn get(&self) -> u64 {
        // SAFETY: `slot` is a per-CPU variable, by the type's invariant, and the CPU is in range.
        let of = |cpu| unsafe { raw::pw_counter_of(self.slot, cpu as u32) } as u64;
        (0..machine::cpus()).map(of).fold(0, u64::wrapping_add)
    }
}

/// Declares a module of counters, one name each, and `ALL`, the list of them.
///
/// ```ignore
/// counters!(stats { hits, misses });
/// stats::hits.inc();
/// ```
macro_rules! counters {
    ($module:ident { $($(#[$doc:meta])* $name:ident),* $(,)? }) => {
        #[allow(non_upper_case_globals, unsafe_code)]
        pub(crate) mod $module {
            use $crate::sys::counter::Counter;
            $(
                $(#[$doc])*
                pub(crate) static $name: Counter = {
                    #[link_section = ".data..percpu"]
                    static mut SLOT: isize = 0;
                    let name = kernel::c_str!(stringify!($name));
                    // SAFETY: `SLOT` is in the per-CPU section, and visible only here.
                    unsafe { Counter::new(name, core::ptr::addr_of_mut!(SLOT)) }
                };
            )*
            pub(crate) const ALL: &[&Counter] = &[$(&$name),*];
        }
    };
}
