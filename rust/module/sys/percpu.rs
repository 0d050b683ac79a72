// SPDX-License-Identifier: GPL-2.0

//! A value for each CPU, which only that CPU changes. Reaching it takes no atomic operation.

use super::{heap::try_each, machine, raw};
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{compiler_fence, AtomicBool};
use kernel::{bindings, prelude::*};

/// Declares functions that each read a field of x86's `pcpu_hot`, and elsewhere call a helper.
/// They are on the way to every coloured page, where a call costs more than the work.
macro_rules! hot {
    ($($name:ident -> $type:ty = $field:ident in $register:literal or $helper:ident;)*) => {$(
        #[inline(always)]
        pub(super) fn $name() -> $type {
            let value;
            #[cfg(CONFIG_X86_64_SMP)]
            // SAFETY: This reads a per-CPU field of that type, with one instruction.
            unsafe {
                core::arch::asm!(
                    concat!("mov ", $register, ", gs:[rip + {} + {}]"),
                    out(reg) value, sym bindings::pcpu_hot, const raw::$field,
                    options(nostack, preserves_flags, readonly),
                );
            }
            #[cfg(not(CONFIG_X86_64_SMP))]
            // SAFETY: The function has no preconditions.
            unsafe { value = raw::$helper() };
            value
        }
    )*};
}

hot! {
    cpu -> u32 = PW_HOT_CPU in "{:e}" or pw_cpu;
    task -> *mut bindings::task_struct = PW_HOT_TASK in "{}" or pw_current;
}

/// # Invariants
///
/// `value` is borrowed only by whoever has set `busy`. Only the slot's CPU sets that.
#[repr(align(64))]
struct Slot<T> {
    busy: AtomicBool,
    value: UnsafeCell<T>,
}

impl<T> Slot<T> {
    /// Sets `busy`, unless it is set already. The caller has pinned itself to the slot's CPU.
    #[inline(always)]
    fn claim(&self) -> bool {
        // There spinlocks sleep, so pinning has to leave preemption on.
        if cfg!(CONFIG_PREEMPT_RT) {
            return !self.busy.swap(true, Acquire);
        }
        if self.busy.load(Acquire) {
            return false;
        }
        // Only interrupts can have run since the test, and they have finished with the value.
        self.busy.store(true, Relaxed);
        compiler_fence(SeqCst);
        true
    }
}

pub(crate) struct PerCpu<T>(KVVec<Slot<T>>);

// SAFETY: Each value is lent to one thread at a time, by `Slot`'s invariant.
unsafe impl<T: Send> Sync for PerCpu<T> {}

impl<T> PerCpu<T> {
    /// `make` is given each CPU's number. May sleep.
    pub(crate) fn new(make: impl Fn(usize) -> T) -> Result<Self> {
        let slot = |cpu| {
            Ok(Slot {
                busy: AtomicBool::new(false),
                value: UnsafeCell::new(make(cpu)),
            })
        };
        try_each(machine::cpus(), slot).map(Self)
    }

    /// Lends this CPU's value to `work`, which stays on the CPU and must not sleep. Returns `None`
    /// at once if the caller has interrupted another user of the value.
    #[inline(always)]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        let cpu = match cfg!(CONFIG_PREEMPT_COUNT) {
            // SAFETY: The function has no preconditions.
            true => unsafe { raw::pw_get_cpu() },
            // Nothing preempts such a kernel.
            false => cpu(),
        };
        let result = match self.0.get(cpu as usize) {
            Some(slot) if slot.claim() => {
                // SAFETY: The slot is this CPU's, and this call has set `busy`.
                let result = work(unsafe { &mut *slot.value.get() });
                slot.busy.store(false, Release);
                result
            }
            _ => None,
        };
        if cfg!(CONFIG_PREEMPT_COUNT) {
            // SAFETY: This undoes the call above.
            unsafe { raw::pw_put_cpu() };
        }
        result
    }
}
