// SPDX-License-Identifier: GPL-2.0

//! Least recently used.

use super::Cache;
use crate::access::Access;
use crate::hash::{make_room_for_churn, BlockMap};

#[derive(Clone, Copy, Default)]
struct Node {
    block: u64,
    older: u32,
    newer: u32,
}

pub(crate) struct Lru {
    pages: usize,
    slots: BlockMap<u32>,
    /// A ring through node 0, which holds no block: the newest is older than it.
    nodes: Vec<Node>,
}

impl Lru {
    pub(crate) fn new(pages: usize) -> Self {
        Self {
            pages,
            slots: BlockMap::default(),
            nodes: vec![Node::default()],
        }
    }

    fn unlink(&mut self, slot: u32) {
        let Node { older, newer, .. } = self.nodes[slot as usize];
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
    }

    fn push(&mut self, slot: u32, block: u64) {
        let older = std::mem::replace(&mut self.nodes[0].older, slot);
        self.nodes[older as usize].newer = slot;
        self.nodes[slot as usize] = Node {
            block,
            older,
            newer: 0,
        };
    }

    fn insert(&mut self, block: u64) {
        let mut slot = self.nodes.len() as u32;
        if self.slots.len() < self.pages {
            self.nodes.push(Node::default());
            make_room_for_churn(&mut self.slots, self.pages);
        } else {
            slot = self.nodes[0].newer;
            self.unlink(slot);
            self.slots.remove(&self.nodes[slot as usize].block);
        }
        self.slots.insert(block, slot);
        self.push(slot, block);
    }
}

impl Cache for Lru {
    fn access(&mut self, Access { block, .. }: Access) -> bool {
        let Some(&slot) = self.slots.get(&block) else {
            self.insert(block);
            return false;
        };
        self.unlink(slot);
        self.push(slot, block);
        true
    }

    fn prefetch(&mut self, block: u64) -> bool {
        let absent = !self.slots.contains_key(&block);
        if absent {
            self.insert(block);
        }
        absent
    }
}
