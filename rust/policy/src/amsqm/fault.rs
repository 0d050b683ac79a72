// SPDX-License-Identifier: GPL-2.0

//! The order of each fault on new memory.
//!
//! A region starts with base pages. Consecutive faults get ever larger folios, and then a huge
//! page on trial. Once a few regions in a row have turned out dense, the next is huge at once.
//! A heap that is filled all over at once gives no such sign before it is too late, so there a
//! region is tried as soon as it has had a burst of scattered faults.
//! Every such bet is checked, at the next region's first fault or by the next sample.

use super::region::{locate, Bet, Claim, DENSE, MIN_RETURNS, WASTEFUL};
use super::space::{Chore, Params, Space};
use super::table::{Id, List, Slot};
use super::{Region, REGION_ORDER, REGION_PAGES};
use core::ops::DerefMut;

/// Which pages of a region to look at: its first, and then one after each step.
#[derive(Clone, Copy, Debug)]
pub struct Spacing {
    /// The first step.
    pub step: u16,
    /// How much longer each is than the last.
    pub growth: u16,
}

impl Spacing {
    /// Every page.
    pub const ALL: Self = Self { step: 1, growth: 0 };
    /// A probe's pages. With equal steps, a program with that stride would seem to fill them all.
    pub const PROBE: Self = Self {
        step: 26,
        growth: 1,
    };

    /// The offset of the page that is looked at after `steps`.
    pub const fn offset(self, steps: u16) -> u16 {
        steps * self.step + steps * self.growth * steps.saturating_sub(1) / 2
    }

    /// The offsets of all the pages that are looked at.
    pub fn offsets(self) -> impl Iterator<Item = usize> {
        let offsets = (0..REGION_PAGES).map(move |steps| self.offset(steps));
        offsets.map_while(|offset| (offset < REGION_PAGES).then_some(offset.into()))
    }
}

const PROBES: u16 = 16;
const _: () = assert!(Spacing::PROBE.offset(PROBES - 1) < REGION_PAGES);
const _: () = assert!(Spacing::PROBE.offset(PROBES) >= REGION_PAGES);

/// Anonymous memory has no folios of order 1.
const MIN_ORDER: u8 = 2;
/// The padding that any process may have.
const MIN_PADDING: u64 = 8;

/// What a quick look at a huge page found.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub region: u64,
    /// How many of the pages at [`Spacing::PROBE`] hold only zeros.
    pub zeros: u16,
}

impl Probe {
    /// An estimate of the pages that hold data.
    pub(super) fn filled(&self) -> u16 {
        PROBES.saturating_sub(self.zeros) * (REGION_PAGES / PROBES)
    }

    /// Whether reclaim should split the page for its zeros.
    pub fn is_wasteful(&self, desperate: bool) -> bool {
        REGION_PAGES - self.filled() >= if desperate { 1 } else { WASTEFUL }
    }
}

/// The answer to a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    pub order: u8,
    /// There is a new chore, best done before the task goes on.
    pub chore: bool,
}

/// The region that an orderly fill arriving at `page` would have just left.
fn behind(page: u64) -> Option<u64> {
    match locate(page) {
        (key, 0) => key.checked_sub(1),
        (key, offset) => (offset == REGION_PAGES - 1).then_some(key + 1),
    }
}

impl<S: DerefMut<Target = [Slot<Region>]>> Space<S> {
    /// The region that the fill has come from. Away from an edge, that could be on either side.
    fn neighbour(&self, page: u64) -> Option<Id> {
        let (key, _) = locate(page);
        let sides = match behind(page) {
            Some(behind) => [Some(behind), None],
            None => [key.checked_sub(1), Some(key + 1)],
        };
        let mut found = sides.into_iter().filter_map(|side| self.queues.find(side?));
        found.find(|&id| self.queues.value(id).whole)
    }

    /// The huge page to probe before calling [`Self::first_fault`].
    pub fn witness(&self, page: u64) -> Option<u64> {
        // Away from an edge and from other regions, the fill has come from its last fault.
        let previous = || {
            self.queues
                .find(self.trail.region)
                .filter(|_| behind(page).is_none())
        };
        if let Some(id) = self.neighbour(page).or_else(previous) {
            // A wide bet is too early in its fill for a probe to say anything.
            let region = self.queues.value(id);
            return (region.huge && !region.has_wide_bet()).then(|| self.queues.key(id));
        }
        let latest = behind(page).and(self.record.latest)?;
        let bet = self.queues.value(self.queues.find(latest)?).bet;
        bet.map(|_| latest)
    }

    /// A write to a region that is empty. The order is that of a region, or else 0.
    ///
    /// A `prefault` is the kernel populating a range, which leaves no data for a probe to find.
    pub fn first_fault(
        &mut self,
        page: u64,
        prefault: bool,
        probe: Option<Probe>,
        now: u32,
        params: &Params,
    ) -> Grant {
        let (key, _) = locate(page);
        let (mut grant, at_edge) = (Grant::default(), behind(page).is_some());
        if let Some(stale) = self.queues.find(key) {
            self.forget(stale);
        }

        let neighbour = self.neighbour(page);
        match (probe, neighbour.map(|id| *self.queues.value(id))) {
            (Some(probe), _) => {
                let passed = neighbour.is_some_and(|id| self.queues.key(id) == probe.region);
                grant.chore = self.weigh(probe, passed, params);
            }
            (None, Some(region)) if region.huge => return grant,
            (None, Some(region)) => self.score(region.used >= DENSE, params),
            (None, None) if self.runs_in(page, params) => self.score(true, params),
            (None, None) if at_edge => {}
            (None, None) => return grant,
        }

        let streak = u32::from(params.streak) << self.record.caution;
        let populating = prefault && at_edge && self.record.caution == 0;
        if (populating || u32::from(self.record.wins) >= streak) && self.may_bet(now) {
            if let Some(id) = self.entry(key) {
                self.make_huge(id, Some(Bet::new(now, 1, false)));
                self.trail.step(key, false);
                grant.order = REGION_ORDER;
            }
        }
        grant
    }

    /// Whether a long run leads to `page` from the part of a region in which the mapping begins.
    fn runs_in(&self, page: u64, params: &Params) -> bool {
        let head = behind(page).and_then(|key| self.queues.find(key));
        let needed = self.run_needed(params);
        head.is_some_and(|id| u32::from(self.queues.value(id).run) >= needed)
    }

    /// Takes a probe as evidence. Only a region that the fill has `passed` can have lost its bet;
    /// another may still be filling. Returns whether there is a new chore.
    fn weigh(&mut self, probe: Probe, passed: bool, params: &Params) -> bool {
        let Some(id) = self.queues.find(probe.region) else {
            return false;
        };
        let filled = probe.filled();
        self.score(filled >= DENSE, params);
        // A page that was filled with zeros proves nothing either way.
        if filled == 0 || params.earned(filled) {
            self.close_bet(id);
        } else if passed && self.queues.value(id).bet.is_some() {
            let region = probe.region;
            if self.assign(Chore::Trim { region }) {
                self.lose_bet(id);
                self.fragment(id, 0, Claim::Reserved);
                return true;
            }
        }
        false
    }

    fn score(&mut self, dense: bool, params: &Params) {
        let record = &mut self.record;
        record.wins = if dense {
            record.wins.saturating_add(1)
        } else {
            0
        };
        // A streak of twice what a bet needs makes up for one loss.
        if u32::from(record.wins) >= u32::from(params.streak) << (record.caution + 1) {
            record.caution = record.caution.saturating_sub(1);
        }
    }

    /// The run that earns a trial. It is short for a process that has lost none, because all of
    /// it is copied, which is most of what a short program pays.
    fn run_needed(&self, params: &Params) -> u32 {
        match self.record.caution {
            0 if params.run < REGION_PAGES => u32::from(params.run / 4),
            caution => u32::from(params.run) << caution,
        }
    }

    fn may_bet(&self, now: u32) -> bool {
        self.record.open < self.record.wins.saturating_add(2) && !self.is_short(now)
    }

    /// A write to a page that is not mapped, in a process of `total` anonymous pages.
    ///
    /// The mapping has room for a folio of `max_order`, and covers the `whole` region or not.
    pub fn fault(
        &mut self,
        page: u64,
        (max_order, whole): (u8, bool),
        total: u64,
        now: u32,
        params: &Params,
    ) -> Grant {
        let (key, offset) = locate(page);
        let Some(id) = self.entry(key) else {
            return Grant::default();
        };
        if self.queues.value(id).huge {
            // Either no huge page was to be had, or the owner has since made a hole in it.
            let unused = self.queues.value(id).bet.is_some();
            self.fragment(
                id,
                0,
                if unused {
                    Claim::Reserved
                } else {
                    Claim::Holed
                },
            );
            self.queues.set_pages(id, 0);
        }
        let strayed = self.trail.region != key;
        let backwards = whole && self.queues.value(id).last() > Some(offset);
        let returns = self.trail.step(key, backwards);
        let rising = self.follow(id, offset);
        let region = self.queues.value_mut(id);
        region.whole = whole;
        region.scattered = region.scattered.saturating_add((region.run == 0).into());
        region.returns = region.returns.saturating_add(returns);

        let mut grant = Grant::default();
        if !self.is_short(now) {
            grant.chore = self.ask_promotion(id, strayed, now, params);
            if rising && !grant.chore {
                grant.order = self.ramp(id, offset, max_order, total, params);
            }
        }

        let pages = 1 << grant.order;
        let region = self.queues.value_mut(id);
        region.used = (region.used + pages).min(REGION_PAGES);
        region.padding = region.padding.saturating_add(pages - 1);
        (region.granted, region.idle) = (grant.order, 0);
        region.order = region.order.max(grant.order);
        self.padding += u64::from(pages - 1);
        self.grew(id, pages);
        // As in the paper, filling in a page is no second use.
        let ghost = self.queues.list(id).is_some_and(List::is_ghost);
        if strayed || ghost || self.queues.value(id).size() != self.queues.size(id) {
            self.requeue(id, ghost.then_some(List::T1));
        }
        grant
    }

    /// A fault that was given a base page unasked. Returns whether there is a new chore.
    pub fn missed(&mut self, page: u64, whole: bool, now: u32, params: &Params) -> bool {
        // The region may have been promoted since, and must not be taken to have a hole.
        let known = self.queues.find(locate(page).0);
        let current = known.is_some_and(|id| !self.queues.value(id).huge);
        (current || (known.is_none() && !self.queues.is_full()))
            && self.fault(page, (0, whole), 0, now, params).chore
    }

    pub(super) fn grew(&mut self, id: Id, pages: u16) {
        let resident = self.queues.pages(id).saturating_add(pages);
        self.queues.set_pages(id, resident.min(REGION_PAGES));
    }

    /// Extends or restarts a region's run. Returns whether it was extended upwards.
    pub(super) fn follow(&mut self, id: Id, offset: u16) -> bool {
        let region = self.queues.value_mut(id);
        let granted = 1 << region.granted;
        let last = region.last();
        (region.cursor, region.granted) = (offset + 1, 0);
        match last {
            // The kernel may have mapped less than was granted.
            Some(last) if offset > last && offset - last <= granted => {
                region.run = (region.run + (offset - last)).min(REGION_PAGES);
                region.used = region.used.saturating_sub(granted - (offset - last));
                self.refund(id, granted - 1);
                return true;
            }
            Some(last) if offset + 1 == last => region.run = (region.run + 1).min(REGION_PAGES),
            _ => (region.run, region.anchored) = (0, offset == 0 || offset == REGION_PAGES - 1),
        }
        false
    }

    /// Whether a region is being filled in turn with others: quickly and in no order, or by a run
    /// from which the fill has just `strayed`.
    fn is_swarmed(&self, region: &Region, strayed: bool, params: &Params) -> bool {
        let needed = u16::from(params.scatter) << self.record.wariness;
        let scattered = u16::from(region.scattered) >= needed && region.returns >= MIN_RETURNS;
        let abreast =
            strayed && region.anchored && region.run >= needed && self.record.caution == 0;
        needed > 0 && (scattered || abreast) && region.claim == Claim::Reserved
    }

    /// Queues a promotion if this fault makes the region promising or takes it past the threshold.
    fn ask_promotion(&mut self, id: Id, strayed: bool, now: u32, params: &Params) -> bool {
        let region = *self.queues.value(id);
        if !region.whole || region.wait > 0 || region.claim == Claim::Demoted {
            return false;
        }
        let earned = region.claim == Claim::Reserved && params.earned(region.touched() + 1);
        let run = self.run_needed(params);
        let on_trial = !earned;
        let promising = region.anchored && u32::from(region.run) >= run && self.may_bet(now);
        let swarmed = self.is_swarmed(&region, strayed, params);
        let region = self.queues.key(id);
        let asked = match earned || promising {
            true => self.assign(Chore::Promote { region, on_trial }),
            false => swarmed && self.assign(Chore::Gamble { region }),
        };
        if asked {
            self.queues.value_mut(id).wait = 1;
        }
        asked
    }

    /// The largest folio that is no longer than the run so far and fits the padding budget.
    fn ramp(&self, id: Id, offset: u16, max_order: u8, total: u64, params: &Params) -> u8 {
        if params.padding == 0 || max_order < MIN_ORDER {
            return 0;
        }
        let budget = total.saturating_mul(params.padding.into()) / 1000 + MIN_PADDING;
        let spare = budget.saturating_sub(self.padding) + 1;
        let pages = spare.min(self.queues.value(id).run.into());
        let order = pages.checked_ilog2().unwrap_or(0);
        let order = order.min(offset.trailing_zeros()) as u8;
        Some(order.min(max_order))
            .filter(|&order| order >= MIN_ORDER)
            .unwrap_or(0)
    }
}
