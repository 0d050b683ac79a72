// SPDX-License-Identifier: GPL-2.0

//! What is kept for each cache frame, and the rings that link the frames.

use super::chance::History;

/// No slot.
pub(super) const NONE: u32 = u32::MAX;

/// A place on a disk, in pages. [`Table::locate`](super::Table::locate) makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub(super) disk: u8,
    pub(super) block: u32,
}

/// One or more pages that are cached together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub slot: u32,
    /// `None` makes it a sequence by itself, like anonymous memory that was never swapped.
    pub location: Option<Location>,
    /// The caller's check that the slot still holds this block.
    pub tag: u16,
    /// It has `2^order` pages, for an order up to 15.
    pub order: u8,
    pub history: History,
    /// Whether it has shown reuse.
    pub reused: bool,
}

impl Block {
    /// A block that has just been read.
    pub fn fetched(slot: u32, location: Location, tag: u16, order: u8) -> Self {
        Self {
            slot,
            location: Some(location),
            tag,
            order,
            history: History::Fresh,
            reused: false,
        }
    }

    /// A block that has been in memory for a while and has no place on disk.
    pub fn adopted(slot: u32, tag: u16, order: u8) -> Self {
        Self {
            slot,
            location: None,
            tag,
            order,
            history: History::Kept,
            reused: false,
        }
    }
}

/// A [`Block`] in a queue. There is one for every page of memory, so it is packed into 24 bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    prev: u32,
    pub(super) next: u32,
    /// `H`, once it is in the evicting section.
    pub(super) value: u32,
    block: u32,
    pub(super) tag: u16,
    pub(super) queue: u16,
    disk: u8,
    order: u8,
    /// Its ring in the evicting section: the size of its sequence less one, and [`Self::WEIGHTED`].
    pub(super) ring: u8,
    /// Its [`History`] in the low two bits, and the flags below.
    flags: u8,
}

const _: () = assert!(core::mem::size_of::<Entry>() == 24);

impl Entry {
    const LOCATED: u8 = 1 << 2;
    pub(super) const REUSED: u8 = 1 << 3;
    pub(super) const DEMOTED: u8 = 1 << 4;
    pub(super) const STAGED: u8 = 1 << 5;
    pub(super) const SEQUENCED: u8 = 1 << 6;
    /// In `ring`: its `H` includes the reuse weight.
    pub(super) const WEIGHTED: u8 = 1 << 7;

    pub(super) fn new(block: Block, queue: u16, demoted: bool) -> Self {
        let mut entry = Self {
            tag: block.tag,
            queue,
            order: block.order.min(15),
            flags: block.history as u8,
            ..Self::default()
        };
        if let Some(location) = block.location {
            (entry.disk, entry.block) = (location.disk, location.block);
        }
        entry.set(Self::LOCATED, block.location.is_some());
        entry.set(Self::REUSED, block.reused);
        entry.set(Self::DEMOTED, demoted);
        entry
    }

    pub(super) fn block(&self, slot: u32) -> Block {
        Block {
            slot,
            location: self.location(),
            tag: self.tag,
            order: self.order,
            history: History::from_bits(self.flags),
            reused: self.has(Self::REUSED),
        }
    }

    pub(super) fn location(&self) -> Option<Location> {
        let (disk, block) = (self.disk, self.block);
        self.has(Self::LOCATED).then_some(Location { disk, block })
    }

    pub(super) fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub(super) fn set(&mut self, flags: u8, on: bool) {
        self.flags = self.flags & !flags | if on { flags } else { 0 };
    }

    pub(super) fn is_queued(&self) -> bool {
        self.has(Self::STAGED | Self::SEQUENCED)
    }

    pub(super) fn pages(&self) -> usize {
        1 << self.order
    }

    /// The size of its sequence.
    pub(super) fn size(&self) -> usize {
        usize::from(self.ring & !Self::WEIGHTED) + 1
    }
}

/// A circular list of entries, known by its oldest.
#[derive(Clone, Copy)]
pub(super) struct Ring(u32);

impl Ring {
    pub(super) const EMPTY: Self = Self(NONE);

    pub(super) fn oldest(self) -> Option<u32> {
        (self.0 != NONE).then_some(self.0)
    }

    fn link(entries: &mut [Entry], prev: u32, next: u32) {
        if let Some(entry) = entries.get_mut(prev as usize) {
            entry.next = next;
        }
        if let Some(entry) = entries.get_mut(next as usize) {
            entry.prev = prev;
        }
    }

    /// Adds `slot` just before `successor`, which is in the ring.
    pub(super) fn insert_before(entries: &mut [Entry], successor: u32, slot: u32) {
        if let Some(&Entry { prev, .. }) = entries.get(successor as usize) {
            Self::link(entries, prev, slot);
            Self::link(entries, slot, successor);
        }
    }

    pub(super) fn push(&mut self, entries: &mut [Entry], slot: u32) {
        if self.0 == NONE {
            self.0 = slot;
            Self::link(entries, slot, slot);
        } else {
            Self::insert_before(entries, self.0, slot);
        }
    }

    pub(super) fn remove(&mut self, entries: &mut [Entry], slot: u32) {
        if let Some(&Entry { prev, next, .. }) = entries.get(slot as usize) {
            Self::link(entries, prev, next);
            if self.0 == slot {
                self.0 = if next == slot { NONE } else { next };
            }
        }
    }
}
