// SPDX-License-Identifier: GPL-2.0

//! How large one node's state may be.

use super::{Config, Limits};

/// The state's share of memory, in parts of 10,000.
const SHARE: usize = 95;
const MIN_TABLE: usize = 4;

impl Limits {
    /// For a node that has `memory` pages in `slots` frames.
    pub fn for_node(slots: usize, memory: usize) -> Self {
        Self {
            slots,
            queues: (memory / 4096).clamp(16, 1024),
            bank: (memory / 32).clamp(Config::KERNEL.floor, Config::REFERENCE_BANK),
            table_pages: (memory / 512).max(MIN_TABLE),
        }
    }
}

/// The pages of a block table.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Memory pressure leaves it these.
    pub least: usize,
    /// These keep the whole state within its share of memory.
    pub most: usize,
}

impl Budget {
    /// For a node of `memory` bytes, of which `spent` have gone on the rest of the state. A page
    /// of the table takes `page` bytes.
    pub fn new(limits: &Limits, memory: usize, spent: usize, page: usize) -> Self {
        let left = (memory / 10_000 * SHARE).saturating_sub(spent);
        let most = left
            .checked_div(page)
            .unwrap_or(0)
            .min(limits.table_pages)
            .max(MIN_TABLE);
        let least = (most / 2).clamp(MIN_TABLE, 64);
        Self { least, most }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const PAGE: usize = 4096;

    fn budget(pages: usize, spent: usize, page: usize) -> (usize, usize) {
        let budget = Budget::new(&Limits::for_node(pages, pages), pages * PAGE, spent, page);
        (budget.least, budget.most)
    }

    #[test]
    fn limits_scale_with_memory_within_bounds() {
        let sizes = [0, 1 << 15, 1 << 18, 1 << 28].map(|pages| {
            let limits = Limits::for_node(pages, pages);
            (limits.queues, limits.bank, limits.table_pages)
        });
        assert_eq!(
            sizes,
            [
                (16, 128, 4),
                (16, 1024, 64),
                (64, 2048, 512),
                (1024, 2048, 1 << 19)
            ]
        );
    }

    #[test]
    fn the_table_gets_what_the_rest_leaves_of_the_share() {
        assert_eq!(budget(100_000, 0, PAGE), (64, 195));
        assert_eq!(budget(100_000, 900 * PAGE, PAGE), (25, 50));
        assert_eq!(budget(100_000, usize::MAX, PAGE), (MIN_TABLE, MIN_TABLE));
        assert_eq!(budget(100_000, 0, 0), (MIN_TABLE, MIN_TABLE));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn only_the_smallest_table_exceeds_the_share(pages in 0..1usize << 20, each in 0..48usize) {
            let (least, most) = budget(pages, pages * each, PAGE);
            prop_assert!(MIN_TABLE <= least && least <= most);
            prop_assert!(most <= Limits::for_node(pages, pages).table_pages);
            let total = pages * each + most * PAGE;
            prop_assert!(most == MIN_TABLE || total * 10_000 <= pages * PAGE * SHARE);
        }
    }
}
