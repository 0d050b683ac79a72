// SPDX-License-Identifier: GPL-2.0

//! A hash table in the caller's storage, whose entries can be linked into recency lists.

use core::ops::DerefMut;

/// Names an entry until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(pub(super) u32);

const NIL: Id = Id(u32::MAX);

impl Default for Id {
    fn default() -> Self {
        NIL
    }
}

impl Id {
    pub(super) fn get(self) -> Option<Self> {
        (self != NIL).then_some(self)
    }
}

/// The lists of one page size, by the paper's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    /// Resident, and used once.
    T1,
    /// Resident, and used again.
    T2,
    /// Resident fragments of a larger page.
    Q,
    /// Ghosts of entries evicted from `T1`.
    B1,
    /// Ghosts of entries evicted from `T2`.
    B2,
}

impl List {
    pub fn is_ghost(self) -> bool {
        matches!(self, Self::B1 | Self::B2)
    }
}

/// Storage for one entry. Hand over a slice of default ones.
#[derive(Clone, Copy, Default)]
pub struct Slot<T> {
    pub(super) key: u64,
    pub(super) newer: Id,
    older: Id,
    /// The next entry with the same hash, or the next free slot.
    chain: Id,
    /// The first entry whose hash is this slot's index.
    bucket: Id,
    pub(super) stamp: u32,
    pub(super) count: u16,
    pub(super) pages: u16,
    pub(super) size: u8,
    /// `None` in a free slot.
    pub(super) list: Option<List>,
    pub(super) value: T,
}

/// The ends of a recency list.
#[derive(Clone, Copy, Default)]
pub(super) struct Ends {
    pub(super) oldest: Id,
    newest: Id,
    pub(super) len: u32,
}

pub(super) struct Table<S, T> {
    slots: S,
    free: Id,
    /// What an id out of range names, so that list ends need no special case and nothing panics.
    nowhere: Slot<T>,
}

impl<S: DerefMut<Target = [Slot<T>]>, T: Copy + Default> Table<S, T> {
    pub(super) fn new(slots: S) -> Self {
        let mut table = Self {
            slots,
            free: NIL,
            nowhere: Slot::default(),
        };
        table.rehash();
        table
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.free == NIL
    }

    pub(super) fn slot(&self, id: Id) -> &Slot<T> {
        self.slots.get(id.0 as usize).unwrap_or(&self.nowhere)
    }

    pub(super) fn slot_mut(&mut self, id: Id) -> &mut Slot<T> {
        let slot = self.slots.get_mut(id.0 as usize);
        slot.unwrap_or(&mut self.nowhere)
    }

    /// Moves into `larger`, keeping every id, and returns whichever storage is now spare.
    pub(super) fn grow(&mut self, mut larger: S) -> S {
        if larger.len() > self.slots.len() {
            for (new, old) in larger.iter_mut().zip(self.slots.iter()) {
                *new = *old;
            }
            core::mem::swap(&mut self.slots, &mut larger);
            self.rehash();
        }
        larger
    }

    fn rehash(&mut self) {
        self.free = NIL;
        self.slots.iter_mut().for_each(|slot| slot.bucket = NIL);
        for id in (0..self.slots.len() as u32).rev().map(Id) {
            if self.slot(id).list.is_some() {
                self.enchain(id);
            } else {
                self.slot_mut(id).chain = core::mem::replace(&mut self.free, id);
            }
        }
    }

    fn home(&self, key: u64) -> Id {
        let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        Id((hash.wrapping_mul(self.slots.len() as u64) >> 32) as u32)
    }

    fn enchain(&mut self, id: Id) {
        let home = self.home(self.slot(id).key);
        self.slot_mut(id).chain = core::mem::replace(&mut self.slot_mut(home).bucket, id);
    }

    pub(super) fn find(&self, key: u64) -> Option<Id> {
        let mut id = self.slot(self.home(key)).bucket.get()?;
        while self.slot(id).key != key {
            id = self.slot(id).chain.get()?;
        }
        Some(id)
    }

    /// Takes a free slot for a key that is absent. The caller puts it on a list.
    pub(super) fn claim(&mut self, key: u64) -> Option<Id> {
        let id = self.free.get()?;
        self.free = self.slot(id).chain;
        *self.slot_mut(id) = Slot {
            key,
            bucket: self.slot(id).bucket,
            ..Slot::default()
        };
        self.enchain(id);
        Some(id)
    }

    /// Frees a claimed slot that is on no list.
    pub(super) fn release(&mut self, id: Id) {
        let Slot { key, chain, .. } = *self.slot(id);
        let home = self.home(key);
        let mut before = self.slot(home).bucket;
        if before == id {
            self.slot_mut(home).bucket = chain;
        } else {
            while before != NIL && self.slot(before).chain != id {
                before = self.slot(before).chain;
            }
            self.slot_mut(before).chain = chain;
        }
        self.slot_mut(id).chain = core::mem::replace(&mut self.free, id);
    }

    /// Makes `id` the newest entry of a list.
    pub(super) fn link(&mut self, ends: &mut Ends, id: Id) {
        let slot = self.slot_mut(id);
        (slot.older, slot.newer) = (ends.newest, NIL);
        self.slot_mut(ends.newest).newer = id;
        ends.newest = id;
        ends.oldest = ends.oldest.get().unwrap_or(id);
        ends.len = ends.len.saturating_add(1);
    }

    pub(super) fn unlink(&mut self, ends: &mut Ends, id: Id) {
        let Slot { older, newer, .. } = *self.slot(id);
        self.slot_mut(older).newer = newer;
        self.slot_mut(newer).older = older;
        if ends.oldest == id {
            ends.oldest = newer;
        }
        if ends.newest == id {
            ends.newest = older;
        }
        ends.len = ends.len.saturating_sub(1);
    }
}
