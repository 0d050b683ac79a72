// SPDX-License-Identifier: GPL-2.0

//! Belady's optimum: evict the block whose next use is furthest away.

use super::{Access, Cache};
use crate::hash::BlockMap;
use crate::trace::Request;
use anyhow::{ensure, Result};
use std::collections::BTreeSet;
use std::rc::Rc;

const NEVER: u32 = u32::MAX;
/// 4 GiB of positions.
const MAX_ACCESSES: u64 = 1 << 30;

/// When each block is used.
pub(crate) struct Future {
    first: BlockMap<u32>,
    /// For each access, the next one to the same block.
    next: Vec<u32>,
}

impl Future {
    pub(crate) fn of(requests: &[Request]) -> Result<Self> {
        let count: u64 = requests.iter().map(|r| u64::from(r.pages)).sum();
        ensure!(
            count <= MAX_ACCESSES,
            "the optimum takes at most {MAX_ACCESSES} accesses"
        );
        let mut first = BlockMap::default();
        let mut next = vec![NEVER; count as usize];
        let accesses = requests.iter().flat_map(Request::accesses).rev();
        for (time, access) in (0..count as u32).rev().zip(accesses) {
            next[time as usize] = first.insert(access.block, time).unwrap_or(NEVER);
        }
        Ok(Self { first, next })
    }
}

pub(super) struct Opt {
    pages: usize,
    future: Rc<Future>,
    time: usize,
    /// The next use of each block that has been used.
    upcoming: BlockMap<u32>,
    /// The cached blocks, by next use.
    cached: BTreeSet<(u32, u64)>,
}

impl Opt {
    pub(super) fn new(pages: usize, future: Rc<Future>) -> Self {
        Self {
            pages,
            future,
            time: 0,
            upcoming: BlockMap::default(),
            cached: BTreeSet::new(),
        }
    }

    fn insert(&mut self, next: u32, block: u64) {
        if self.cached.len() == self.pages {
            self.cached.pop_last();
        }
        self.cached.insert((next, block));
    }
}

impl Cache for Opt {
    fn access(&mut self, Access { block, .. }: Access) -> bool {
        let hit = self.cached.remove(&(self.time as u32, block));
        let next = self.future.next[self.time];
        self.time += 1;
        self.upcoming.insert(block, next);
        self.insert(next, block);
        hit
    }

    fn prefetch(&mut self, block: u64) -> bool {
        let next = self.upcoming.get(&block).or(self.future.first.get(&block));
        let next = next.copied().unwrap_or(NEVER);
        let absent = !self.cached.contains(&(next, block));
        if absent {
            self.insert(next, block);
        }
        absent
    }
}
