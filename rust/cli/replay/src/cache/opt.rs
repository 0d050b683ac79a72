// SPDX-License-Identifier: GPL-2.0

//! Belady's optimum: evict the block whose next use is furthest away.

use super::Cache;
use crate::access::Access;
use crate::hash::BlockMap;
use crate::memory::Room;
use crate::trace::{Request, Trace, BATCH};
use anyhow::{ensure, Result};
use std::collections::BTreeSet;
use std::rc::Rc;

const NEVER: u32 = u32::MAX;
/// 4 GiB of positions.
const MAX_ACCESSES: u64 = 1 << 30;
/// A request in a vector that has just doubled.
const BYTES_FOR_A_REQUEST: u64 = 2 * size_of::<Request>() as u64;
/// An entry of a [`BlockMap`] while that doubles.
const BYTES_FOR_A_BLOCK: u64 = 60;
const TOO_LARGE: &str = "opt holds the whole trace; replay a part of it, or leave opt out";

/// The whole trace, and when each block is used.
pub(crate) struct Future {
    pub(crate) requests: Vec<Request>,
    first: BlockMap<u32>,
    /// For each access, the next one to the same block.
    next: Vec<u32>,
}

impl Future {
    /// Reads to the end, if there is room for that and for what `caches` of [`Opt`] note of it.
    pub(crate) fn read(trace: &mut Trace, caches: usize, room: &mut Room) -> Result<Self> {
        let (mut requests, mut seen, mut count, mut bytes) = (Vec::new(), 0, 0, 0);
        while trace.read(&mut requests)? {
            count += Request::pages(&requests[seen..]);
            seen = requests.len();
            ensure!(
                count <= MAX_ACCESSES,
                "opt takes at most {MAX_ACCESSES} accesses"
            );
            bytes = (seen + BATCH) as u64 * BYTES_FOR_A_REQUEST + count * 4;
            room.fits(bytes, TOO_LARGE)?;
        }
        room.take(bytes, TOO_LARGE)?;

        let mut first = BlockMap::default();
        let mut next = vec![NEVER; count as usize];
        let accesses = requests.iter().flat_map(Request::accesses).rev();
        for (time, access) in (0..count as u32).rev().zip(accesses) {
            match first.insert(access.block, time) {
                Some(later) => next[time as usize] = later,
                None => room.take(BYTES_FOR_A_BLOCK * (1 + caches as u64), TOO_LARGE)?,
            }
        }
        Ok(Self {
            requests,
            first,
            next,
        })
    }
}

pub(crate) struct Opt {
    pages: usize,
    future: Rc<Future>,
    time: usize,
    /// The next use of each block that has been used.
    upcoming: BlockMap<u32>,
    /// The cached blocks, by next use.
    cached: BTreeSet<(u32, u64)>,
}

impl Opt {
    pub(crate) fn new(pages: usize, future: Rc<Future>) -> Self {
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
