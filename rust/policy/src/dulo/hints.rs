// SPDX-License-Identifier: GPL-2.0

//! What can be learnt of a node's queues without its lock.
//!
//! Hints are written under the lock. A reader that races with a writer gets the answer of a moment
//! before, and at worst leaves one folio or one batch to stock reclaim.

use super::{Outlook, Storage};
use core::mem::size_of_val;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// A bit for each slot, which is clear only if no queue holds it.
pub struct Marks<S: Storage>(S::Array<AtomicU64>);

impl<S: Storage> Marks<S> {
    pub fn new(slots: usize) -> Result<Self, S::Error> {
        S::array(slots.div_ceil(64), AtomicU64::default).map(Self)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub fn get(&self, slot: u32) -> bool {
        let word = self.0.get(slot as usize / 64);
        word.is_some_and(|word| word.load(Relaxed) >> (slot % 64) & 1 != 0)
    }

    pub fn set(&self, slot: u32, on: bool) {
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
pub struct Board<S: Storage>(S::Array<Notice>);

impl<S: Storage> Board<S> {
    const OUTLOOKS: [Outlook; 4] = [
        Outlook::Unknown,
        Outlook::AllCostly,
        Outlook::AllCheap,
        Outlook::Mixed,
    ];

    pub fn new(queues: usize) -> Result<Self, S::Error> {
        S::array(4 * queues, Notice::default).map(Self)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    fn notice(&self, key: u64) -> Option<&Notice> {
        let hash = key.wrapping_mul(0x61c8_8646_80b5_83eb) >> 32;
        self.0.get((hash as usize * self.0.len()) >> 32)
    }

    pub fn post(&self, key: u64, outlook: Outlook, cache_pages: usize) {
        let index = Self::OUTLOOKS.iter().position(|&known| known == outlook);
        if let Some((notice, index)) = self.notice(key).zip(index) {
            notice.state.store(key << 2 | index as u64, Relaxed);
            notice.cache_pages.store(cache_pages, Relaxed);
        }
    }

    /// The outlook for a cache that now has `cache_pages`. `None` means that the queue must be
    /// asked: another has taken its notice, or it has yet to learn that size.
    pub fn read(&self, key: u64, cache_pages: usize) -> Option<Outlook> {
        let notice = self.notice(key)?;
        let state = notice.state.load(Relaxed);
        let outlook = *Self::OUTLOOKS.get(state as usize & 3)?;
        let told = notice.cache_pages.load(Relaxed);
        let current = outlook == Outlook::Unknown || told.abs_diff(cache_pages) <= told / 32;
        (state == 0 || state & !3 == key << 2 && current).then_some(outlook)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dulo::Heap;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn a_notice_holds_while_the_cache_keeps_about_its_size() {
        let board = Board::<Heap>::new(4).unwrap();
        assert_eq!(board.read(7, 3200), Some(Outlook::Unknown));
        board.post(7, Outlook::Mixed, 3200);
        let current = [3099, 3100, 3300, 3301].map(|pages| board.read(7, pages).is_some());
        assert_eq!(current, [false, true, true, false]);
        board.post(7, Outlook::Unknown, 3200);
        assert_eq!(board.read(7, 1), Some(Outlook::Unknown));
    }

    #[test]
    fn a_board_without_room_sends_every_reader_to_the_queue() {
        let board = Board::<Heap>::new(0).unwrap();
        board.post(7, Outlook::Mixed, 1);
        assert_eq!(board.read(7, 1), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn marks_match_plain_flags(steps in vec((0..200u32, any::<bool>()), 0..300)) {
            let (marks, mut flags) = (Marks::<Heap>::new(128).unwrap(), [false; 200]);
            for (slot, on) in steps {
                marks.set(slot, on);
                flags[slot as usize] = on && slot < 128;
            }
            prop_assert!((0..200).map(|slot| marks.get(slot)).eq(flags));
        }

        #[test]
        fn a_reader_gets_the_last_post_or_none(posts in vec((1..20u64, 0..4usize), 0..40)) {
            let board = Board::<Heap>::new(2).unwrap();
            let mut last = std::collections::BTreeMap::new();
            for (key, outlook) in posts {
                let outlook = Board::<Heap>::OUTLOOKS[outlook];
                board.post(key, outlook, 100);
                last.insert(key, outlook);
                prop_assert_eq!(board.read(key, 100), Some(outlook));
                for (&key, &posted) in &last {
                    prop_assert!(board.read(key, 100).is_none_or(|read| read == posted));
                }
            }
        }
    }
}
