// SPDX-License-Identifier: GPL-2.0
//! One CPU's TLB: set-associative, LRU, and shared by all page sizes.

use crate::paging::{Mapping, HUGE_SHIFT};
use crate::{Config, PAGE_SHIFT};

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The virtual address, in units of the mapping's size.
    page: u64,
    mapping: Mapping,
    /// When the entry last agreed with the page tables.
    checked: u64,
}

pub(crate) struct Tlb {
    entries: Box<[Entry]>,
    ways: usize,
    set_mask: usize,
    run_shift: Option<u32>,
    /// Counts flushes. Entries checked before `emptied` are gone.
    now: u64,
    emptied: u64,
}

impl Tlb {
    pub fn new(config: &Config) -> Self {
        Self {
            entries: vec![Entry::default(); config.tlb_entries].into(),
            ways: config.tlb_ways,
            set_mask: config.tlb_entries / config.tlb_ways - 1,
            run_shift: (config.tlb_coalesce_kib * 1024).checked_ilog2(),
            now: 1,
            emptied: 1,
        }
    }

    /// The size of a run of small pages that one entry can cover.
    pub fn run_shift(&self) -> Option<u32> {
        self.run_shift
    }

    pub fn flush_all(&mut self) {
        self.now += 1;
        self.emptied = self.now;
    }

    /// One entry was flushed, but which is unknown. Each is therefore compared
    /// with the page tables at its next use, and misses if they have changed.
    pub fn flush_one(&mut self) {
        self.now += 1;
    }

    fn set(&mut self, page: u64) -> &mut [Entry] {
        &mut self.entries[(page as usize & self.set_mask) * self.ways..][..self.ways]
    }

    /// Translates `address`. On a miss, returns the mapping that `walk` found.
    pub fn access(&mut self, address: u64, walk: impl Fn() -> Mapping) -> Option<Mapping> {
        let (now, emptied) = (self.now, self.emptied);
        let shifts = [Some(PAGE_SHIFT), Some(HUGE_SHIFT), self.run_shift];
        for shift in shifts.into_iter().flatten() {
            let page = address >> shift;
            let set = self.set(page);
            let Some(way) = set.iter().position(|entry| {
                entry.page == page && entry.mapping.shift == shift && entry.checked >= emptied
            }) else {
                continue;
            };
            if set[way].checked == now || set[way].mapping == walk() {
                set[way].checked = now;
                set[..=way].rotate_right(1);
                return None;
            }
            set[way] = Entry::default();
            set[way..].rotate_left(1);
        }

        let mapping = walk();
        let page = address >> mapping.shift;
        let set = self.set(page);
        set.rotate_right(1);
        set[0] = Entry {
            page,
            mapping,
            checked: now,
        };
        Some(mapping)
    }
}
