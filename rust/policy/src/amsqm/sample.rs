// SPDX-License-Identifier: GPL-2.0

//! Recency, promotion and the return of waste, from periodic samples of the page tables.

use super::region::{Claim, DENSE, WASTEFUL};
use super::space::{Params, Space};
use super::table::{Id, List, Slot};
use super::{Region, REGION_ORDER, REGION_PAGES};
use core::ops::{DerefMut, Range};

/// A bet younger than this many milliseconds has had no time to fill.
const GRACE: u16 = 40;
/// A bet stays open while it gains more than this many pages between samples.
const GROWTH: u16 = 32;
/// The pages that a promotion may read from swap, and that a region may lose unnoticed.
const SLACK: u16 = REGION_PAGES - DENSE;
/// The samples for which a region is left alone after its owner has made holes in it.
const SETTLE: u8 = 4;

/// What a region holds, in base pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub region: u64,
    pub present: u16,
    /// Accessed since the last sample.
    pub young: u16,
    /// Mapped by another process too.
    pub shared: u16,
    /// In large folios that are partly unmapped, and so hold memory that nobody can use.
    pub stranded: u16,
    pub swapped: u16,
    /// The order of its largest folio.
    pub order: u8,
    /// One PMD maps it.
    pub huge: bool,
    /// One mapping covers it.
    pub whole: bool,
    pub locked: bool,
}

impl Sample {
    fn used(&self) -> u16 {
        self.present.saturating_add(self.swapped).min(REGION_PAGES)
    }

    /// Whether a collapse would neither copy shared pages nor wait long for swap.
    fn can_collapse(&self) -> bool {
        self.whole && !self.huge && self.shared == 0 && self.swapped <= SLACK && self.present > 0
    }

    /// Whether a promotion that a fault asked for still holds.
    pub fn confirms(&self, on_trial: bool, params: &Params) -> bool {
        self.can_collapse() && (on_trial || params.earned(self.used()))
    }

    /// Whether a gamble may be made. One on locked memory could not be taken back.
    pub fn allows_gamble(&self) -> bool {
        self.can_collapse() && !self.locked
    }
}

/// What to do about a region that was just sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Collapse it, and call [`Space::promoted`].
    Promote,
    /// Count its pages of zeros, and call [`Space::inspected`].
    Inspect,
    /// Split the folios that are partly unmapped.
    Unstrand,
}

impl<S: DerefMut<Target = [Slot<Region>]>> Space<S> {
    /// Takes in a sample.
    pub fn observe(&mut self, sample: &Sample, now: u32, params: &Params) -> Option<Step> {
        let known = self.queues.find(sample.region);
        let before = known.map(|id| *self.queues.value(id));
        let bet = before.and_then(|region| region.bet);
        if bet.is_some_and(|bet| (now as u16).wrapping_sub(bet.since) < GRACE) {
            // The sample may even be older than the bet.
            self.queues.value_mut(known?).pass = self.pass;
            return None;
        }
        if sample.used() == 0 {
            self.forget(known?);
            return None;
        }
        let id = self.entry(sample.region)?;
        self.note_shape(id, sample);
        self.note_use(id, sample, params);

        let region = self.queues.value_mut(id);
        let waiting = region.wait > 0;
        region.wait = region.wait.saturating_sub(1);
        let private = sample.shared == 0 && !sample.locked;
        if sample.huge {
            let unvetted = !matches!(before, Some(Region { doomed: false, .. }));
            let went_cold = region.idle >= params.cold && !region.seen_cold;
            let due = bet.is_some() || unvetted || went_cold;
            if sample.locked {
                self.close_bet(id);
            }
            (due && private).then_some(Step::Inspect)
        } else if !waiting && !self.is_short(now) && self.deserves(id, sample, params) {
            Some(Step::Promote)
        } else {
            (sample.stranded > 0 && private).then_some(Step::Unstrand)
        }
    }

    fn note_shape(&mut self, id: Id, sample: &Sample) {
        if !sample.huge {
            self.close_bet(id);
        } else if !self.queues.value(id).huge {
            self.make_huge(id, None);
        }
        let region = self.queues.value_mut(id);
        let holed = sample.used() + SLACK < region.touched();
        if holed {
            region.claim = Claim::Holed;
        }
        if holed || (region.huge && !sample.huge) {
            region.wait = SETTLE;
        }
        (region.used, region.order) = (sample.used(), sample.order);
        (region.huge, region.whole) = (sample.huge, sample.whole);
        (region.pass, region.doomed) = (self.pass, false);
        (region.scattered, region.returns) = (region.scattered / 2, region.returns / 2);
        if sample.order == 0 {
            self.refund(id, u16::MAX);
        }
        self.queues.set_pages(id, sample.present.min(REGION_PAGES));
    }

    fn note_use(&mut self, id: Id, sample: &Sample, params: &Params) {
        let list = self.queues.list(id);
        let region = self.queues.value_mut(id);
        let again = core::mem::replace(&mut region.sampled, true);
        if sample.young > 0 {
            (region.idle, region.checked, region.seen_cold) = (0, false, false);
            self.requeue(id, Some(if again { List::T2 } else { List::T1 }));
            self.queues
                .reference(id, REGION_ORDER, sample.young, &params.balance);
            if sample.huge {
                self.shortage.suspect(self.queues.capacity());
            }
            return;
        }

        region.idle = region.idle.saturating_add(1);
        let (size, cold) = (region.size(), region.idle >= params.cold);
        if sample.swapped > sample.present && !list.is_some_and(List::is_ghost) {
            self.bury(id);
        } else if size != self.queues.size(id) {
            self.requeue(id, None);
        }
        self.shortage.has_cold |= cold && sample.present > 0;
    }

    /// Makes a region a ghost.
    pub(super) fn bury(&mut self, id: Id) {
        let frequent = self.queues.list(id) == Some(List::T2);
        self.requeue(id, Some(if frequent { List::B2 } else { List::B1 }));
    }

    fn deserves(&self, id: Id, sample: &Sample, params: &Params) -> bool {
        let region = self.queues.value(id);
        let dense = region.used >= DENSE && params.earned(region.used);
        // Padding is worth its memory only where a good part of the region is hot.
        let earned = params.earned(region.touched()) && sample.young >= sample.present / 8;
        let entitled = match region.claim {
            Claim::Reserved => dense || earned,
            Claim::Demoted => {
                (dense || earned) && self.queues.is_frequent(id, REGION_ORDER, &params.balance)
            }
            Claim::Holed => dense,
        };
        entitled && sample.young > 0 && sample.can_collapse()
    }

    /// Takes the count of a huge page's zero pages. Returns whether to split it into base pages.
    pub fn inspected(&mut self, region: u64, zeros: u16, params: &Params) -> bool {
        let Some(id) = self.queues.find(region) else {
            return false;
        };
        let filled = REGION_PAGES.saturating_sub(zeros);
        let region = self.queues.value_mut(id);
        let cold = region.idle >= params.cold;
        // A page of nothing but zeros was most likely cleared for later use, but not at random.
        let wide = region.has_wide_bet();
        let sparse = (filled > 0 || wide) && !params.earned(filled);
        match &mut region.bet {
            Some(bet) if sparse && filled > bet.filled + GROWTH => bet.filled = filled,
            Some(_) if sparse => {
                self.lose_bet(id);
                self.fragment(id, 0, Claim::Reserved);
                return true;
            }
            Some(_) => {
                self.close_bet(id);
                self.record.wariness = self.record.wariness.saturating_sub(wide.into());
            }
            None if sparse || (cold && filled > 0 && zeros >= WASTEFUL) => {
                self.fragment(id, 0, Claim::Holed);
                return true;
            }
            None => region.seen_cold = cold,
        }
        false
    }

    /// Forgets the regions, in some of the slots, that the pass now ending did not find.
    pub fn sweep(&mut self, slots: Range<usize>) {
        for position in slots.start..slots.end.min(self.queues.capacity()) {
            let entry = self.queues.at(position);
            if let Some(id) = entry.filter(|&id| self.queues.value(id).pass != self.pass) {
                self.forget(id);
            }
        }
    }

    /// Starts a new pass over the process's regions, after [`Self::sweep`] has covered all slots.
    pub fn next_pass(&mut self) {
        self.pass = self.pass.wrapping_add(1);
    }
}
