// SPDX-License-Identifier: GPL-2.0

//! AMSQM as published. Documentation/amsqm.rst says how the gaps in its pseudo-code are filled.

use super::arc::{self, Arc, Lists, Overflow};
use super::tlb::{Page, Tlbs};
use super::Cache;
use crate::access::{Access, Kind};
use crate::hash::BlockMap;
use clap::value_parser;
use pagewise_policy::amsqm::{Balance, Id, List, Queues};
use std::collections::{BTreeMap, HashSet};

/// The paper's largest page, of 256 KiB, whose blocks fill a `u64` of bits.
const MAX_ORDER: u8 = 6;

#[derive(clap::Args, Clone, Debug)]
pub(crate) struct AmsqmOptions {
    /// Page sizes, each twice the last: 1 is 4 KiB alone, 7 goes up to 256 KiB
    #[arg(long, value_name = "N", default_value_t = MAX_ORDER + 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=i64::from(MAX_ORDER) + 1))]
    page_sizes: u8,
    /// The weight in a size's rank of its excess, as against its age
    #[arg(long, default_value_t = Balance::default().alpha)]
    #[arg(value_name = "N", value_parser = value_parser!(u8).range(0..=100))]
    alpha_percent: u8,
    /// The bound on a page's reference count, for each base page
    #[arg(long, default_value_t = Balance::default().beta)]
    #[arg(value_name = "N", value_parser = value_parser!(u8).range(1..=64))]
    beta: u8,
    /// The share of the bound that a count falls back to
    #[arg(long, default_value_t = Balance::default().gamma)]
    #[arg(value_name = "N", value_parser = value_parser!(u8).range(0..=50))]
    gamma_percent: u8,
    /// The share of a reservation whose use earns a promotion
    #[arg(long, default_value_t = Balance::default().threshold)]
    #[arg(value_name = "N", value_parser = value_parser!(u8).range(1..=100))]
    threshold_percent: u8,
    /// Depart from the paper, as the module does: a write demotes nothing
    #[arg(long)]
    keep_on_write: bool,
    /// Entries in the instruction TLB
    #[arg(long, value_name = "N", default_value_t = 32)]
    #[arg(value_parser = value_parser!(u16).range(1..=4096))]
    itlb_entries: u16,
    /// Entries in the data TLB
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = value_parser!(u16).range(1..=4096))]
    dtlb_entries: u16,
}

impl AmsqmOptions {
    fn tlbs(&self) -> Tlbs {
        Tlbs::new(self.itlb_entries, self.dtlb_entries)
    }

    pub(crate) fn arc(&self, pages: usize) -> impl Cache {
        Arc::new(pages, self.tlbs())
    }

    pub(crate) fn amsqm(&self, pages: usize) -> impl Cache {
        Amsqm {
            pages: pages as u64,
            max_order: (self.page_sizes - 1).min(pages.ilog2() as u8),
            balance: Balance {
                alpha: self.alpha_percent,
                beta: self.beta,
                gamma: self.gamma_percent,
                threshold: self.threshold_percent,
            },
            keep_on_write: self.keep_on_write,
            lists: Queues::new(Vec::new()),
            starts: BlockMap::default(),
            ever_ghost: HashSet::new(),
            reservations: BTreeMap::new(),
            clock: 0,
            tlbs: self.tlbs(),
            promotions: 0,
            demotions: 0,
            prefetched: 0,
        }
    }
}

/// The bits of `page`'s blocks, among those of the largest page around it.
fn bits(page: Page) -> u64 {
    (u64::MAX >> (64 - (1 << page.order))) << (page.start % 64)
}

/// A reservation, or a whole page once it has been promoted. It holds all its frames either way.
#[derive(Clone, Copy, Default)]
struct Frames {
    /// The [`bits`] of the blocks that have been fetched.
    valid: u64,
    promoted: bool,
    /// Its key in `Amsqm::reservations`, or 0.
    used_at: u64,
}

/// Entries, resident or ghost, never overlap, so each is keyed by its first block.
struct Amsqm {
    pages: u64,
    max_order: u8,
    balance: Balance,
    keep_on_write: bool,
    lists: Lists<Frames>,
    /// For each 64 blocks, the [`bits`] of those at which an entry starts.
    starts: BlockMap<u64>,
    ever_ghost: HashSet<Page>,
    /// The resident entries that have frames to spare, by the time of their last use.
    reservations: BTreeMap<u64, Id>,
    clock: u64,
    tlbs: Tlbs,
    promotions: u64,
    demotions: u64,
    prefetched: u64,
}

impl Amsqm {
    fn page(&self, id: Id) -> Page {
        Page::around(self.lists.key(id), self.lists.size(id))
    }

    fn starts(&self, block: u64) -> u64 {
        self.starts.get(&(block / 64)).copied().unwrap_or(0)
    }

    /// SP(x): the entry that holds a block.
    fn find(&self, block: u64) -> Option<Id> {
        let below = self.starts(block) & u64::MAX >> (63 - block % 64);
        let start = block / 64 * 64 + u64::from(below.checked_ilog2()?);
        let id = self.lists.find(start);
        id.filter(|&id| self.page(id).contains(block))
    }

    fn insert(&mut self, page: Page, list: List) -> Id {
        *self.starts.entry(page.start / 64).or_default() |= 1 << (page.start % 64);
        arc::insert(&mut self.lists, page.start, page.order, list)
    }

    /// Sets an entry's frames, which makes it the latest reservation if it is one.
    fn set_frames(&mut self, id: Id, valid: u64, promoted: bool) {
        let reserved = valid != 0 && valid != bits(self.page(id));
        self.clock += 1;
        let used_at = if reserved { self.clock } else { 0 };
        let frames = Frames {
            valid,
            promoted,
            used_at,
        };
        let before = std::mem::replace(self.lists.value_mut(id), frames);
        if before.used_at != 0 {
            self.reservations.remove(&before.used_at);
        }
        if reserved {
            self.reservations.insert(used_at, id);
        }
    }

    /// Breaks up the least recently used reservations, until a page of `order` fits. What they
    /// had fetched goes to Q as base pages.
    fn preempt(&mut self, order: u8) {
        while !self.fits(order) {
            let Some((_, &id)) = self.reservations.first_key_value() else {
                return;
            };
            let (page, valid) = (self.page(id), self.lists.value(id).valid);
            self.remove(id);
            let blocks = (0..1 << page.order).map(|offset| Page::around(page.start + offset, 0));
            for block in blocks.filter(|&block| valid & bits(block) != 0) {
                let id = self.insert(block, List::Q);
                self.set_frames(id, bits(block), false);
            }
        }
    }

    fn remove(&mut self, id: Id) {
        let page = self.page(id);
        self.set_frames(id, 0, false);
        self.tlbs.invalidate(page);
        *self.starts.entry(page.start / 64).or_default() &= !bits(page);
        self.lists.remove(id);
    }

    fn fits(&self, order: u8) -> bool {
        self.lists.resident() + (1 << order) <= self.pages
    }

    /// Release: a size evicts one of its own pages, if it has any.
    fn release(&mut self, order: u8, hit_b2: bool) {
        if let Some((id, ghost)) = self.lists.release(order, hit_b2) {
            let page = self.page(id);
            self.tlbs.invalidate(page);
            if order > 0 {
                self.ever_ghost.insert(page);
            }
            self.set_frames(id, 0, false);
            self.lists.place(id, order, ghost);
        }
    }

    /// IncreaseBuffer: the sizes with the highest rank give up pages until one of `order` fits.
    fn increase(&mut self, order: u8, hit_b2: bool) {
        while !self.fits(order) {
            let donor = self.lists.donor(&self.balance, |_| true);
            let donor = donor.expect("memory that is full holds a page");
            let resident = [List::T1, List::T2, List::Q];
            match self.lists.oldest_of(donor, &resident) {
                Some(id) if donor != order => {
                    self.remove(id);
                    self.lists.concede(donor, 1 << donor);
                }
                _ => self.release(order, hit_b2),
            }
        }
    }

    /// Makes room for a page at its own size's expense, or at others' if that size has none.
    fn make_room(&mut self, order: u8, hit_b2: bool) {
        if !self.fits(order) {
            self.release(order, hit_b2);
        }
        self.increase(order, hit_b2);
    }

    fn revive(&mut self, id: Id, ghost: List) {
        let order = self.lists.size(id);
        self.lists.adapt(order, ghost);
        self.preempt(order);
        if ghost == List::B2 && self.lists.is_frequent(id, order, &self.balance) {
            self.increase(order, true);
            self.lists.reset_count(id, order, &self.balance);
            let target = self.lists.target(order) + (1 << order);
            self.lists.set_target(order, target.min(self.pages));
        } else {
            self.make_room(order, ghost == List::B2);
        }
        self.lists.place(id, order, List::T2);
    }

    /// Reserves the largest page around a block that overlaps no entry, and that fits or has one
    /// of its size to replace. One that was a ghost before, and is forgotten, is demoted instead.
    fn reserve(&mut self, block: u64) -> Id {
        let mut pages = (1..=self.max_order)
            .rev()
            .map(|order| Page::around(block, order));
        let page = pages.find(|&page| {
            let affordable = self.fits(page.order) || self.lists.entries(page.order) > 0;
            affordable && self.starts(block) & bits(page) == 0
        });
        let mut page = page.unwrap_or(Page::around(block, 0));
        let mut list = List::T1;
        while self.ever_ghost.contains(&page) {
            (page, list) = (Page::around(block, page.order - 1), List::Q);
        }
        self.demotions += u64::from(list == List::Q);

        self.preempt(page.order);
        if !self.fits(page.order) {
            match arc::overflow(&self.lists, page.order) {
                Overflow::Discard(id) | Overflow::Release(Some(id)) => self.remove(id),
                Overflow::Release(None) => {}
            }
        }
        self.make_room(page.order, false);
        self.insert(page, list)
    }

    /// Halves a page until the block that was written stands alone. The halves go to the Q lists,
    /// but for those in which nothing has been fetched.
    fn demote(&mut self, id: Id, written: u64) -> Id {
        let (whole, frames) = (self.page(id), *self.lists.value(id));
        self.remove(id);
        self.demotions += 1;
        let mut fragment = |page| {
            let valid = frames.valid & bits(page);
            let id = (valid != 0).then(|| self.insert(page, List::Q))?;
            self.set_frames(id, valid, frames.promoted);
            Some(id)
        };
        for order in (0..whole.order).rev() {
            fragment(Page::around(written ^ 1 << order, order));
        }
        fragment(Page::around(written, 0)).expect("the block has been fetched")
    }

    fn promote_if_earned(&mut self, id: Id) {
        let (page, frames) = (self.page(id), *self.lists.value(id));
        let (used, size) = (frames.valid.count_ones(), 1 << page.order);
        let earned = used * 100 >= size * u32::from(self.balance.threshold);
        if earned && !frames.promoted && page.order > 0 {
            self.tlbs.invalidate(page);
            self.promotions += 1;
            self.prefetched += u64::from(size - used);
            self.set_frames(id, bits(page), true);
        }
    }
}

impl Cache for Amsqm {
    fn access(&mut self, Access { block, kind }: Access) -> bool {
        let bit = bits(Page::around(block, 0));
        let found = self.find(block);
        let hit = found.is_some_and(|id| self.lists.value(id).valid & bit != 0);
        let mut id = found.unwrap_or_else(|| self.reserve(block));
        let order = self.lists.size(id);
        match found.and_then(|id| self.lists.list(id)) {
            Some(ghost @ (List::B1 | List::B2)) => self.revive(id, ghost),
            Some(List::T1) if !hit => self.lists.place(id, order, List::T1),
            Some(_) => self.lists.place(id, order, List::T2),
            None => {}
        }
        self.lists.reference(id, order, 1, &self.balance);
        let frames = *self.lists.value(id);
        self.set_frames(id, frames.valid | bit, frames.promoted);
        self.promote_if_earned(id);
        if kind == Kind::Write && order > 0 && !self.keep_on_write {
            id = self.demote(id, block);
        }

        let mapped = match self.lists.value(id).promoted {
            true => self.page(id),
            false => Page::around(block, 0),
        };
        self.tlbs.translate(mapped, kind);
        hit
    }

    fn extras(&self) -> Vec<(&'static str, u64)> {
        let mut extras = self.tlbs.extras();
        extras.extend([
            ("promotions", self.promotions),
            ("demotions", self.demotions),
            ("prefetched", self.prefetched),
        ]);
        extras
    }
}
