// SPDX-License-Identifier: GPL-2.0

//! A map keyed by block number, without the cost of the default hash.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

pub(crate) type BlockMap<T> = HashMap<u64, T, BuildHasherDefault<BlockHasher>>;

/// Call before adding to a cache's map. Once that is full, every miss removes an entry, and in a
/// crowded map the tombstones would slow every search.
pub(crate) fn make_room_for_churn<T>(map: &mut BlockMap<T>, pages: usize) {
    if map.len() + 1 == pages {
        map.reserve(pages.min(1 << 20) * 2);
    }
}

#[derive(Default)]
pub(crate) struct BlockHasher(u64);

impl Hasher for BlockHasher {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline]
    fn write_u64(&mut self, value: u64) {
        // Folding the product spreads strided numbers over the low bits as well.
        let product = u128::from(self.0 ^ value) * 0x9e37_79b9_7f4a_7c15;
        self.0 = (product >> 64) as u64 ^ product as u64;
    }
}
