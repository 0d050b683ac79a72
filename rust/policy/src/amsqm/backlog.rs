// SPDX-License-Identifier: GPL-2.0

//! Faults that were given base pages without waiting for their process's lock.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const CAPACITY: usize = 14;

/// One CPU's faults that a [`Space`](super::Space) has yet to hear of, all of one process.
///
/// A CPU that meets another at the lock stays away until this is full, so the more threads fault
/// at once, the less often each comes. Preemption can lose or repeat a fault, which the next
/// sample corrects.
#[derive(Default)]
#[repr(align(64))]
pub struct Backlog {
    owner: AtomicUsize,
    len: AtomicUsize,
    faults: [AtomicU64; CAPACITY],
}

impl Backlog {
    /// Begins anew with a fault on `page`, in a region that is `whole` or not.
    pub fn start(&self, owner: usize, page: u64, whole: bool) {
        self.owner.store(owner, Relaxed);
        self.put(0, page, whole);
    }

    /// Adds a fault, if others of the same process are waiting and there is room.
    pub fn extend(&self, owner: usize, page: u64, whole: bool) -> bool {
        let len = self.waiting(owner);
        len > 0 && self.put(len, page, whole)
    }

    /// Removes a process's faults, oldest first.
    pub fn drain(&self, owner: usize) -> impl Iterator<Item = (u64, bool)> + '_ {
        let len = self.waiting(owner);
        if len > 0 {
            self.len.store(0, Relaxed);
        }
        let faults = self.faults.iter().take(len).map(|slot| slot.load(Relaxed));
        faults.map(|fault| (fault >> 1, fault & 1 == 1))
    }

    fn waiting(&self, owner: usize) -> usize {
        match self.owner.load(Relaxed) == owner {
            true => self.len.load(Relaxed),
            false => 0,
        }
    }

    fn put(&self, index: usize, page: u64, whole: bool) -> bool {
        let Some(slot) = self.faults.get(index) else {
            return false;
        };
        slot.store((page << 1) | u64::from(whole), Relaxed);
        self.len.store(index + 1, Relaxed);
        true
    }
}
