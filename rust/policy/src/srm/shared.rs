// SPDX-License-Identifier: GPL-2.0

//! State that all CPUs share without a lock.

use core::ops::Deref;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Where the policy's tables live.
pub trait Storage {
    /// A slice that the table's user owns.
    type Table<T: Default + Send + Sync>: Deref<Target = [T]> + Send + Sync;

    /// `len` default values, or `None` if there is no memory for them.
    fn table<T: Default + Send + Sync>(len: usize) -> Option<Self::Table<T>>;
}

/// A number whose updates can be lost in a race. That costs a page its best colour at worst.
#[derive(Default)]
pub(super) struct Racy(AtomicUsize);

impl Racy {
    #[inline]
    pub(super) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn set(&self, value: usize) {
        self.0.store(value, Relaxed);
    }

    /// Sets the value, without dirtying the cache line if it is already there.
    #[inline]
    pub(super) fn keep(&self, value: usize) {
        if self.get() != value {
            self.set(value);
        }
    }

    /// Counts down, and says whether there was anything left to count.
    #[inline]
    pub(super) fn spend(&self) -> bool {
        let left = self.get().checked_sub(1);
        left.inspect(|&left| self.set(left)).is_some()
    }

    /// Counts down without overwriting a concurrent [`Racy::set`], and says whether that reached 0.
    pub(super) fn expire(&self) -> bool {
        (self.0).fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1)
    }
}

/// The length of each hashed table.
pub(super) const SLOTS: usize = 1 << SLOT_BITS;
const SLOT_BITS: u32 = 10;

/// A key's place in a hashed table. Keys that collide share their state.
#[inline]
pub(super) fn slot(key: usize) -> usize {
    ((key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOT_BITS)) as usize
}
