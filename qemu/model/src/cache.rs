// SPDX-License-Identifier: GPL-2.0
//! The sockets' last-level caches: physically indexed, set-associative, LRU,
//! and kept coherent by invalidating other copies on a write.
//!
//! vCPU threads share them without a lock. Two that update one set at the same
//! instant can lose or repeat a line, which costs a miss or so; with a single
//! thread the result is exact.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// An entry is a tag, with this bit set if no other socket has the line.
const EXCLUSIVE: u32 = 1;
const EMPTY: u32 = 0;

/// The ways of one set, most recently used first.
#[derive(Clone, Copy)]
struct Set<'a>(&'a [AtomicU32]);

impl Set<'_> {
    #[inline]
    fn find(self, tag: u32) -> Option<usize> {
        let holds = |way: &AtomicU32| way.load(Relaxed) & !EXCLUSIVE == tag;
        self.0.iter().position(holds)
    }

    /// Drops what is in `way`, and puts `entry` first.
    #[inline]
    fn promote(self, way: usize, mut entry: u32) {
        for slot in &self.0[..=way] {
            let next = slot.load(Relaxed);
            slot.store(entry, Relaxed);
            entry = next;
        }
    }

    /// Drops what is in `way`, and leaves the gap last, to be filled next.
    fn remove(self, way: usize) {
        for pair in self.0[way..].windows(2) {
            pair[0].store(pair[1].load(Relaxed), Relaxed);
        }
        self.0[self.0.len() - 1].store(EMPTY, Relaxed);
    }
}

pub(crate) struct Caches {
    entries: Box<[AtomicU32]>,
    sockets: usize,
    set_bits: u32,
    ways: usize,
}

impl Caches {
    /// `lines / ways` must be a power of two.
    pub fn new(sockets: usize, lines: usize, ways: usize) -> Self {
        Self {
            entries: (0..sockets * lines).map(|_| EMPTY.into()).collect(),
            sockets,
            set_bits: (lines / ways).ilog2(),
            ways,
        }
    }

    #[inline]
    fn set(&self, socket: usize, line: u64) -> Set<'_> {
        let index = line as usize & ((1 << self.set_bits) - 1);
        Set(&self.entries[((socket << self.set_bits) + index) * self.ways..][..self.ways])
    }

    #[inline]
    fn tag(&self, line: u64) -> u32 {
        ((line >> self.set_bits) as u32 + 1) << 1
    }

    /// Reads or writes a line from `socket`, and says whether it was a hit.
    #[inline]
    pub fn access(&self, socket: usize, line: u64, write: bool) -> bool {
        let (set, tag) = (self.set(socket, line), self.tag(line));
        let found = set.find(tag);
        let entry = match found.map(|way| set.0[way].load(Relaxed)) {
            Some(entry) if !write || entry & EXCLUSIVE != 0 => entry,
            _ => tag | self.snoop(Some(socket), line, write),
        };
        set.promote(found.unwrap_or(self.ways - 1), entry);
        found.is_some()
    }

    /// Drops a line that a device has written.
    pub fn invalidate(&self, line: u64) {
        self.snoop(None, line, true);
    }

    /// Tells the other sockets of an access. Returns the asker's `EXCLUSIVE` bit.
    fn snoop(&self, asker: Option<usize>, line: u64, write: bool) -> u32 {
        let tag = self.tag(line);
        let mut state = EXCLUSIVE;
        for socket in (0..self.sockets).filter(|&socket| Some(socket) != asker) {
            let set = self.set(socket, line);
            match set.find(tag) {
                Some(way) if write => set.remove(way),
                Some(way) => {
                    set.0[way].store(tag, Relaxed);
                    state = 0;
                }
                None => {}
            }
        }
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(caches: &Caches, lines: impl Iterator<Item = u64>) -> usize {
        lines.filter(|&line| !caches.access(0, line, false)).count()
    }

    #[test]
    fn a_sweep_that_fits_misses_once_and_a_larger_one_always() {
        let sweeps = |lines: u64| (0..3).flat_map(move |_| 0..lines);
        assert_eq!(misses(&Caches::new(1, 1024, 16), sweeps(1024)), 1024);
        assert_eq!(misses(&Caches::new(1, 1024, 16), sweeps(1088)), 3 * 1088);
    }

    #[test]
    fn a_scan_of_one_colour_evicts_only_that_colour() {
        // 4 MiB and 16 ways make 64 colours of 64 lines.
        let caches = Caches::new(1, 65536, 16);
        misses(&caches, 0..49152);
        misses(&caches, (100..200).flat_map(|n| n * 4096..n * 4096 + 64));
        assert_eq!(misses(&caches, 0..49152), 49152 / 64);
    }

    #[test]
    fn it_agrees_with_plain_lru_lists() {
        const SETS: usize = 4;
        const WAYS: usize = 3;
        let mut random = fastrand::Rng::with_seed(1);
        let caches = Caches::new(3, SETS * WAYS, WAYS);
        let mut lists = vec![vec![Vec::new(); 3]; SETS];
        for step in 0..50_000 {
            let (socket, line, write) = (random.usize(..3), random.u64(..24), random.u8(..4) == 0);
            let copies = &mut lists[line as usize % SETS];
            let hit = copies[socket].contains(&line);
            for (owner, list) in copies.iter_mut().enumerate() {
                list.retain(|&held| held != line || !(write || owner == socket));
            }
            copies[socket].insert(0, line);
            copies[socket].truncate(WAYS);
            assert_eq!(caches.access(socket, line, write), hit, "step {step}");
        }
    }
}
