// SPDX-License-Identifier: GPL-2.0

//! What is known of one 2 MiB region.

use super::{REGION_ORDER, REGION_PAGES};

/// A region this full is huge at next to no cost in memory.
pub(super) const DENSE: u16 = REGION_PAGES - REGION_PAGES / 32;
/// A huge page with this many pages of zeros is worth splitting once it is cold.
pub(super) const WASTEFUL: u16 = REGION_PAGES / 8;
/// One return to a region may be chance: a fault on the stack, say, in a single sparse pass.
pub(super) const MIN_RETURNS: u8 = 2;

/// A region's swap faults that continue no run.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub(super) struct Demand {
    /// The process's count of such faults when this window began.
    pub(super) since: u32,
    pub(super) faults: u8,
    /// The block that the last window earned.
    pub(super) order: u8,
}

/// The region of a page number, and the page's place in it.
pub(super) fn locate(page: u64) -> (u64, u16) {
    let offset = page % u64::from(REGION_PAGES);
    (page >> REGION_ORDER, offset as u16)
}

/// What a region needs to become one huge page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Claim {
    /// It holds a reservation: passing the threshold is enough.
    #[default]
    Reserved,
    /// It lost its reservation, or its huge page, to a shortage, and must prove frequent.
    Demoted,
    /// Its owner gave pages back, or never used them. It must be dense.
    Holed,
}

/// A huge page given before the region had earned it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bet {
    /// The low bits of the time at which it was placed.
    pub(super) since: u16,
    /// The pages in use when it was last looked at.
    pub(super) filled: u16,
    /// It is one of many, on a heap that is being filled all over at once.
    pub(super) wide: bool,
}

impl Bet {
    pub(super) fn new(now: u32, filled: u16, wide: bool) -> Self {
        let since = now as u16;
        Self {
            since,
            filled,
            wide,
        }
    }
}

/// The value of a [`Space`](super::Space)'s entries.
#[derive(Clone, Copy, Default)]
pub struct Region {
    pub(super) bet: Option<Bet>,
    pub(super) demand: Demand,
    /// Pages resident or in swap.
    pub(super) used: u16,
    /// Pages mapped ahead of a fault, and not known to have been wanted.
    pub(super) padding: u16,
    /// One more than the offset of the last fault; 0 before the first.
    pub(super) cursor: u16,
    /// The consecutive pages that came before the last fault.
    pub(super) run: u16,
    /// Recent faults that continued no run.
    pub(super) scattered: u8,
    /// Faults that came back from another region, to a place before the last fault here.
    pub(super) returns: u8,
    /// The order given to the last fault.
    pub(super) granted: u8,
    /// The order of its largest folio.
    pub(super) order: u8,
    /// Samples in a row that found no access.
    pub(super) idle: u8,
    /// Samples to let pass before the next promotion.
    pub(super) wait: u8,
    pub(super) failures: u8,
    /// The last pass over the process that saw it.
    pub(super) pass: u8,
    pub(super) claim: Claim,
    /// One PMD maps it.
    pub(super) huge: bool,
    /// One mapping covers it.
    pub(super) whole: bool,
    /// The run began at an edge of the region.
    pub(super) anchored: bool,
    /// A sample has seen it, so a further access is a second use.
    pub(super) sampled: bool,
    /// Its huge page was to be split, and no sample has yet seen that done.
    pub(super) doomed: bool,
    /// Reclaim has looked for zeros since it was last used.
    pub(super) checked: bool,
    /// A sample has looked for zeros since it went cold.
    pub(super) seen_cold: bool,
}

impl Region {
    /// The page size whose lists hold it.
    pub(super) fn size(&self) -> u8 {
        if self.huge || (self.whole && self.claim == Claim::Reserved) {
            REGION_ORDER
        } else {
            self.order.min(REGION_ORDER)
        }
    }

    pub(super) fn has_wide_bet(&self) -> bool {
        self.bet.is_some_and(|bet| bet.wide)
    }

    /// The offset of the last fault.
    pub(super) fn last(&self) -> Option<u16> {
        self.cursor.checked_sub(1)
    }

    /// The pages that the owner is known to have touched.
    pub(super) fn touched(&self) -> u16 {
        self.used.saturating_sub(self.padding)
    }
}
