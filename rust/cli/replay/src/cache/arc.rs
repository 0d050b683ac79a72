// SPDX-License-Identifier: GPL-2.0

//! ARC (Megiddo and Modha), on the lists that AMSQM keeps for each page size.

use super::tlb::{Page, Tlbs};
use super::Cache;
use crate::access::Access;
use pagewise_policy::amsqm::{Id, List, Queues, Slot};

pub(crate) type Lists<T> = Queues<Vec<Slot<T>>, T>;

/// Adds an entry, with more storage if that is needed.
pub(crate) fn insert<T: Copy + Default>(
    lists: &mut Lists<T>,
    key: u64,
    size: u8,
    list: List,
) -> Id {
    loop {
        if let Some(id) = lists.insert(key, size, list, 1 << size) {
            return id;
        }
        lists.grow(vec![Slot::default(); 2 * lists.capacity() + 64]);
    }
}

/// What a full cache must do before it takes in a page that has no ghost.
pub(crate) enum Overflow {
    /// Forget this ghost, if any, and release a page as usual.
    Release(Option<Id>),
    /// Evict this page and keep no ghost of it.
    Discard(Id),
}

/// ARC's case IV, for one page size. Demoted fragments count as recent pages.
pub(crate) fn overflow<T: Copy + Default>(lists: &Lists<T>, size: u8) -> Overflow {
    let len = |list| lists.len(size, list);
    let (capacity, recent) = (lists.entries(size), len(List::T1) + len(List::Q));
    if recent + len(List::B1) < capacity {
        let crowded = len(List::B1) + len(List::B2) >= capacity;
        return Overflow::Release(lists.oldest(size, List::B2).filter(|_| crowded));
    }
    match lists.oldest_of(size, &[List::T1, List::Q]) {
        Some(id) if recent == capacity => Overflow::Discard(id),
        _ => Overflow::Release(lists.oldest(size, List::B1)),
    }
}

pub(crate) struct Arc {
    pages: u64,
    lists: Lists<()>,
    tlbs: Tlbs,
}

impl Arc {
    pub(crate) fn new(pages: usize, tlbs: Tlbs) -> Self {
        Self {
            pages: pages as u64,
            lists: Queues::new(Vec::new()),
            tlbs,
        }
    }

    fn evict(&mut self, id: Id, ghost: Option<List>) {
        self.tlbs.invalidate(Page::around(self.lists.key(id), 0));
        match ghost {
            Some(ghost) => self.lists.place(id, 0, ghost),
            None => self.lists.remove(id),
        }
    }

    fn replace(&mut self, hit_b2: bool) {
        if let Some((id, ghost)) = self.lists.release(0, hit_b2) {
            self.evict(id, Some(ghost));
        }
    }

    fn admit(&mut self, block: u64) {
        if self.lists.resident() == self.pages {
            match overflow(&self.lists, 0) {
                Overflow::Discard(id) => self.evict(id, None),
                Overflow::Release(ghost) => {
                    ghost.inspect(|&id| self.lists.remove(id));
                    self.replace(false);
                }
            }
        }
        insert(&mut self.lists, block, 0, List::T1);
    }
}

impl Cache for Arc {
    fn access(&mut self, Access { block, kind }: Access) -> bool {
        let found = self.lists.find(block);
        let list = found.and_then(|id| self.lists.list(id));
        if let Some(ghost) = list.filter(|list| list.is_ghost()) {
            self.lists.adapt(0, ghost);
            self.replace(ghost == List::B2);
        }
        match found {
            Some(id) => self.lists.place(id, 0, List::T2),
            None => self.admit(block),
        }
        self.tlbs.translate(Page::around(block, 0), kind);
        list.is_some_and(|list| !list.is_ghost())
    }

    fn extras(&self) -> Vec<(&'static str, u64)> {
        self.tlbs.extras()
    }
}
