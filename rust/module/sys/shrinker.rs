// SPDX-License-Identifier: GPL-2.0

//! Giving bookkeeping back when memory is short.

use super::policy::client;
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{bindings, prelude::*, sync::Arc, types::ForeignOwnable};

/// Both methods run inside reclaim.
pub(crate) trait Shrink: Send + Sync + 'static {
    const NAME: &'static CStr;
    /// How much it costs to rebuild a page, where 1 is as for a page of a file.
    const COST: i32;

    /// How many pages [`Self::release_pages`] could free.
    fn spare_pages(&self) -> usize;
    /// Frees about that many pages, and returns how many.
    fn release_pages(&self, pages: usize) -> usize;
}

/// Keeps reclaim calling a `T`. Dropping it waits for the calls in progress.
///
/// # Invariants
///
/// The shrinker is registered, and its data came from [`Arc::into_foreign`].
pub(crate) struct Shrinker<T: Shrink>(NonNull<bindings::shrinker>, PhantomData<Arc<T>>);

// SAFETY: Any thread can free a shrinker, and `T` is `Send` and `Sync`.
unsafe impl<T: Shrink> Send for Shrinker<T> {}

/// `SHRINK_STOP`
const STOP: usize = usize::MAX;

impl<T: Shrink> Shrinker<T> {
    pub(crate) fn new(data: Arc<T>) -> Result<Self> {
        // SAFETY: The format has one string, and the name is terminated.
        let raw =
            unsafe { bindings::shrinker_alloc(0, c"%s".as_ptr().cast(), T::NAME.as_char_ptr()) };
        let shrinker = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours until it is registered, with what its callbacks expect.
        unsafe {
            (*raw).count_objects = Some(Self::count);
            (*raw).scan_objects = Some(Self::scan);
            (*raw).private_data = data.into_foreign().cast_mut();
            (*raw).seeks *= T::COST;
            bindings::shrinker_register(raw);
        }
        Ok(Self(shrinker, PhantomData))
    }

    /// # Safety
    ///
    /// `raw` must meet the type's invariant.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        _: *mut bindings::shrink_control,
    ) -> usize {
        // SAFETY: By this function's contract.
        unsafe { client::<T>((*raw).private_data) }.spare_pages()
    }

    /// # Safety
    ///
    /// `raw` must meet the type's invariant, and `control` be valid.
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> usize {
        // SAFETY: By this function's contract.
        match unsafe { client::<T>((*raw).private_data).release_pages((*control).nr_to_scan) } {
            0 => STOP,
            pages => pages,
        }
    }
}

impl<T: Shrink> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariant. Nothing borrows the data once the shrinker is freed.
        unsafe {
            let data = (*self.0.as_ptr()).private_data;
            bindings::shrinker_free(self.0.as_ptr());
            drop(Arc::<T>::from_foreign(data));
        }
    }
}
