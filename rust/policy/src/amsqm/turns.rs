// SPDX-License-Identifier: GPL-2.0

//! Taking turns with stock reclaim, on each LRU by itself.
//!
//! A victim is not freed by being written. It goes back to its LRU's tail, where only stock
//! reclaim finds it; naming the next at once would write all cold memory to free none.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const PLACE_BITS: u32 = 6;
const PAGES: u64 = u16::MAX as u64;

/// The pages that stock reclaim is owed a turn for, beside a hash of their LRU's name.
///
/// Of two LRUs that hash to one place, the earlier is forgotten, and so writes one victim early.
pub struct Turns([AtomicU64; 1 << PLACE_BITS]);

impl Default for Turns {
    fn default() -> Self {
        Self(core::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Turns {
    fn place(&self, lru: usize) -> Option<(&AtomicU64, u64)> {
        let hash = (lru as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let index = (hash >> (u64::BITS - PLACE_BITS)) as usize;
        Some((self.0.get(index)?, hash & !PAGES))
    }

    /// The policy has had its turn, and taken `pages`.
    pub fn took(&self, lru: usize, pages: usize) {
        if let Some((place, tag)) = self.place(lru) {
            place.store(tag | PAGES.min(pages as u64), Relaxed);
        }
    }

    /// Whether a batch of `pages` is stock reclaim's.
    pub fn yields(&self, lru: usize, pages: usize) -> bool {
        let Some((place, tag)) = self.place(lru) else {
            return false;
        };
        let paid = place.fetch_update(Relaxed, Relaxed, |entry| {
            let owed = Some(entry ^ tag).filter(|owed| (1..=PAGES).contains(owed))?;
            Some(tag | owed.saturating_sub(pages.max(1) as u64))
        });
        paid.is_ok()
    }
}
