// SPDX-License-Identifier: GPL-2.0

//! What the caller may do, as types. Only `sys` makes them, where the kernel's contract says so.
//!
//! A function that takes none of them works in any context, with interrupts off too, unless it
//! says that it sleeps. Making or dropping a table, a worker or a registration does.
//!
//! The types do not see a lock that is taken later: a closure under [`Rcu::read`], or in a walk of
//! page tables, can capture an outer context. As elsewhere in the kernel's Rust, it is the debug
//! kernel's `DEBUG_ATOMIC_SLEEP` that catches this.

use super::raw;
use core::{marker::PhantomData, ops::Deref};

/// A context belongs to its thread.
type Local = PhantomData<*mut ()>;

/// Inside an RCU read-side section. Nothing may sleep, and interrupts may be off.
pub(crate) struct Rcu(Local);

/// May sleep, but may be inside reclaim or a fault. So it must not wait for memory, for a worker,
/// or for the lock of an address space.
pub(crate) struct MaySleep(Local);

/// Outside faults and reclaim, with no lock of the kernel's held: a worker, a write to sysfs, or
/// the way back to user space.
pub(crate) struct Unlocked(MaySleep);

impl Rcu {
    /// # Safety
    ///
    /// The caller must be in a read-side section for as long as the result lives.
    pub(super) unsafe fn assume() -> Self {
        Self(PhantomData)
    }

    /// Runs `section`, which must not sleep, in a read-side section.
    #[inline]
    pub(crate) fn read<R>(section: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: The function has no preconditions.
        unsafe { raw::pw_rcu_read_lock() };
        let result = section(&Self(PhantomData));
        // SAFETY: This ends the section above, and the borrow of its witness has ended.
        unsafe { raw::pw_rcu_read_unlock() };
        result
    }
}

impl MaySleep {
    /// # Safety
    ///
    /// The caller must be allowed to sleep.
    pub(super) unsafe fn assume() -> Self {
        Self(PhantomData)
    }

    /// Lets other tasks run during long work.
    pub(crate) fn pause(&self) {
        // SAFETY: The caller may sleep, as `self` shows.
        unsafe { raw::pw_cond_resched() };
    }
}

impl Unlocked {
    /// # Safety
    ///
    /// The caller must be in such a context.
    pub(super) unsafe fn assume() -> Self {
        Self(MaySleep(PhantomData))
    }

    /// Waits for the RCU read-side sections that have begun.
    pub(crate) fn wait_for_readers(&self) {
        // SAFETY: The caller may sleep, as `self` shows.
        unsafe { kernel::bindings::synchronize_rcu() }
    }
}

impl Deref for Unlocked {
    type Target = MaySleep;

    fn deref(&self) -> &MaySleep {
        &self.0
    }
}
