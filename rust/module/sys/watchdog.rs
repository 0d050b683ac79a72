// SPDX-License-Identifier: GPL-2.0

//! The kernel's watchdog, which rejects a policy that misbehaves.

use super::hooks;
use core::ptr::NonNull;
use kernel::{ffi, prelude::*, sync::Arc};

/// A policy, as the kernel knows it.
#[derive(Clone, Copy)]
pub(crate) struct PolicyId(hooks::pagewise_policy);

impl PolicyId {
    #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
    pub(crate) const AMSQM: Self = Self(hooks::PAGEWISE_AMSQM);
    pub(crate) const DULO: Self = Self(hooks::PAGEWISE_DULO);
    pub(crate) const NCC: Self = Self(hooks::PAGEWISE_NCC);
    pub(crate) const SRM: Self = Self(hooks::PAGEWISE_SRM);
    pub(crate) const TOKEN: Self = Self(hooks::PAGEWISE_TOKEN);

    /// Why the policy was rejected, if it has not been pardoned since.
    pub(crate) fn rejection(self) -> Option<&'static CStr> {
        // SAFETY: The function has no preconditions.
        let why = unsafe { hooks::pagewise_rejection(self.0) };
        // SAFETY: A reason is a string constant of the kernel's.
        (!why.is_null()).then(|| unsafe { CStr::from_char_ptr(why) })
    }

    /// Forgets a rejection. The policy should be off, or it may be rejected again at once.
    pub(crate) fn pardon(self) {
        // SAFETY: The function has no preconditions that bear on memory safety.
        unsafe { hooks::pagewise_pardon(self.0) }
    }
}

/// The owner of a policy's hooks.
pub(crate) trait Stop: Send + Sync + 'static {
    /// Switches the policy off if it is still rejected. Runs in a worker and may sleep.
    fn stop_if_rejected(&self);
}

/// Has a [`Stop`] called after each rejection. Dropping it waits for a call in progress.
///
/// # Invariants
///
/// `raw` is a registered listener whose data is the `T` that `_owner` keeps alive.
pub(crate) struct Listener<T: Stop> {
    raw: NonNull<hooks::pagewise_listener>,
    _owner: Arc<T>,
}

// SAFETY: A listener can be removed from any thread, and `T` is `Send` and `Sync`.
unsafe impl<T: Stop> Send for Listener<T> {}
// SAFETY: A shared reference offers no operation.
unsafe impl<T: Stop> Sync for Listener<T> {}

impl<T: Stop> Listener<T> {
    pub(crate) fn new(policy: PolicyId, owner: Arc<T>) -> Result<Self> {
        let data = core::ptr::from_ref::<T>(&owner).cast_mut().cast();
        // SAFETY: `data` is what `stop` expects, and `drop` unregisters before `owner` goes.
        let raw = unsafe { hooks::pagewise_listen(policy.0, Some(Self::stop), data) };
        Ok(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            _owner: owner,
        })
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn stop(data: *mut ffi::c_void) {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.stop_if_rejected();
    }
}

impl<T: Stop> Drop for Listener<T> {
    fn drop(&mut self) {
        // SAFETY: The listener is registered, and is not used again.
        unsafe { hooks::pagewise_unlisten(self.raw.as_ptr()) }
    }
}
