// SPDX-License-Identifier: GPL-2.0

//! Second chance, over any order of candidates. In the order of arrival, it is CLOCK.

use super::Cache;
use crate::access::Access;
use crate::hash::{make_room_for_churn, BlockMap};

/// The order in which the frames of a full cache become candidates.
pub(crate) trait Order {
    /// A block has been read into a frame.
    fn admit(&mut self, slot: u32, block: u64);
    /// The first candidate that `spare` refuses. The others go round again.
    fn victim(&mut self, spare: impl FnMut(u32) -> bool) -> u32;
}

#[derive(Clone, Copy)]
struct Frame {
    block: u64,
    /// Uses since it was read or spared, up to 2. The one that reads it in is the first.
    uses: u8,
}

pub(crate) struct SecondChance<O> {
    pages: usize,
    slots: BlockMap<u32>,
    frames: Vec<Frame>,
    order: O,
}

impl<O: Order> SecondChance<O> {
    pub(crate) fn with_order(pages: usize, order: O) -> Self {
        Self {
            pages,
            slots: BlockMap::default(),
            frames: Vec::new(),
            order,
        }
    }

    fn insert(&mut self, frame: Frame) {
        let mut slot = self.frames.len() as u32;
        if self.frames.len() < self.pages {
            self.frames.push(frame);
            make_room_for_churn(&mut self.slots, self.pages);
        } else {
            let spare = |slot: u32| std::mem::replace(&mut self.frames[slot as usize].uses, 1) > 1;
            slot = self.order.victim(spare);
            let old = std::mem::replace(&mut self.frames[slot as usize], frame);
            self.slots.remove(&old.block);
        }
        self.slots.insert(frame.block, slot);
        self.order.admit(slot, frame.block);
    }
}

impl<O: Order> Cache for SecondChance<O> {
    fn access(&mut self, Access { block, .. }: Access) -> bool {
        let Some(&slot) = self.slots.get(&block) else {
            self.insert(Frame { block, uses: 1 });
            return false;
        };
        let uses = &mut self.frames[slot as usize].uses;
        *uses = (*uses + 1).min(2);
        true
    }

    fn prefetch(&mut self, block: u64) -> bool {
        let absent = !self.slots.contains_key(&block);
        if absent {
            self.insert(Frame { block, uses: 0 });
        }
        absent
    }
}

pub(crate) struct Hand {
    next: u32,
    frames: u32,
}

impl Order for Hand {
    fn admit(&mut self, _slot: u32, _block: u64) {}

    fn victim(&mut self, mut spare: impl FnMut(u32) -> bool) -> u32 {
        loop {
            let slot = self.next;
            self.next = (slot + 1) % self.frames;
            if !spare(slot) {
                return slot;
            }
        }
    }
}

pub(crate) type Clock = SecondChance<Hand>;

impl Clock {
    pub(crate) fn new(pages: usize) -> Self {
        let frames = pages as u32;
        Self::with_order(pages, Hand { next: 0, frames })
    }
}
