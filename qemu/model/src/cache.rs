// SPDX-License-Identifier: GPL-2.0
//! One level of caches: physically indexed, set-associative, LRU, and kept
//! coherent by invalidating other copies on a write.
//!
//! vCPU threads share them without a lock. Two that update one set at the same
//! instant can lose or repeat a line, which costs a miss or so; with a single
//! thread the result is exact.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// An entry is a tag, with this bit set if no other cache has the line.
const EXCLUSIVE: u32 = 1;
/// Its way is open to confined workloads. The bit passes from a line to the one that replaces it.
const OPEN: u32 = 2;
const FLAGS: u32 = EXCLUSIVE | OPEN;

/// The ways of one set, most recently used first.
#[derive(Clone, Copy)]
struct Set<'a>(&'a [AtomicU32]);

impl Set<'_> {
    #[inline]
    fn find(self, tag: u32) -> Option<usize> {
        let holds = |way: &AtomicU32| way.load(Relaxed) & !FLAGS == tag;
        self.0.iter().position(holds)
    }

    /// The way that a miss fills.
    #[inline]
    fn victim(self, confined: bool) -> usize {
        let allowed = |way: &AtomicU32| !confined || way.load(Relaxed) & OPEN != 0;
        (self.0.iter().rposition(allowed)).unwrap_or(self.0.len() - 1)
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
        let gap = self.0[way].load(Relaxed) & OPEN;
        for pair in self.0[way..].windows(2) {
            pair[0].store(pair[1].load(Relaxed), Relaxed);
        }
        self.0[self.0.len() - 1].store(gap, Relaxed);
    }
}

/// One cache. `lines / ways / slices` must be a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub lines: usize,
    pub ways: usize,
    pub slices: usize,
    /// How many of the ways a confined workload may fill.
    pub open_ways: usize,
}

impl Shape {
    pub fn plain(lines: usize, ways: usize) -> Self {
        Self {
            lines,
            ways,
            slices: 1,
            open_ways: ways,
        }
    }
}

/// Caches of one shape, each with an *owner*: a socket or a CPU.
pub(crate) struct Caches {
    entries: Box<[AtomicU32]>,
    owners: usize,
    shape: Shape,
    /// The low bits of a line's number that choose its set within a slice.
    set_bits: u32,
}

/// Where a line belongs in any of the caches.
#[derive(Clone, Copy)]
struct Home {
    /// The first entry of its set.
    start: usize,
    tag: u32,
}

impl Caches {
    pub fn new(owners: usize, shape: Shape) -> Self {
        let empty = |index| u32::from(index % shape.ways < shape.open_ways) * OPEN;
        Self {
            entries: (0..owners * shape.lines)
                .map(empty)
                .map(Into::into)
                .collect(),
            owners,
            shape,
            set_bits: (shape.lines / shape.ways / shape.slices).ilog2(),
        }
    }

    /// As in real processors, every address bit affects the slice, and yet an aligned stretch of
    /// memory fills all sets evenly.
    #[inline]
    fn slice(&self, index: u64, upper: u64) -> u64 {
        let slices = self.shape.slices as u64;
        if slices == 1 {
            return 0;
        }
        let mix = |word: u64| (word ^ (word >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let turn = mix(mix(((upper / slices) << self.set_bits) | index)) >> 32;
        (upper + turn) % slices
    }

    #[inline]
    fn home(&self, line: u64) -> Home {
        let (index, upper) = (line & ((1 << self.set_bits) - 1), line >> self.set_bits);
        let set = (self.slice(index, upper) << self.set_bits) | index;
        Home {
            start: set as usize * self.shape.ways,
            tag: (upper as u32 + 1) << 2,
        }
    }

    #[inline]
    fn set(&self, owner: usize, home: Home) -> Set<'_> {
        Set(&self.entries[owner * self.shape.lines + home.start..][..self.shape.ways])
    }

    /// Reads or writes a line, and says whether it was a hit. A `confined` access can hit any way.
    #[inline]
    pub fn access(&self, owner: usize, line: u64, write: bool, confined: bool) -> bool {
        let home = self.home(line);
        let set = self.set(owner, home);
        let found = set.find(home.tag);
        let way = found.unwrap_or_else(|| set.victim(confined));
        let mut entry = set.0[way].load(Relaxed);
        if found.is_none() || write && entry & EXCLUSIVE == 0 {
            entry = home.tag | (entry & OPEN) | self.snoop(Some(owner), home, write);
        }
        set.promote(way, entry);
        found.is_some()
    }

    /// Drops a line that has been written elsewhere, except from the cache of the `writer`.
    pub fn invalidate(&self, writer: Option<usize>, line: u64) {
        self.snoop(writer, self.home(line), true);
    }

    /// Tells the other caches of an access. Returns the asker's `EXCLUSIVE` bit.
    fn snoop(&self, asker: Option<usize>, home: Home, write: bool) -> u32 {
        let mut state = EXCLUSIVE;
        for owner in (0..self.owners).filter(|&owner| Some(owner) != asker) {
            let set = self.set(owner, home);
            match set.find(home.tag) {
                Some(way) if write => set.remove(way),
                Some(way) => {
                    set.0[way].store(set.0[way].load(Relaxed) & !EXCLUSIVE, Relaxed);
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
        lines
            .filter(|&line| !caches.access(0, line, false, false))
            .count()
    }

    #[test]
    fn a_sweep_that_fits_misses_once_and_a_larger_one_always() {
        let sweeps = |lines: u64| (0..3).flat_map(move |_| 0..lines);
        assert_eq!(
            misses(&Caches::new(1, Shape::plain(1024, 16)), sweeps(1024)),
            1024
        );
        assert_eq!(
            misses(&Caches::new(1, Shape::plain(1024, 16)), sweeps(1088)),
            3 * 1088
        );
    }

    #[test]
    fn a_scan_of_one_colour_evicts_only_that_colour() {
        // 4 MiB and 16 ways make 64 colours of 64 lines.
        let caches = Caches::new(1, Shape::plain(65536, 16));
        misses(&caches, 0..49152);
        misses(&caches, (100..200).flat_map(|n| n * 4096..n * 4096 + 64));
        assert_eq!(misses(&caches, 0..49152), 49152 / 64);
    }

    fn sliced(lines: usize, slices: usize) -> Caches {
        let plain = Shape::plain(lines, 16);
        Caches::new(1, Shape { slices, ..plain })
    }

    #[test]
    fn a_sliced_cache_holds_all_of_a_stretch_of_its_size() {
        for slices in [2, 6, 8] {
            let lines = 8192 * slices as u64;
            let sweeps = (0..2).flat_map(|_| 5 * lines..6 * lines);
            assert_eq!(
                misses(&sliced(lines as usize, slices), sweeps),
                lines as usize
            );
        }
    }

    #[test]
    fn with_eight_slices_a_colour_reaches_eight_times_as_much() {
        let caches = sliced(65536, 8);
        misses(&caches, 0..49152);
        misses(&caches, (100..1100).flat_map(|n| n * 4096..n * 4096 + 64));
        assert_eq!(misses(&caches, 0..49152), 49152 / 8);
    }

    /// The reference keeps each line in a numbered way, with the time of its last use.
    #[test]
    fn it_agrees_with_plain_ways() {
        const SETS: usize = 4;
        const WAYS: usize = 4;
        for open_ways in 1..=WAYS {
            let mut random = fastrand::Rng::with_seed(1);
            let plain = Shape::plain(SETS * WAYS, WAYS);
            let caches = Caches::new(3, Shape { open_ways, ..plain });
            // An empty way is older than any other, and the one emptied last is oldest.
            let empty = std::array::from_fn::<_, WAYS, _>(|way| (-(way as i64), None));
            let mut sets = [[empty; 3]; SETS];
            for step in WAYS as i64..50_000 {
                let (owner, line) = (random.usize(..3), random.u64(..32));
                let (write, confined) = (random.u8(..4) == 0, random.bool());
                let copies = &mut sets[line as usize % SETS];
                let ways = &copies[owner];
                let hit = ways.iter().position(|way| way.1 == Some(line));
                let allowed = if confined { open_ways } else { WAYS };
                let way = hit.or((0..allowed).min_by_key(|&way| ways[way].0)).unwrap();
                for other in copies.iter_mut().flatten() {
                    if write && other.1 == Some(line) {
                        *other = (-step, None);
                    }
                }
                copies[owner][way] = (step, Some(line));
                let found = caches.access(owner, line, write, confined);
                assert_eq!(found, hit.is_some(), "{open_ways} ways, step {step}");
            }
        }
    }
}
