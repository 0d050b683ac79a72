// SPDX-License-Identifier: GPL-2.0

//! Storage for a node's queues, which grows and shrinks a page at a time.

use crate::policy::ncc::{Handle, Slot, Slots};
use crate::sys::heap::try_each;
use kernel::{page::PAGE_SIZE, prelude::*};

const CHUNK_SLOTS: usize = PAGE_SIZE / size_of::<Slot>();

pub(super) struct Chunk(KVec<Slot>);

impl Chunk {
    /// Does not sleep.
    pub(super) fn new() -> Option<Self> {
        let slots = KVec::from_elem(Slot::default(), CHUNK_SLOTS, GFP_NOWAIT | __GFP_NOWARN);
        slots.ok().map(Self)
    }
}

pub(super) struct Chunks {
    /// The first `used` are filled.
    chunks: KVVec<Option<Chunk>>,
    used: usize,
}

impl Chunks {
    /// Storage that can grow to `limit` slots.
    pub(super) fn new(limit: usize) -> Result<Self> {
        let chunks = try_each(limit.div_ceil(CHUNK_SLOTS), |_| Ok(None))?;
        Ok(Self { chunks, used: 0 })
    }

    pub(super) fn capacity(&self) -> usize {
        self.used * CHUNK_SLOTS
    }

    /// Adds a chunk, or hands it back at the limit.
    pub(super) fn add(&mut self, chunk: Chunk) -> Option<Chunk> {
        let Some(place) = self.chunks.get_mut(self.used) else {
            return Some(chunk);
        };
        self.used += 1;
        place.replace(chunk)
    }

    /// Takes the last chunk away, for the caller to free.
    pub(super) fn pop(&mut self) -> Option<Chunk> {
        self.used = self.used.checked_sub(1)?;
        self.chunks.get_mut(self.used)?.take()
    }

    pub(super) fn bytes(&self) -> usize {
        self.used * PAGE_SIZE + size_of_val(self.chunks.as_slice())
    }
}

impl Slots for Chunks {
    #[inline]
    fn slot(&mut self, handle: Handle) -> Option<&mut Slot> {
        let handle = handle as usize;
        let chunk = self.chunks.get_mut(handle / CHUNK_SLOTS)?.as_mut()?;
        chunk.0.get_mut(handle % CHUNK_SLOTS)
    }
}
