// SPDX-License-Identifier: GPL-2.0

//! The staging and evicting sections of one cache.
//!
//! `L` never falls, so the sequences of one size arrive in the order of their `H`. The evicting
//! section is therefore a first-in, first-out ring for each size, and its lowest `H` is at the
//! head of one of them: the paper's merge sort, without the sorting.

use super::entry::{Entry, Ring};

/// The fixed-point 1 of `H` and `L`, which wrap.
const ONE: u32 = 1 << 16;
/// A sequence of this size is worth evicting in place of a lone block.
const CHEAP_SIZE: usize = 4;
/// A sequence of this size, a readahead window, is not worth keeping in place of a longer one.
const LONG_SIZE: usize = 32;
/// Any cache has some lone blocks of metadata. Saving fewer requests than this is not worth it.
const MIN_SAVING: usize = 32;

/// What ordering a cache by cost can achieve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// Nothing of it is known.
    Unknown,
    /// Nothing: no block is cheap to read back.
    AllCostly,
    /// Next to nothing, as far as the queue shows: nearly all of the cost is in long sequences.
    AllCheap,
    /// There are cheap blocks to evict and costly ones to keep.
    Mixed,
}

/// Keeps a queue's evictions in step with the kernel's LRU, which also holds other pages.
///
/// Each page of the queue that reaches the LRU's tail is spared, and the queue owes one of its own
/// choice instead. So it gives up as much memory as it would have lost, and no more.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    owed: usize,
    /// Candidates examined since one was last evicted.
    fruitless: usize,
    /// Batches for which the queue still stands aside.
    rest: u8,
}

impl Pace {
    const REST: u8 = 32;

    pub fn owed(&self) -> usize {
        self.owed
    }

    pub fn spared(&mut self, pages: usize) {
        self.owed = self.owed.saturating_add(pages);
    }

    pub fn evicted(&mut self, pages: usize) {
        self.owed = self.owed.saturating_sub(pages);
        self.fruitless = 0;
    }

    /// Notes a search that found no victim. Once such searches have covered the whole cache, all
    /// of it is in use, and searching on would only burn time.
    pub fn failed(&mut self, examined: usize, cache_pages: usize) {
        self.fruitless = self.fruitless.saturating_add(examined);
        if self.fruitless > cache_pages {
            (self.fruitless, self.rest) = (0, Self::REST);
        }
    }

    /// Whether to stand aside for this batch.
    pub fn rests(&mut self) -> bool {
        let rests = self.rest > 0;
        self.rest = self.rest.saturating_sub(1);
        rests
    }
}

/// An amount divided by the size of an entry's sequence.
fn per_page(amount: u32, entry: &Entry) -> u32 {
    amount.checked_div(entry.size() as u32).unwrap_or(amount)
}

pub(super) struct Queue {
    pub(super) key: u64,
    pub(super) cache_pages: usize,
    /// The bank clock when this queue last ticked it.
    pub(super) last_tick: u16,
    pub(super) pace: Pace,
    /// The bank, and behind it the correlation buffer.
    staging: Ring,
    staged: usize,
    rings: [Ring; 256],
    /// A bit for each ring that is not empty.
    occupied: [u64; 4],
    sequenced: usize,
    /// `L`.
    inflation: u32,
    /// Pages in sequences of at least [`CHEAP_SIZE`].
    cheap: usize,
    /// Requests that it would take to read back the short and the long sequences, times [`ONE`].
    requests: [usize; 2],
}

impl Queue {
    pub(super) fn new(key: u64) -> Self {
        Self {
            key,
            cache_pages: 0,
            last_tick: 0,
            pace: Pace::default(),
            staging: Ring::EMPTY,
            staged: 0,
            rings: [Ring::EMPTY; 256],
            occupied: [0; 4],
            sequenced: 0,
            inflation: 0,
            cheap: 0,
            requests: [0; 2],
        }
    }

    pub(super) fn pages(&self) -> usize {
        self.staged.wrapping_add(self.sequenced)
    }

    pub(super) fn staged(&self) -> usize {
        self.staged
    }

    /// The size of the cache; until that is known, what it has been seen to hold.
    pub(super) fn memory(&self) -> usize {
        match self.cache_pages {
            0 => self.pages(),
            pages => pages,
        }
    }

    pub(super) fn outlook(&self) -> Outlook {
        let [short, long] = self.requests;
        if self.pages() == 0 {
            Outlook::Unknown
        } else if self.cheap == 0 {
            Outlook::AllCostly
        } else if short < (long / 8).max(MIN_SAVING * ONE as usize) {
            Outlook::AllCheap
        } else {
            Outlook::Mixed
        }
    }

    pub(super) fn oldest_staged(&self) -> Option<u32> {
        self.staging.oldest()
    }

    /// Adds an entry's pages to the totals, times `sign`.
    fn account(&mut self, entry: &Entry, sign: isize) {
        let pages = entry.pages() as isize * sign;
        let add = |total: &mut usize, amount| *total = total.wrapping_add_signed(amount);
        if entry.has(Entry::STAGED) {
            return add(&mut self.staged, pages);
        }
        add(&mut self.sequenced, pages);
        let size = entry.size();
        if size >= CHEAP_SIZE {
            add(&mut self.cheap, pages);
        }
        let [short, long] = &mut self.requests;
        let requests = if size >= LONG_SIZE { long } else { short };
        add(requests, pages * per_page(ONE, entry) as isize);
    }

    /// Changes a ring of the evicting section, and keeps its bit in `occupied` true.
    fn change_ring(&mut self, index: u8, change: impl FnOnce(&mut Ring)) {
        let word = self.occupied.get_mut(usize::from(index / 64));
        if let Some((ring, word)) = self.rings.get_mut(usize::from(index)).zip(word) {
            change(ring);
            let others = *word & !(1 << (index % 64));
            *word = others | (u64::from(ring.oldest().is_some()) << (index % 64));
        }
    }

    pub(super) fn stage(&mut self, entries: &mut [Entry], slot: u32) {
        if let Some(entry) = entries.get_mut(slot as usize) {
            entry.set(Entry::STAGED, true);
            self.account(entry, 1);
            self.staging.push(entries, slot);
        }
    }

    /// Adds a block of a sequence of `size` pages to the evicting section.
    pub(super) fn insert(&mut self, entries: &mut [Entry], slot: u32, size: u8, reuse_weight: u8) {
        let Some(entry) = entries.get_mut(slot as usize) else {
            return;
        };
        let weighted = reuse_weight > 1 && entry.has(Entry::REUSED);
        let weight = if weighted { reuse_weight } else { 1 };
        entry.ring = size.clamp(1, Entry::WEIGHTED) - 1;
        if weighted {
            entry.ring |= Entry::WEIGHTED;
        }
        let credit = per_page(ONE * u32::from(weight), entry);
        entry.value = self.inflation.wrapping_add(credit);
        entry.set(Entry::SEQUENCED, true);
        self.account(entry, 1);
        self.change_ring(entry.ring, |ring| ring.push(entries, slot));
    }

    /// Takes out `slot`, which is in this queue.
    pub(super) fn remove(&mut self, entries: &mut [Entry], slot: u32) {
        let Some(entry) = entries.get_mut(slot as usize) else {
            return;
        };
        let old = *entry;
        entry.set(Entry::STAGED | Entry::SEQUENCED, false);
        self.account(&old, -1);
        if old.has(Entry::STAGED) {
            self.staging.remove(entries, slot);
        } else {
            self.change_ring(old.ring, |ring| ring.remove(entries, slot));
        }
    }

    /// Gives the place of `from`, which is in this queue, to the free slot `to`.
    pub(super) fn replace(&mut self, entries: &mut [Entry], from: u32, to: u32) {
        let old = entries.get(from as usize).copied();
        if let Some((old, new)) = old.zip(entries.get_mut(to as usize)) {
            *new = old;
            Ring::insert_before(entries, old.next, to);
            self.account(&old, 1);
        }
        self.remove(entries, from);
    }

    /// The block with the lowest `H`. Of equal ones, that of the shorter sequence is the older.
    pub(super) fn lowest(&self, entries: &[Entry]) -> Option<u32> {
        let (mut best, mut least) = (None, i32::MAX);
        for (word, mut bits) in self.occupied.into_iter().enumerate() {
            while bits != 0 {
                let ring = word * 64 + bits.trailing_zeros() as usize;
                let slot = self.rings.get(ring)?.oldest()?;
                bits &= bits - 1;
                let credit = self.credit(entries.get(slot as usize)?.value);
                if credit < least {
                    (best, least) = (Some(slot), credit);
                }
            }
        }
        best
    }

    fn credit(&self, value: u32) -> i32 {
        value.wrapping_sub(self.inflation) as i32
    }

    /// Raises `L` to `value`.
    pub(super) fn inflate(&mut self, value: u32) {
        if self.credit(value) > 0 {
            self.inflation = value;
        }
    }
}
