// SPDX-License-Identifier: GPL-2.0

//! Dense numbers for each node's page frames, so that holes and reserved memory cost no entries.

use super::Storage;
use core::mem::size_of_val;

/// Frames are numbered 2 MiB at a time. A chunk that spans two nodes goes to the first.
const CHUNK: usize = 512;
/// Slots have 32 bits, which cover 16 TiB.
const MAX_CHUNKS: u32 = u32::MAX / CHUNK as u32;

/// A node, and a chunk of its slots.
type Home = (u32, u32);
const HOLE: Home = (u32::MAX, 0);

/// The memory that there was when the numbers were given.
pub struct Frames<S: Storage> {
    /// For each chunk of frames.
    homes: S::Array<Home>,
    /// For each node, where its part of `chunks` starts, and how long that is.
    nodes: S::Array<(u32, u32)>,
    /// The reverse of `homes`: the chunk of frames behind each chunk of slots.
    chunks: S::Array<u32>,
}

impl<S: Storage> Frames<S> {
    /// Numbers the frames below `end`, of which `node_of` tells those that can hold a page.
    pub fn new(
        end: usize,
        node_count: usize,
        mut node_of: impl FnMut(usize) -> Option<usize>,
    ) -> Result<Self, S::Error> {
        let mut homes = S::array(end.div_ceil(CHUNK).min(u32::MAX as usize), || HOLE)?;
        let mut nodes = S::array(node_count, || (0, 0))?;
        for (chunk, home) in homes.iter_mut().enumerate() {
            let mut frames = chunk * CHUNK..end.min((chunk + 1) * CHUNK);
            let Some(node) = frames.find_map(&mut node_of) else {
                continue;
            };
            if let Some((_, len)) = nodes.get_mut(node).filter(|(_, len)| *len < MAX_CHUNKS) {
                *home = (node as u32, *len);
                *len += 1;
            }
        }
        let mut total = 0;
        for (start, len) in nodes.iter_mut() {
            *start = total;
            total += *len;
        }
        let mut chunks = S::array(total as usize, || 0)?;
        for (chunk, &(node, index)) in homes.iter().enumerate() {
            let place = nodes
                .get(node as usize)
                .map(|(start, _)| (start + index) as usize);
            if let Some(place) = place.and_then(|place| chunks.get_mut(place)) {
                *place = chunk as u32;
            }
        }
        Ok(Self {
            homes,
            nodes,
            chunks,
        })
    }

    /// How many slots a node has.
    pub fn slots(&self, node: usize) -> usize {
        self.nodes
            .get(node)
            .map_or(0, |&(_, len)| len as usize * CHUNK)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.homes) + size_of_val(&*self.chunks)
    }

    /// A frame's node, and its slot there.
    pub fn place(&self, pfn: usize) -> Option<(usize, u32)> {
        let &(node, chunk) = self.homes.get(pfn / CHUNK).filter(|&&home| home != HOLE)?;
        Some((node as usize, (chunk as usize * CHUNK + pfn % CHUNK) as u32))
    }

    /// A frame's slot, if it is on `node`.
    pub fn slot(&self, node: usize, pfn: usize) -> Option<u32> {
        let (home, slot) = self.place(pfn)?;
        (home == node).then_some(slot)
    }

    pub fn pfn(&self, node: usize, slot: u32) -> Option<usize> {
        let index = slot / CHUNK as u32;
        let &(start, _) = self.nodes.get(node).filter(|&&(_, len)| index < len)?;
        let chunk = *self.chunks.get((start + index) as usize)?;
        Some(chunk as usize * CHUNK + slot as usize % CHUNK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dulo::Heap;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn a_chunk_goes_to_the_node_of_its_first_page() {
        let node_of = |pfn| (pfn >= 100).then_some(usize::from(pfn < 200));
        let frames = Frames::<Heap>::new(2 * CHUNK, 2, node_of).unwrap();
        assert_eq!(frames.place(300), Some((1, 300)));
        assert_eq!(frames.slot(0, 300), None);
        assert_eq!(frames.slot(0, CHUNK + 1), Some(1));
    }

    #[test]
    fn frames_from_the_end_on_are_not_asked_about() {
        let end = CHUNK + 10;
        let frames = Frames::<Heap>::new(end, 1, |pfn| (pfn >= end).then_some(0)).unwrap();
        assert_eq!((frames.slots(0), frames.place(end)), (0, None));
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        /// Node 3 is beyond the count, and so a hole too.
        #[test]
        fn slots_are_dense_and_lead_back(layout in vec(prop::option::of(0..4usize), 0..16)) {
            let end = layout.len() * CHUNK;
            let frames = Frames::<Heap>::new(end, 3, |pfn| layout[pfn / CHUNK]).unwrap();
            let mut counts = [0; 4];
            for pfn in 0..end + CHUNK {
                let node = layout.get(pfn / CHUNK).copied().flatten().filter(|&node| node < 3);
                prop_assert_eq!(frames.place(pfn), node.map(|node| (node, counts[node])));
                if let Some(node) = node {
                    prop_assert_eq!(frames.pfn(node, counts[node]), Some(pfn));
                    counts[node] += 1;
                }
            }
            for (node, count) in counts.into_iter().enumerate() {
                prop_assert_eq!(frames.slots(node), count as usize);
                prop_assert_eq!(frames.pfn(node, count), None);
            }
        }
    }
}
