// SPDX-License-Identifier: GPL-2.0

//! Per-CPU event counters.

use super::hooks;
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

    /// The per-CPU pointer, for the kernel to count through.
    pub(super) fn as_raw(&self) -> *mut isize {
        self.slot
    }

    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        // SAFETY: `slot` is a per-CPU variable, by the type's invariant.
        unsafe { hooks::pagewise_counter_add(self.slot, amount as isize) }
    }

    #[inline]
    pub(crate) fn inc(&self) {
        self.add(1);
    }

    /// The sum over all CPUs.
    pub(crate) fn get(&self) -> u64 {
        // SAFETY: `slot` is a per-CPU variable, by the type's invariant.
        unsafe { hooks::pagewise_counter_sum(self.slot) as u64 }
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
