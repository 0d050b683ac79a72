// SPDX-License-Identifier: GPL-2.0

//! Dense numbers for page frames, so that holes and reserved memory cost no entries.

use crate::sys::dulo::{end_pfn, is_managed};
use crate::sys::ticker::yield_now;
use core::mem::size_of;
use kernel::prelude::*;

/// Frames are numbered 2 MiB at a time.
const CHUNK: usize = 512;
const HOLE: u32 = u32::MAX;
/// Slots have 32 bits, which cover 16 TiB.
const MAX_CHUNKS: usize = u32::MAX as usize / CHUNK;

/// The memory that was online when the policy started.
pub(super) struct Frames {
    /// For each chunk of frames, its chunk of slots.
    slots: KVVec<u32>,
    /// The reverse.
    frames: KVVec<u32>,
}

impl Frames {
    pub(super) fn new() -> Result<Self> {
        let chunks = end_pfn().div_ceil(CHUNK).min(HOLE as usize);
        let mut slots = KVVec::from_elem(HOLE, chunks, GFP_KERNEL)?;
        let mut frames = KVVec::with_capacity(chunks, GFP_KERNEL)?;
        for (chunk, slot) in slots.iter_mut().enumerate() {
            yield_now();
            let mut pfns = chunk * CHUNK..(chunk + 1) * CHUNK;
            if pfns.any(is_managed) && frames.len() < MAX_CHUNKS {
                *slot = frames.len() as u32;
                frames.push(chunk as u32, GFP_KERNEL)?;
            }
        }
        Ok(Self { slots, frames })
    }

    pub(super) fn len(&self) -> usize {
        self.frames.len() * CHUNK
    }

    pub(super) fn bytes(&self) -> usize {
        (self.slots.capacity() + self.frames.capacity()) * size_of::<u32>()
    }

    pub(super) fn slot(&self, pfn: usize) -> Option<u32> {
        let chunk = *self
            .slots
            .get(pfn / CHUNK)
            .filter(|&&chunk| chunk != HOLE)?;
        Some((chunk as usize * CHUNK + pfn % CHUNK) as u32)
    }

    pub(super) fn pfn(&self, slot: u32) -> Option<usize> {
        let chunk = *self.frames.get(slot as usize / CHUNK)?;
        Some(chunk as usize * CHUNK + slot as usize % CHUNK)
    }
}
