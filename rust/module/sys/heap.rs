// SPDX-License-Identifier: GPL-2.0

//! Arrays of any size, as the algorithms' storage. Making one may sleep.

use super::raw;
use crate::policy::{dulo, srm};
use core::mem::size_of;
use core::ops::{Deref, DerefMut};
use kernel::alloc::{Allocator, Vec};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

pub(crate) struct Heap;

/// Not a `KVVec`: that refuses more than 2 GiB, and may not be freed under a spinlock.
pub(crate) enum Array<T> {
    /// Up to a page, which can be freed under a spinlock.
    Slab(KVec<T>),
    Virtual(VVec<T>),
}

fn filled<T, A: Allocator>(len: usize, mut fill: impl FnMut() -> T) -> Result<Vec<T, A>> {
    let mut array = Vec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN)?;
    for index in 1..=len {
        if index % (1 << 16) == 0 {
            // SAFETY: The allocation above may sleep too.
            unsafe { raw::pw_cond_resched() };
        }
        array.push(fill(), GFP_KERNEL)?;
    }
    Ok(array)
}

impl<T> Array<T> {
    pub(crate) fn new(len: usize, fill: impl FnMut() -> T) -> Result<Self> {
        if len.saturating_mul(size_of::<T>()) <= PAGE_SIZE {
            filled(len, fill).map(Self::Slab)
        } else {
            filled(len, fill).map(Self::Virtual)
        }
    }
}

impl dulo::Storage for Heap {
    type Array<T> = Array<T>;
    type Error = Error;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Array<T>> {
        Array::new(len, fill)
    }
}

impl srm::Storage for Heap {
    type Table<T: Default + Send + Sync> = KVVec<T>;

    fn table<T: Default + Send + Sync>(len: usize) -> Option<KVVec<T>> {
        filled(len, T::default).ok()
    }
}

/// One value for each number below `len`, any of which may fail.
pub(crate) fn try_each<T>(
    len: usize,
    mut make: impl FnMut(usize) -> Result<T>,
) -> Result<KVVec<T>> {
    let mut values = KVVec::with_capacity(len, GFP_KERNEL)?;
    for index in 0..len {
        values.push(make(index)?, GFP_KERNEL)?;
    }
    Ok(values)
}

/// Drops all but the values to `keep`, which stay in order. The kernel's `Vec` cannot shrink yet.
pub(crate) fn retain<T>(values: &mut KVec<T>, mut keep: impl FnMut(&T) -> bool) {
    let (first, mut kept) = (values.as_mut_ptr(), 0);
    for index in 0..values.len() {
        // SAFETY: Each value is dropped or moved once, to a place that is its own or has been
        // vacated. The kernel does not unwind, so nobody sees the gaps.
        unsafe {
            let value = first.add(index);
            if !keep(&*value) {
                value.drop_in_place();
                continue;
            }
            if kept != index {
                first.add(kept).write(value.read());
            }
        }
        kept += 1;
    }
    // SAFETY: The first `kept` places hold values, and the others none.
    unsafe { values.set_len(kept) }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::Slab(array) => array,
            Self::Virtual(array) => array,
        }
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Slab(array) => array,
            Self::Virtual(array) => array,
        }
    }
}
