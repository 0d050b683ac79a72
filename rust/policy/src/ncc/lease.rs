// SPDX-License-Identifier: GPL-2.0

//! When replicas may live on a full node, at the expense of its page cache.
//!
//! A replica saves microseconds and a read from disk costs milliseconds, so replicas get only
//! the memory of pages that nobody comes back for. A node shows that it has such pages by
//! evicting them without missing them.

/// The page cache keeps this share of a node, or these pages, whatever it holds: readahead needs room.
const FLOOR_SHARE: usize = 32;
const MIN_FLOOR: usize = 2048;
/// The cache is in use if more than one evicted page in so many is read back, or had been reused.
const REFAULT_SHARE: usize = 100;
const WARM_SHARE: usize = 4;
/// So few pages say nothing.
const SLACK: usize = 32;
/// Ticks for which replicas stay away from a cache that is in use.
const MIN_HOLD: u32 = 2;
const MAX_HOLD: u32 = 1024;
/// The pages to keep free ahead of readers: this share of a node, within these bounds.
const RESERVE_SHARE: usize = 64;
const MIN_RESERVE: usize = 512;
const MAX_RESERVE: usize = 16384;

/// What reclaim has lately done on a node, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turnover {
    /// What it chose to evict.
    pub chosen: usize,
    /// The part of that which was anything but page cache that had been used once.
    pub warm: usize,
    /// What came back soon after its eviction.
    pub refaulted: usize,
}

impl Turnover {
    /// Whether the memory that replicas take would be missed.
    pub fn hurts(&self) -> bool {
        self.refaulted > self.chosen / REFAULT_SHARE + SLACK
            || self.warm > self.chosen / WARM_SHARE + SLACK
    }
}

/// How much of its `cache` a node of `pages` could give to replicas.
pub fn lendable(pages: usize, cache: usize) -> usize {
    cache.saturating_sub((pages / FLOOR_SHARE).max(MIN_FLOOR))
}

/// How many pages a full node frees at a time for replicas to come.
pub fn reserve(pages: usize) -> usize {
    (pages / RESERVE_SHARE).clamp(MIN_RESERVE, MAX_RESERVE)
}

/// Keeps replicas from trying again and again on a node where they did harm.
#[derive(Clone, Copy, Debug)]
pub struct Caution {
    /// Ticks until they may try.
    left: u32,
    /// The length of the last hold.
    hold: u32,
    /// Ticks since then without harm.
    calm: u32,
}

impl Caution {
    pub const NEW: Self = Self {
        left: 0,
        hold: MIN_HOLD,
        calm: 0,
    };

    /// Ends a tick, in which the node has `lent` memory to replicas or not. Returns whether it may
    /// in the next. Only harm that may be the replicas' doing makes the holds longer.
    pub fn tick(&mut self, hurt: bool, lent: bool) -> bool {
        if hurt {
            if lent && self.left == 0 {
                self.hold = (self.hold * 2).min(MAX_HOLD);
                self.left = self.hold;
            }
            (self.left, self.calm) = (self.left.max(MIN_HOLD), 0);
        } else if self.left > 0 {
            self.left -= 1;
        } else {
            self.calm += 1;
            if self.calm >= 2 * self.hold {
                (self.hold, self.calm) = ((self.hold / 2).max(MIN_HOLD), 0);
            }
        }
        self.left == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn a_trickle_of_refaults_and_of_stale_pages_is_normal() {
        let hurts = |chosen, warm, refaulted| {
            Turnover {
                chosen,
                warm,
                refaulted,
            }
            .hurts()
        };
        assert!(!hurts(0, 0, 0) && !hurts(10, 10, 10) && !hurts(10_000, 2500, 100));
        assert!(hurts(10_000, 0, 200) && hurts(10_000, 3000, 0) && hurts(0, 0, 33));
    }

    #[test]
    fn sizes_suit_small_nodes_and_large() {
        assert_eq!(
            [1 << 14, 1 << 17, 1 << 26].map(|pages| lendable(pages, 5000)),
            [2952, 904, 0]
        );
        assert_eq!([1 << 14, 1 << 18, 1 << 26].map(reserve), [512, 4096, 16384]);
    }

    /// The ticks of a day in which replicas do harm, if they do whenever they try.
    #[test]
    fn harmful_tries_become_rare_and_calm_restores_trust() {
        let (mut caution, mut open, mut tries) = (Caution::NEW, true, 0);
        for _ in 0..86_400 {
            tries += u32::from(open);
            open = caution.tick(open, open);
        }
        assert!(tries < 100, "{tries}");
        (0..6 * MAX_HOLD).for_each(|_| _ = caution.tick(false, true));
        assert_eq!((caution.left, caution.hold), (0, MIN_HOLD));
    }

    #[test]
    fn a_shortage_that_replicas_had_no_part_in_is_soon_forgotten() {
        let mut caution = Caution::NEW;
        assert!((0..1000).all(|_| !caution.tick(true, false)));
        assert_eq!([(); 2].map(|()| caution.tick(false, false)), [false, true]);
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn harm_always_closes_and_no_hold_is_for_ever(ticks in vec(any::<(bool, bool)>(), 0..500)) {
            let mut caution = Caution::NEW;
            for (hurt, lent) in ticks {
                prop_assert!(!(caution.tick(hurt, lent) && hurt));
            }
            prop_assert!((0..MAX_HOLD).any(|_| caution.tick(false, false)));
        }
    }
}
