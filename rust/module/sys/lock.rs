// SPDX-License-Identifier: GPL-2.0

//! A spinlock that disables interrupts, for state that hooks reach with interrupts off.

use super::raw;
use kernel::sync::lock::{Backend, Lock};
use kernel::{bindings, ffi};

/// Like [`kernel::sync::SpinLock`], with `spin_lock_irqsave()`. Drop guards in reverse order.
pub(crate) type IrqLock<T> = Lock<T, IrqBackend>;

/// The pin-initialiser of an [`IrqLock`], with a lockdep class of its own.
macro_rules! new_irq_lock {
    ($inner:expr, $name:literal) => {
        $crate::sys::lock::IrqLock::new($inner, kernel::c_str!($name), kernel::static_lock_class!())
    };
}

pub(crate) struct IrqBackend;

// SAFETY: The kernel's `spinlock_t` gives mutual exclusion, and `relock` is the default one.
unsafe impl Backend for IrqBackend {
    type State = bindings::spinlock_t;
    /// The interrupt flags to restore.
    type GuardState = usize;

    unsafe fn init(
        ptr: *mut Self::State,
        name: *const ffi::c_char,
        key: *mut bindings::lock_class_key,
    ) {
        // SAFETY: The caller promises that `ptr` is writable and that `name` and `key` are static.
        unsafe { bindings::__spin_lock_init(ptr, name, key) }
    }

    #[inline]
    unsafe fn lock(ptr: *mut Self::State) -> usize {
        // SAFETY: The caller promises that `ptr` is an initialised lock.
        unsafe { raw::pw_spin_lock_irqsave(ptr) }
    }

    #[inline]
    unsafe fn unlock(ptr: *mut Self::State, flags: &usize) {
        // SAFETY: The caller promises that it holds the lock, and `flags` came from taking it.
        unsafe { raw::pw_spin_unlock_irqrestore(ptr, *flags) }
    }
}
