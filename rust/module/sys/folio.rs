// SPDX-License-Identifier: GPL-2.0

//! Folios: what they are, and the marks that a policy may leave on them.

use super::{context::MaySleep, getters, raw, zone::Zone};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::types::{ARef, AlwaysRefCounted, Opaque};
use kernel::{bindings, error::to_result, prelude::*};

/// A folio that is in use. All that it tells may have changed by the time it is acted on.
///
/// # Invariants
///
/// Somebody holds a reference to it, and its count is not frozen.
#[repr(transparent)]
pub(crate) struct Folio(Opaque<bindings::folio>);

// SAFETY: The count keeps the folio, which any thread can put.
unsafe impl AlwaysRefCounted for Folio {
    fn inc_ref(&self) {
        // SAFETY: The count is not zero, by the type's invariant.
        unsafe { raw::pw_folio_get(self.raw()) }
    }

    unsafe fn dec_ref(folio: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { raw::pw_folio_put(folio.as_ptr().cast()) }
    }
}

macro_rules! flags {
    ($($(#[$doc:meta])* $name:ident = $flag:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub(crate) fn $name(&self) -> bool {
            self.flags().load(Relaxed) & 1 << bindings::$flag != 0
        }
    )*};
}

impl Folio {
    /// # Safety
    ///
    /// `folio` must meet the type's invariant for `'a`.
    pub(super) unsafe fn borrow<'a>(folio: *mut bindings::folio) -> &'a Self {
        // SAFETY: By this function's contract; the type is transparent.
        unsafe { &*folio.cast() }
    }

    /// # Safety
    ///
    /// `folio` must be null, or bring a reference with it.
    pub(super) unsafe fn adopt(folio: *mut bindings::folio) -> Option<ARef<Self>> {
        // SAFETY: By this function's contract.
        NonNull::new(folio.cast()).map(|folio| unsafe { ARef::from_raw(folio) })
    }

    pub(super) fn raw(&self) -> *mut bindings::folio {
        self.0.get()
    }

    /// The folio that holds a frame, if it is on an LRU list or can otherwise be moved.
    pub(crate) fn at(pfn: usize) -> Option<ARef<Self>> {
        // SAFETY: The function takes any number, and returns a reference or null.
        unsafe { Self::adopt(raw::pagewise_folio_get(pfn)) }
    }

    #[inline]
    fn flags(&self) -> &AtomicUsize {
        // SAFETY: The flags are the first word, and the kernel changes them atomically.
        unsafe { AtomicUsize::from_ptr(self.raw().cast()) }
    }

    flags! {
        is_on_lru = pageflags_PG_lru;
        is_locked = pageflags_PG_locked;
        is_active = pageflags_PG_active;
        is_workingset = pageflags_PG_workingset;
        is_dirty = pageflags_PG_dirty;
        is_under_writeback = pageflags_PG_writeback;
        is_unevictable = pageflags_PG_unevictable;
        is_swap_backed = pageflags_PG_swapbacked;
        is_large = pageflags_PG_head;
        /// Marked by [`Self::mark_idle`], and not seen in use since.
        is_idle = pageflags_PG_idle;
    }

    getters! {
        /// Its first frame.
        pfn -> usize = pw_page_pfn;
        /// Or has had since it was last written.
        has_mapped_replica -> bool = pw_folio_replica_mapped;
        node -> usize = pw_folio_nid;
        is_anon -> bool = pw_folio_anon;
        is_mapped -> bool = pw_folio_mapped;
        /// Whether another process probably maps it too.
        is_shared -> bool = pw_folio_shared;
        /// Whether it is large and partly unmapped.
        is_stranded -> bool = pw_folio_stranded;
        is_pinned -> bool = pw_folio_pinned;
        is_poisoned -> bool = pw_folio_poisoned;
        is_replica -> bool = pw_folio_replica;
    }

    /// As `folio_order()`. Every read with `ncc` on needs it, and a call costs more than this.
    #[inline]
    pub(crate) fn order(&self) -> u8 {
        if !self.is_large() {
            return 0;
        }
        // SAFETY: A large folio has this word, and is not split under another's reference.
        unsafe {
            self.raw()
                .byte_add(raw::PW_FOLIO_ORDER as usize)
                .cast::<usize>()
                .read_volatile() as u8
        }
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        1 << self.order()
    }

    pub(crate) fn zone(&self) -> Zone {
        // SAFETY: The folio is valid, and so is its zone.
        unsafe { Zone::from_raw(raw::pw_folio_zone(self.raw())) }
    }

    /// Whether it is on an LRU list, and caches a file that is not in swap.
    pub(crate) fn is_page_cache(&self) -> bool {
        self.is_on_lru() && !self.is_swap_backed() && !self.is_anon()
    }

    /// Clears a flag that is only a hint, and returns whether it was set.
    fn take_hint(&self, flag: u32) -> bool {
        let bit = 1 << flag;
        self.flags().load(Relaxed) & bit != 0 && self.flags().fetch_and(!bit, Relaxed) & bit != 0
    }

    /// Forgets the use that a harvest has handed on, and returns whether there was one.
    pub(crate) fn take_young(&self) -> bool {
        self.take_hint(bindings::pageflags_PG_young)
    }

    /// Forgets the use that reclaim has seen.
    pub(crate) fn clear_referenced(&self) {
        self.take_hint(bindings::pageflags_PG_referenced);
    }

    /// Makes a folio that has been reused look as if it had just been used for the first time.
    pub(crate) fn start_afresh(&self) {
        self.take_hint(bindings::pageflags_PG_workingset);
        (self.flags()).fetch_or(1 << bindings::pageflags_PG_referenced, Relaxed);
    }

    pub(crate) fn mark_idle(&self) {
        self.flags()
            .fetch_or(1 << bindings::pageflags_PG_idle, Relaxed);
    }

    pub(crate) fn clear_idle(&self) {
        self.take_hint(bindings::pageflags_PG_idle);
    }
}

/// A reference of the caller's own, which keeps others from splitting the folio.
pub(crate) struct Held(ARef<Folio>);

impl Held {
    pub(crate) fn new(folio: &Folio) -> Self {
        Self(folio.into())
    }

    /// Takes over a reference.
    pub(crate) fn adopt(folio: ARef<Folio>) -> Self {
        Self(folio)
    }

    /// How many of `pages` hold only zeros. `None` unless it is anonymous and not poisoned, since
    /// to read any other may fault.
    pub(crate) fn count_zeros(&self, pages: impl Iterator<Item = usize>) -> Option<usize> {
        let size = self.pages();
        // SAFETY: Each page is part of the folio, which stays whole while `self` is borrowed.
        let is_zero = |&page: &usize| unsafe { raw::pw_page_is_zero(self.raw(), page) };
        let pages = pages.filter(|&page| page < size);
        (self.is_anon() && !self.is_poisoned()).then(|| pages.filter(is_zero).count())
    }

    /// Splits it, and returns the pages that this has freed. Fails with `EAGAIN` if it is busy.
    pub(crate) fn split(self, _: &MaySleep, order: u8) -> Result<usize> {
        // SAFETY: The reference is this value's own, and the caller may sleep.
        let freed = unsafe { raw::pagewise_folio_split(self.raw(), order.into()) };
        to_result(freed).map(|()| freed as usize)
    }
}

impl core::ops::Deref for Held {
    type Target = Folio;

    fn deref(&self) -> &Folio {
        &self.0
    }
}
