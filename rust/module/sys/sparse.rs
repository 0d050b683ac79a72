// SPDX-License-Identifier: GPL-2.0

//! A large array that is read without a lock, and takes memory only for the pages that are in use.

use super::context::{Rcu, Unlocked};
use super::{machine, raw};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use kernel::{bindings, page::PAGE_SIZE, prelude::*};

/// Its elements are kept in leaves of one page each, and start as `T::default()`.
///
/// # Invariants
///
/// `leaves` is an allocation of its own. Each pointer in it is null or owns a page with
/// [`Self::LEAF`] elements, which is freed only a grace period after it was last there.
pub(crate) struct Sparse<T> {
    leaves: NonNull<[AtomicPtr<T>]>,
    used: AtomicUsize,
    node: i32,
}

// SAFETY: It owns its elements, and shares them between threads.
unsafe impl<T: Send + Sync> Send for Sparse<T> {}
// SAFETY: As above.
unsafe impl<T: Send + Sync> Sync for Sparse<T> {}

impl<T> Sparse<T> {
    /// The elements in a leaf.
    pub(crate) const LEAF: usize = PAGE_SIZE / size_of::<T>();

    /// Room for at least `len` elements, on `node` if that has memory.
    pub(crate) fn new(_: &Unlocked, len: usize, node: Option<usize>) -> Result<Self> {
        let node = node
            .filter(|&node| machine::node_pages(node) > 0)
            .map_or(-1, |node| node as i32);
        let count = len.div_ceil(Self::LEAF).max(1);
        // SAFETY: The node is online or stands for any, and the caller may wait for memory.
        let first =
            unsafe { raw::pw_kvzalloc_node(count.saturating_mul(size_of::<usize>()), node) };
        Ok(Self {
            leaves: NonNull::slice_from_raw_parts(NonNull::new(first.cast()).ok_or(ENOMEM)?, count),
            used: AtomicUsize::new(0),
            node,
        })
    }

    #[inline]
    fn pointers(&self) -> &[AtomicPtr<T>] {
        // SAFETY: The allocation is this value's, and zeros are valid pointers.
        unsafe { self.leaves.as_ref() }
    }

    pub(crate) fn leaves(&self) -> usize {
        self.leaves.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(self.pointers()) + self.used.load(Relaxed) * PAGE_SIZE
    }

    /// The elements of a leaf, if it is there.
    #[inline]
    pub(crate) fn leaf<'a>(&'a self, _: &'a Rcu, leaf: usize) -> Option<&'a [T]> {
        let first = NonNull::new(self.pointers().get(leaf)?.load(Acquire))?;
        // SAFETY: By the type's invariant, the leaf outlasts the read-side section.
        Some(unsafe { core::slice::from_raw_parts(first.as_ptr(), Self::LEAF) })
    }

    #[inline]
    pub(crate) fn get<'a>(&'a self, rcu: &'a Rcu, index: usize) -> Option<&'a T> {
        self.leaf(rcu, index / Self::LEAF)?.get(index % Self::LEAF)
    }

    /// Like [`Self::get`], but adds the leaf if a page is lying free.
    pub(crate) fn make<'a>(&'a self, rcu: &'a Rcu, index: usize) -> Option<&'a T>
    where
        T: Default,
    {
        let place = self.pointers().get(index / Self::LEAF)?;
        if place.load(Relaxed).is_null() {
            // SAFETY: The node is online or stands for any, and the allocation does not sleep.
            let leaf = NonNull::new(unsafe { raw::pw_page_on_node(self.node) })?.cast::<T>();
            for offset in 0..Self::LEAF {
                // SAFETY: The page has room for that many, and is aligned for any of them.
                unsafe { leaf.add(offset).write(T::default()) };
            }
            match place.compare_exchange(ptr::null_mut(), leaf.as_ptr(), AcqRel, Relaxed) {
                Ok(_) => _ = self.used.fetch_add(1, Relaxed),
                // SAFETY: Nobody else has seen the leaf.
                Err(_) => unsafe { Self::free(leaf) },
            }
        }
        self.get(rcu, index)
    }

    /// Takes a leaf out. `pile` must have room, which this does not wait for.
    pub(crate) fn unlink(&self, leaf: usize, pile: &mut Pile<'_, T>) {
        let place = self.pointers().get(leaf).filter(|_| !pile.is_full());
        if let Some(leaf) =
            place.and_then(|place| NonNull::new(place.swap(ptr::null_mut(), AcqRel)))
        {
            self.used.fetch_sub(1, Relaxed);
            _ = pile.leaves.push(leaf, GFP_NOWAIT);
        }
    }

    /// # Safety
    ///
    /// The leaf must be the caller's, and no reader may have it.
    unsafe fn free(leaf: NonNull<T>) {
        // SAFETY: By this function's contract.
        unsafe {
            NonNull::slice_from_raw_parts(leaf, Self::LEAF).drop_in_place();
            raw::pw_free_page(leaf.as_ptr().cast());
        }
    }
}

/// May sleep.
impl<T> Drop for Sparse<T> {
    fn drop(&mut self) {
        for leaf in self
            .pointers()
            .iter()
            .filter_map(|leaf| NonNull::new(leaf.load(Relaxed)))
        {
            // SAFETY: Readers borrow `self`, so there are none. Freeing the array may sleep too.
            unsafe {
                Self::free(leaf);
                raw::pw_cond_resched();
            }
        }
        // SAFETY: The allocation is this value's.
        unsafe { bindings::kvfree(self.leaves.as_ptr().cast()) }
    }
}

/// Leaves that have been taken out. Dropping it waits for their readers, and frees them.
pub(crate) struct Pile<'a, T> {
    leaves: KVec<NonNull<T>>,
    cx: &'a Unlocked,
}

impl<'a, T> Pile<'a, T> {
    pub(crate) fn new(cx: &'a Unlocked) -> Result<Self> {
        let leaves = KVec::with_capacity(PAGE_SIZE / size_of::<usize>(), GFP_NOWAIT)?;
        Ok(Self { leaves, cx })
    }

    pub(crate) fn is_full(&self) -> bool {
        self.leaves.len() == self.leaves.capacity()
    }
}

impl<T> Drop for Pile<'_, T> {
    fn drop(&mut self) {
        if !self.leaves.is_empty() {
            self.cx.wait_for_readers();
        }
        for &leaf in &self.leaves {
            // SAFETY: It was unlinked before the grace period began.
            unsafe { Sparse::free(leaf) };
        }
    }
}
