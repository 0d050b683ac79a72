// SPDX-License-Identifier: GPL-2.0

//! Periodic background work.

use super::hooks;
use core::ptr::NonNull;
use kernel::{ffi, prelude::*, sync::Arc};

/// Work to repeat.
pub(crate) trait Tick: Send + Sync + 'static {
    /// Does the work and returns the milliseconds until the next run.
    ///
    /// Runs in a worker and may sleep. It can be late under memory pressure, so reclaim must
    /// never wait for it.
    fn tick(&self) -> u32;
}

/// Runs a [`Tick`] at once and then periodically. Dropping it waits for a run in progress.
///
/// # Invariants
///
/// `raw` is a running ticker whose data is the `T` that `_work` keeps alive.
pub(crate) struct Ticker<T: Tick> {
    raw: NonNull<hooks::pagewise_ticker>,
    _work: Arc<T>,
}

// SAFETY: A ticker can be stopped from any thread, and `T` is `Send` and `Sync`.
unsafe impl<T: Tick> Send for Ticker<T> {}
// SAFETY: A shared reference allows nothing.
unsafe impl<T: Tick> Sync for Ticker<T> {}

impl<T: Tick> Ticker<T> {
    pub(crate) fn start(work: Arc<T>) -> Result<Self> {
        let data = core::ptr::from_ref::<T>(&work).cast_mut().cast();
        // SAFETY: `data` is what `run` expects, and `drop` stops the ticker before `work` goes.
        let raw = unsafe { hooks::pagewise_ticker_start(Some(Self::run), data) };
        Ok(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            _work: work,
        })
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn run(data: *mut ffi::c_void) -> u32 {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.tick()
    }
}

impl<T: Tick> Drop for Ticker<T> {
    fn drop(&mut self) {
        // SAFETY: The ticker is running, and is not used again.
        unsafe { hooks::pagewise_ticker_stop(self.raw.as_ptr()) }
    }
}

/// Lets other tasks run during a long [`Tick`]. No spinlock may be held.
pub(crate) fn yield_now() {
    // SAFETY: The function has no preconditions that bear on memory safety.
    unsafe { hooks::pagewise_cond_resched() }
}
