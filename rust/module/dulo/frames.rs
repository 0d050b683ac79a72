// SPDX-License-Identifier: GPL-2.0

//! Dense numbers for each node's page frames, so that holes and reserved memory cost no entries.

use crate::sys::dulo::{end_pfn, node_of};
use crate::sys::node;
use crate::sys::ticker::yield_now;
use core::mem::size_of;
use kernel::prelude::*;

/// Frames are numbered 2 MiB at a time. A chunk that spans two nodes goes to the first.
const CHUNK: usize = 512;
/// Slots have 32 bits, which cover 16 TiB.
const MAX_CHUNKS: usize = u32::MAX as usize / CHUNK;

/// A node, and a chunk of its slots.
type Home = (u32, u32);
const HOLE: Home = (u32::MAX, 0);

/// The memory that was online when the policy started.
pub(super) struct Frames {
    /// For each chunk of frames.
    homes: KVVec<Home>,
    /// The reverse: for each node, the chunk of frames behind each chunk of slots.
    chunks: KVec<KVVec<u32>>,
}

impl Frames {
    pub(super) fn new() -> Result<Self> {
        let count = end_pfn().div_ceil(CHUNK).min(u32::MAX as usize);
        let mut homes = KVVec::from_elem(HOLE, count, GFP_KERNEL)?;
        let mut chunks = KVec::with_capacity(node::count(), GFP_KERNEL)?;
        for _ in 0..node::count() {
            chunks.push(KVVec::new(), GFP_KERNEL)?;
        }
        for (chunk, home) in homes.iter_mut().enumerate() {
            yield_now();
            let Some(node) = (chunk * CHUNK..(chunk + 1) * CHUNK).find_map(node_of) else {
                continue;
            };
            if let Some(list) = chunks.get_mut(node).filter(|list| list.len() < MAX_CHUNKS) {
                *home = (node as u32, list.len() as u32);
                list.push(chunk as u32, GFP_KERNEL)?;
            }
        }
        Ok(Self { homes, chunks })
    }

    /// How many slots a node has.
    pub(super) fn slots(&self, node: usize) -> usize {
        self.chunks.get(node).map_or(0, |list| list.len() * CHUNK)
    }

    pub(super) fn bytes(&self) -> usize {
        let chunks: usize = self.chunks.iter().map(|list| list.capacity()).sum();
        self.homes.capacity() * size_of::<Home>() + chunks * size_of::<u32>()
    }

    /// A frame's node, and its slot there.
    pub(super) fn place(&self, pfn: usize) -> Option<(usize, u32)> {
        let &(node, chunk) = self.homes.get(pfn / CHUNK).filter(|&&home| home != HOLE)?;
        Some((node as usize, (chunk as usize * CHUNK + pfn % CHUNK) as u32))
    }

    /// A frame's slot, if it is on `node`.
    pub(super) fn slot(&self, node: usize, pfn: usize) -> Option<u32> {
        let (home, slot) = self.place(pfn)?;
        (home == node).then_some(slot)
    }

    pub(super) fn pfn(&self, node: usize, slot: u32) -> Option<usize> {
        let chunk = *self.chunks.get(node)?.get(slot as usize / CHUNK)?;
        Some(chunk as usize * CHUNK + slot as usize % CHUNK)
    }
}
