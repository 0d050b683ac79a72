// SPDX-License-Identifier: GPL-2.0

//! One process's regions, and the changes of size that they go through.

use super::locality::Locality;
use super::queues::{Balance, Queues};
use super::region::{Bet, Claim, Region, MIN_RETURNS};
use super::shortage::Shortage;
use super::table::{Id, List, Slot};
use super::trail::Trail;
use super::{REGION_ORDER, REGION_PAGES};
use core::ops::DerefMut;

/// The most times that losses double the evidence that a bet needs.
const MAX_DOUBT: u8 = 4;

/// The paper's parameters, and those of what goes beyond it.
#[derive(Clone, Copy, Debug)]
pub struct Params {
    pub balance: Balance,
    /// Pages that may be mapped ahead of faults, per thousand of the process's.
    pub padding: u16,
    /// Consecutive pages from a region's edge that earn it a huge page on trial; a quarter
    /// as many until one is lost.
    pub run: u16,
    /// Scattered faults that earn a trial, if the fill keeps coming back; 0 for never.
    pub scatter: u8,
    /// Dense regions in a row after which the next is huge from its first fault.
    pub streak: u16,
    /// The largest block to read from swap at once.
    pub fetch_order: u8,
    /// The rate of swap faults, in percent of the process's, from which a region is read in
    /// blocks; 0 for never.
    pub demand: u16,
    /// Samples without an access after which a region is cold.
    pub cold: u8,
}

impl Default for Params {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Params {
    pub const DEFAULT: Self = Self {
        balance: Balance::DEFAULT,
        padding: 20,
        run: 64,
        scatter: 36,
        streak: 1,
        fetch_order: 6,
        demand: 200,
        cold: 10,
    };
    /// By default, the smallest folio that is split on its way to swap.
    pub const SWAP_SPLIT_ORDER: u8 = 2;
    /// The share of the machine, and of each limit, that a [`Chore::Gamble`] must leave free.
    pub const SPARE_PERMILLE: u32 = 125;

    /// Whether a region with this many pages in use is past the threshold.
    pub(super) fn earned(&self, pages: u16) -> bool {
        let threshold = u32::from(REGION_PAGES) * u32::from(self.balance.threshold);
        u32::from(pages) * 100 > threshold || pages >= REGION_PAGES
    }
}

/// Work on a region that a fault has decided on but cannot do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// Collapse it if a fresh sample [confirms](super::Sample::confirms) that, then call [`Space::promoted`].
    Promote { region: u64, on_trial: bool },
    /// Likewise on trial, but only while memory is plentiful; then call [`Space::gambled`].
    Gamble { region: u64 },
    /// Split it into base pages, to free those that hold only zeros.
    Trim { region: u64 },
    /// Split its folios to this order.
    Demote { region: u64, order: u8 },
    /// Sample it, and call [`Space::rated`]. Its latest swap faults took as long as `elapsed` of
    /// the process's, and read blocks of `order`.
    Rate {
        region: u64,
        elapsed: u32,
        order: u8,
    },
}

/// How bets have gone lately.
#[derive(Default)]
pub(super) struct Record {
    /// Regions in a row that turned out dense.
    pub(super) wins: u16,
    /// Each loss adds one, and doubles the evidence that a bet needs.
    pub(super) caution: u8,
    /// Likewise for wide bets, each of which takes one off again if it is won.
    pub(super) wariness: u8,
    pub(super) open: u16,
    pub(super) latest: Option<u64>,
}

/// The policy's state for one process.
///
/// Regions are named by address / 2 MiB, and times are milliseconds that may wrap. All of it is
/// a hint: a sample corrects whatever the process has done unseen.
pub struct Space<S> {
    pub(super) queues: Queues<S, Region>,
    pub(super) record: Record,
    pub(super) locality: Locality,
    pub(super) shortage: Shortage,
    /// The sum of the regions' padding.
    pub(super) padding: u64,
    pub(super) pass: u8,
    pub(super) trail: Trail,
    /// Swap faults that continued no run; this wraps.
    pub(super) demands: u32,
    chores: [Option<Chore>; 4],
}

impl<S: DerefMut<Target = [Slot<Region>]>> Space<S> {
    pub fn new(slots: S) -> Self {
        Self {
            queues: Queues::new(slots),
            record: Record::default(),
            locality: Locality::default(),
            shortage: Shortage::default(),
            padding: 0,
            pass: 0,
            trail: Trail::default(),
            demands: 0,
            chores: [None; 4],
        }
    }

    pub fn queues(&self) -> &Queues<S, Region> {
        &self.queues
    }

    /// Moves into `larger`, and returns whichever storage is now spare.
    pub fn grow(&mut self, larger: S) -> S {
        self.queues.grow(larger)
    }

    /// The entry of a region. A new one is a reservation, if need be in place of the oldest.
    pub(super) fn entry(&mut self, key: u64) -> Option<Id> {
        if let Some(id) = self.queues.find(key) {
            return Some(id);
        }
        if self.queues.is_full() {
            let spare = |list| {
                let oldest = self.queues.oldest(REGION_ORDER, list);
                oldest.filter(|&id| !self.queues.value(id).huge)
            };
            let lists = [List::B1, List::B2, List::T1, List::T2];
            self.forget(lists.into_iter().find_map(spare)?);
        }
        let id = self.queues.insert(key, REGION_ORDER, List::T1, 0)?;
        self.queues.value_mut(id).pass = self.pass;
        Some(id)
    }

    pub(super) fn forget(&mut self, id: Id) {
        self.close_bet(id);
        self.refund(id, u16::MAX);
        self.queues.remove(id);
    }

    /// Takes up to `pages` off a region's padding.
    pub(super) fn refund(&mut self, id: Id, pages: u16) {
        let region = self.queues.value_mut(id);
        let pages = pages.min(region.padding);
        region.padding -= pages;
        self.padding = self.padding.saturating_sub(pages.into());
    }

    /// Makes a region the newest on `list`, or on its present one, of the size that it now has.
    pub(super) fn requeue(&mut self, id: Id, list: Option<List>) {
        if let Some(list) = list.or(self.queues.list(id)) {
            self.queues.place(id, self.queues.value(id).size(), list);
        }
    }

    pub(super) fn close_bet(&mut self, id: Id) -> bool {
        let was_open = self.queues.value_mut(id).bet.take().is_some();
        if was_open {
            self.record.open = self.record.open.saturating_sub(1);
            self.shortage.suspect(self.queues.capacity());
        }
        was_open
    }

    /// A huge page on trial turned out sparse. Its split is the caller's.
    pub(super) fn lose_bet(&mut self, id: Id) {
        let doubt = match self.queues.value(id).has_wide_bet() {
            true => &mut self.record.wariness,
            false => &mut self.record.caution,
        };
        *doubt = (*doubt + 1).min(MAX_DOUBT);
        self.record.wins = 0;
        self.close_bet(id);
    }

    /// Records that a region is one huge page, on trial if `bet` is given.
    pub(super) fn make_huge(&mut self, id: Id, bet: Option<Bet>) {
        self.close_bet(id);
        self.refund(id, u16::MAX);
        let Region { pass, sampled, .. } = *self.queues.value(id);
        *self.queues.value_mut(id) = Region {
            bet,
            used: REGION_PAGES,
            order: REGION_ORDER,
            huge: true,
            whole: true,
            pass,
            sampled,
            ..Region::default()
        };
        if let Some(bet) = bet {
            self.record.open = self.record.open.saturating_add(1);
            self.record.latest = (!bet.wide).then(|| self.queues.key(id));
        }
        self.queues.set_pages(id, REGION_PAGES);
        self.requeue(id, Some(if sampled { List::T2 } else { List::T1 }));
        self.shortage.suspect(self.queues.capacity());
    }

    /// Records that a region is being split, and queues its fragments.
    pub(super) fn fragment(&mut self, id: Id, order: u8, claim: Claim) {
        self.close_bet(id);
        let region = self.queues.value_mut(id);
        (region.doomed, region.huge, region.claim) = (region.huge, false, claim);
        region.order = region.order.min(order);
        if order == 0 {
            // Pages of zeros are about to go, which the next sample must not take for new holes.
            region.used = 0;
            self.refund(id, u16::MAX);
        }
        self.requeue(id, Some(List::Q));
    }

    /// Queues a chore, unless too many are waiting. Samples make up for those that are dropped.
    pub(super) fn assign(&mut self, chore: Chore) -> bool {
        let vacancy = self.chores.iter_mut().find(|slot| slot.is_none());
        vacancy.map(|slot| *slot = Some(chore)).is_some()
    }

    pub fn next_chore(&mut self) -> Option<Chore> {
        self.chores.iter_mut().find_map(Option::take)
    }

    /// Reports how a collapse went.
    pub fn promoted(&mut self, region: u64, succeeded: bool, on_trial: bool, now: u32) {
        let Some(id) = self.queues.find(region) else {
            return;
        };
        let region = self.queues.value_mut(id);
        if succeeded {
            // A gamble would have been won here.
            let missed = !on_trial && region.returns >= MIN_RETURNS;
            self.record.wariness = self.record.wariness.saturating_sub(missed.into());
            let bet = Bet::new(now, region.touched(), false);
            self.make_huge(id, on_trial.then_some(bet));
        } else {
            region.wait = 1 << region.failures.min(7);
            region.failures = region.failures.saturating_add(1);
        }
    }

    /// Reports whether a [`Chore::Gamble`] was made. If not, the region goes on as before.
    pub fn gambled(&mut self, region: u64, made: bool, now: u32) {
        let Some(id) = self.queues.find(region) else {
            return;
        };
        let region = self.queues.value_mut(id);
        if made {
            let bet = Bet::new(now, region.touched(), true);
            self.make_huge(id, Some(bet));
        } else {
            (region.wait, region.scattered) = (0, 0);
        }
    }
}
