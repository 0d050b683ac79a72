// SPDX-License-Identifier: GPL-2.0

//! The AMSQM paper's TLBs: one for instructions and one for data, fully associative, LRU, with one
//! entry for a page of any size.

use crate::access::Kind;

/// An aligned page of 2^`order` blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Page {
    pub(crate) start: u64,
    pub(crate) order: u8,
}

impl Page {
    pub(crate) fn around(block: u64, order: u8) -> Self {
        let start = block >> order << order;
        Self { start, order }
    }

    pub(crate) fn contains(self, block: u64) -> bool {
        Self::around(block, self.order) == self
    }
}

struct Tlb {
    capacity: usize,
    /// The most recently used first.
    entries: Vec<Page>,
    misses: u64,
}

pub(crate) struct Tlbs([Tlb; 2]);

impl Tlbs {
    pub(crate) fn new(instruction_entries: u16, data_entries: u16) -> Self {
        Self([instruction_entries, data_entries].map(|capacity| Tlb {
            capacity: capacity.into(),
            entries: Vec::new(),
            misses: 0,
        }))
    }

    pub(crate) fn translate(&mut self, page: Page, kind: Kind) {
        let tlb = &mut self.0[usize::from(kind != Kind::Fetch)];
        match tlb.entries.iter().position(|&entry| entry == page) {
            Some(position) => tlb.entries[..=position].rotate_right(1),
            None => {
                tlb.misses += 1;
                tlb.entries.insert(0, page);
                tlb.entries.truncate(tlb.capacity);
            }
        }
    }

    /// Drops the entries for `page` and for whatever lies inside it.
    pub(crate) fn invalidate(&mut self, page: Page) {
        for tlb in &mut self.0 {
            tlb.entries.retain(|entry| !page.contains(entry.start));
        }
    }

    pub(crate) fn extras(&self) -> Vec<(&'static str, u64)> {
        let [instruction, data] = &self.0;
        vec![
            ("tlb_misses", instruction.misses + data.misses),
            ("itlb_misses", instruction.misses),
        ]
    }
}
