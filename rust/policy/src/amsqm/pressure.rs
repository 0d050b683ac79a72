// SPDX-License-Identifier: GPL-2.0

//! What to give up when memory is short, and how much to read back at a time.
//!
//! Zeros go first, then cold regions. A huge page has one accessed bit, behind which its cold
//! parts hide; so while a process keeps faulting on swap, its large pages are demoted, in order of
//! rank, to the size that those faults call for.

use super::fault::Grant;
use super::queues::SIZES;
use super::region::{locate, Claim};
use super::space::{Chore, Params, Space};
use super::table::{Id, List, Slot};
use super::{Region, REGION_ORDER, REGION_PAGES};
use core::ops::DerefMut;

/// The slots or entries that one call looks at, to bound the time for which a lock is held.
const SEARCH: usize = 256;

impl<S: DerefMut<Target = [Slot<Region>]>> Space<S> {
    /// Whether the process is faulting on swap for want of memory.
    pub fn is_short(&self, now: u32) -> bool {
        self.shortage.lasts(now)
    }

    /// A fault on a page that was swapped out. The order is that of the block to read.
    ///
    /// It is `major` if the page has to be read; `reclaiming` tells that others are being evicted.
    pub fn swap_fault(
        &mut self,
        page: u64,
        (major, reclaiming): (bool, bool),
        now: u32,
        params: &Params,
    ) -> Grant {
        let (key, offset) = locate(page);
        let Some(id) = self.entry(key) else {
            return Grant::default();
        };
        self.locality.record(self.queues.value(id).last(), offset);
        self.queues.value_mut(id).granted = 0;
        self.follow(id, offset);
        if let Some(ghost) = self.queues.list(id).filter(|list| list.is_ghost()) {
            self.queues.adapt(self.queues.size(id), ghost);
        }
        let region = self.queues.value_mut(id);
        (region.idle, region.huge) = (0, false);
        let by_run = region.run.checked_ilog2().filter(|&order| order >= 3);
        let (scattered, by_demand) = (region.run == 0, region.demand.order);
        let chore = scattered && self.note_demand(id, params);
        self.grew(id, 1);
        self.requeue(id, Some(List::T2));
        if !major {
            return Grant { order: 0, chore };
        }

        let order = self.locality.order().max(by_run.unwrap_or(0) as u8);
        let block = |order: u8| Some(order.min(params.fetch_order)).filter(|&order| order >= 2);
        // Demand says nothing of which pages are used together, and so asks for no page size.
        self.want(block(order).unwrap_or(0));
        let demoted = reclaiming && self.shortage.strike(now) && self.demote(params);
        Grant {
            order: block(order.max(by_demand)).unwrap_or(0),
            chore: chore || demoted,
        }
    }

    /// Raises the target of the size that would have served a fault, at the others' expense.
    fn want(&mut self, order: u8) {
        for size in 0..SIZES {
            let target = self.queues.target(size);
            let gain = if size == order { REGION_PAGES } else { 0 };
            self.queues
                .set_target(size, target - target.div_ceil(16) + u64::from(gain));
        }
    }

    /// Pre-empts reservations, oldest first, until it comes to large folios, and demotes those.
    fn demote(&mut self, params: &Params) -> bool {
        let sizes = (0..SIZES).rev();
        let order = sizes.max_by_key(|&size| self.queues.target(size));
        let order = order.unwrap_or(0);
        for _ in 0..SEARCH / 8 {
            let donor = self.queues.donor(&params.balance, |size| size > order);
            let Some((id, _)) = donor.and_then(|size| self.queues.release(size, false)) else {
                break;
            };
            let (region, before) = (self.queues.key(id), *self.queues.value(id));
            let large = before.order > order;
            if large && !self.assign(Chore::Demote { region, order }) {
                break;
            }
            let holed = before.claim == Claim::Holed;
            self.fragment(id, order, if holed { Claim::Holed } else { Claim::Demoted });
            self.queues.reset_count(id, REGION_ORDER, &params.balance);
            if large {
                return true;
            }
        }
        false
    }

    pub fn has_suspects(&self) -> bool {
        self.shortage.unsearched > 0
    }

    /// Makes [`Self::next_suspect`] go over every region again.
    pub fn suspect_all(&mut self) {
        self.shortage.suspect(self.queues.capacity());
    }

    /// A huge page that has not been probed for zeros since it was last used. One on trial may
    /// still be filling, and is spared unless it is one of many. When reclaim is `desperate`, any huge page will do.
    pub fn next_suspect(&mut self, desperate: bool) -> Option<u64> {
        for _ in 0..self.shortage.unsearched.min(SEARCH) {
            let shortage = &mut self.shortage;
            shortage.unsearched -= 1;
            shortage.cursor = (shortage.cursor + 1).checked_rem(self.queues.capacity())?;
            let Some(id) = self.queues.at(shortage.cursor) else {
                continue;
            };
            let region = self.queues.value_mut(id);
            let spared = region.checked || region.bet.is_some_and(|bet| !bet.wide);
            if region.huge && (desperate || !spared) {
                region.checked = true;
                return Some(self.queues.key(id));
            }
        }
        None
    }

    /// A suspect could not be probed just now, and is to be offered again.
    pub fn postpone(&mut self, region: u64) {
        if let Some(id) = self.queues.find(region) {
            self.queues.value_mut(id).checked = false;
            self.suspect_all();
        }
    }

    /// Reports that reclaim has split a suspect.
    pub fn trimmed(&mut self, region: u64) {
        let Some(id) = self.queues.find(region) else {
            return;
        };
        if self.queues.value(id).has_wide_bet() {
            self.lose_bet(id);
            self.fragment(id, 0, Claim::Reserved);
        } else {
            self.fragment(id, 0, Claim::Holed);
        }
    }

    pub fn has_cold(&self) -> bool {
        self.shortage.has_cold
    }

    /// The cold region that a size would give up: ARC's choice, or else its oldest.
    fn cold_entry(&self, size: u8, params: &Params) -> Option<Id> {
        let chosen = self.queues.release(size, false).map(|(id, _)| id);
        let oldest = self.queues.oldest_of(size, &[List::T1, List::T2, List::Q]);
        let mut candidates = chosen.into_iter().chain(oldest);
        candidates.find(|&id| self.queues.value(id).idle >= params.cold)
    }

    /// The region that reclaim should take from: a cold one, of the size with the highest rank.
    pub fn victim(&mut self, params: &Params) -> Option<u64> {
        let has_cold = |size| self.cold_entry(size, params).is_some();
        let donor = self.queues.donor(&params.balance, has_cold);
        let id = donor.and_then(|size| self.cold_entry(size, params));
        self.shortage.has_cold = id.is_some();
        id.map(|id| self.queues.key(id))
    }

    /// Reports the pages taken from a victim. One with nothing more to give becomes a ghost.
    pub fn evicted(&mut self, region: u64, pages: u16) {
        let Some(id) = self.queues.find(region) else {
            return;
        };
        let left = self.queues.pages(id).saturating_sub(pages);
        self.queues.set_pages(id, left);
        self.queues.concede(self.queues.size(id), pages);
        if (pages == 0 || left == 0) && !self.queues.list(id).is_some_and(List::is_ghost) {
            self.bury(id);
        }
    }
}
