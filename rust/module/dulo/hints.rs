// SPDX-License-Identifier: GPL-2.0

//! What can be learnt of a node's queues without its lock.
//!
//! Hints are written under the lock. A reader that races with a writer gets the answer of a moment
//! before, and at worst leaves one folio or one batch to stock reclaim.

use super::heap::{Array, Heap};
use crate::policy::dulo::{Outlook, Storage};
use core::mem::size_of_val;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use kernel::prelude::*;

/// A bit for each slot, which is clear only if no queue holds it.
pub(super) struct Marks(Array<AtomicU64>);

impl Marks {
    pub(super) fn new(slots: usize) -> Result<Self> {
        Heap::array(slots.div_ceil(64), AtomicU64::default).map(Self)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub(super) fn get(&self, slot: u32) -> bool {
        let word = self.0.get(slot as usize / 64);
        word.is_some_and(|word| word.load(Relaxed) >> (slot % 64) & 1 != 0)
    }

    pub(super) fn set(&self, slot: u32, on: bool) {
        if let Some(word) = self.0.get(slot as usize / 64) {
            let others = word.load(Relaxed) & !(1 << (slot % 64));
            word.store(others | u64::from(on) << (slot % 64), Relaxed);
        }
    }
}

#[derive(Default)]
struct Notice {
    /// A queue's key above two bits of [`Outlook`], or 0 if there never was one.
    state: AtomicU64,
    /// The size of its cache, as the queue was last told.
    cache_pages: AtomicUsize,
}

/// The outlook of each queue, in a hash table where the last writer wins.
pub(super) struct Board(Array<Notice>);

impl Board {
    const OUTLOOKS: [Outlook; 4] = [
        Outlook::Unknown,
        Outlook::AllCostly,
        Outlook::AllCheap,
        Outlook::Mixed,
    ];

    pub(super) fn new(queues: usize) -> Result<Self> {
        Heap::array(4 * queues, Notice::default).map(Self)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    fn notice(&self, key: u64) -> Option<&Notice> {
        let hash = key.wrapping_mul(0x61c8_8646_80b5_83eb) >> 32;
        self.0.get((hash as usize * self.0.len()) >> 32)
    }

    pub(super) fn post(&self, key: u64, outlook: Outlook, cache_pages: usize) {
        let index = Self::OUTLOOKS.iter().position(|&known| known == outlook);
        if let Some((notice, index)) = self.notice(key).zip(index) {
            notice.state.store(key << 2 | index as u64, Relaxed);
            notice.cache_pages.store(cache_pages, Relaxed);
        }
    }

    /// The outlook for a cache that now has `cache_pages`. `None` means that the queue must be
    /// asked: another has taken its notice, or it has yet to learn that size.
    pub(super) fn read(&self, key: u64, cache_pages: usize) -> Option<Outlook> {
        let notice = self.notice(key)?;
        let state = notice.state.load(Relaxed);
        let outlook = Self::OUTLOOKS[state as usize & 3];
        let told = notice.cache_pages.load(Relaxed);
        let current = outlook == Outlook::Unknown || told.abs_diff(cache_pages) <= told / 32;
        (state == 0 || state & !3 == key << 2 && current).then_some(outlook)
    }
}
