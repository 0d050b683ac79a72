// SPDX-License-Identifier: GPL-2.0

//! The algorithm's storage.

use crate::policy::dulo::Storage;
use crate::sys::ticker::yield_now;
use core::mem::size_of;
use core::ops::{Deref, DerefMut};
use kernel::alloc::{Allocator, Vec};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

pub(super) struct Heap;

/// Not a `KVVec`: that refuses more than 2 GiB, and may not be freed under a spinlock.
pub(super) enum Array<T> {
    /// Up to a page, like those of the block table, which are freed under the policy's lock.
    Slab(KVec<T>),
    Virtual(VVec<T>),
}

fn filled<T, A: Allocator>(len: usize, mut fill: impl FnMut() -> T) -> Result<Vec<T, A>> {
    let mut array = Vec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN)?;
    for index in 1..=len {
        if index % (1 << 16) == 0 {
            yield_now();
        }
        array.push(fill(), GFP_KERNEL)?;
    }
    Ok(array)
}

impl Storage for Heap {
    type Array<T> = Array<T>;
    type Error = Error;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Array<T>> {
        if len.saturating_mul(size_of::<T>()) <= PAGE_SIZE {
            filled(len, fill).map(Array::Slab)
        } else {
            filled(len, fill).map(Array::Virtual)
        }
    }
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
