// SPDX-License-Identifier: GPL-2.0

//! DULO (Jiang et al., FAST 2005): evict what is cheap to read back.
//!
//! A block enters the *correlation buffer* of its queue and drifts into the *sequencing bank*. A
//! full bank is cut into *sequences* of neighbours on disk, with the help of the *block table*.
//! Each sequence joins the *evicting section* with the value `H = L + 1/size`. The lowest `H` leaves
//! first and becomes the new `L`, so a long sequence goes soon and a lone block only after many.
//!
//! The caller names cache frames by *slot* and caches by *key*. It asks for the
//! [next candidate](Dulo::pop), and either evicts it or gives it [another turn](Dulo::requeue).

mod bank;
mod budget;
mod chance;
mod entry;
mod frames;
mod hints;
mod queue;
mod scope;
mod sort;
mod table;

pub use bank::MAX_SEQUENCE;
pub use budget::Budget;
pub use chance::{History, Usage};
pub use entry::{Block, Location};
pub use frames::Frames;
pub use hints::{Board, Marks};
pub use queue::{Outlook, Pace};
pub use scope::Scope;
pub use table::{Page, Table};

use bank::Deposit;
use core::mem::{size_of, size_of_val};
use core::ops::DerefMut;
use entry::Entry;
use queue::Queue;

/// The caller's allocator. Only constructors use it.
pub trait Storage {
    type Array<T>: DerefMut<Target = [T]>;
    type Error;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Self::Array<T>, Self::Error>;
}

#[cfg(test)]
struct Heap;

#[cfg(test)]
impl Storage for Heap {
    type Array<T> = Vec<T>;
    type Error = core::convert::Infallible;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, Self::Error> {
        Ok(core::iter::repeat_with(fill).take(len).collect())
    }
}

/// The sizes that are fixed at the start.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Cache frames.
    pub slots: usize,
    /// Caches that are ordered apart from each other.
    pub queues: usize,
    /// The largest bank.
    pub bank: usize,
    /// The most [`Page`]s that the block table accepts.
    pub table_pages: usize,
}

/// The parameters, which may change at any time. Sizes are in pages.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The sequencing bank; 0 scales it to the cache.
    pub bank: usize,
    /// The evicting section; 0 makes it all that a small correlation buffer leaves.
    pub evicting: usize,
    /// The least that the bank and the correlation buffer are scaled down to.
    pub floor: usize,
    /// A block that has shown reuse gets `H = L + reuse_weight/size`.
    pub reuse_weight: u8,
    /// Count towards a sequence's size the run that it continues across a bank's edge or the limit.
    pub join_runs: bool,
    /// Neighbours form a sequence only if they were fetched in the order of the disk.
    pub ordered: bool,
}

impl Config {
    /// The algorithm as published.
    pub const PAPER: Self = Self {
        bank: 0,
        evicting: 0,
        floor: 1,
        reuse_weight: 1,
        join_runs: false,
        ordered: false,
    };
    /// The module's defaults.
    pub const KERNEL: Self = Self {
        floor: 128,
        reuse_weight: 8,
        join_runs: true,
        ordered: true,
        ..Self::PAPER
    };
    /// The paper's bank of 8 MiB, which scaling does not exceed.
    pub const REFERENCE_BANK: usize = 2048;
    /// 64 MiB of correlation buffer hold any readahead.
    const MAX_CORRELATION: usize = 16384;

    /// The sizes of the bank and of the correlation buffer in a cache of `memory` pages.
    fn staging(&self, memory: usize, max_bank: usize) -> (usize, usize) {
        let scaled = (memory / 32).max(self.floor).max(1);
        let bank = match self.bank {
            0 => scaled.min(Self::REFERENCE_BANK),
            bank => bank,
        };
        let bank = bank.min(max_bank);
        let correlation = match self.evicting {
            0 => scaled.min(Self::MAX_CORRELATION),
            evicting => memory.saturating_sub(evicting).saturating_sub(bank),
        };
        (bank, correlation)
    }
}

/// What has happened since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// Ticks of the bank clock.
    pub banks: u64,
    /// Sequences formed, of sizes 1, 2 to 3, 4 to 7, and so on up to 128.
    pub sequences: [u64; 8],
    /// Blocks that were not admitted because every queue was in use.
    pub refused: u64,
}

/// The state of the policy for a machine.
pub struct Dulo<S: Storage> {
    pub config: Config,
    pub table: Table<S>,
    stats: Stats,
    entries: S::Array<Entry>,
    queues: S::Array<Queue>,
    /// No queue at or above this index has ever been used.
    queues_used: usize,
    /// The queue that was found last.
    recent: usize,
    bank: S::Array<Deposit>,
    /// As long as the bank, for sorting it.
    scratch: S::Array<Deposit>,
}

impl<S: Storage> Dulo<S> {
    /// Blocks dropped from an idle queue for each one that finds no queue.
    const DRAIN: usize = 64;

    /// The block table starts with no pages: see [`Table::grow`].
    pub fn new(limits: Limits, config: Config) -> Result<Self, S::Error> {
        let bank = || S::array(limits.bank.clamp(1, u16::MAX.into()), Deposit::default);
        Ok(Self {
            config,
            table: Table::new(limits.table_pages)?,
            stats: Stats::default(),
            entries: S::array(limits.slots.min(entry::NONE as usize), Entry::default)?,
            queues: S::array(limits.queues.min(u16::MAX.into()), || Queue::new(0))?,
            queues_used: 0,
            recent: 0,
            bank: bank()?,
            scratch: bank()?,
        })
    }

    /// The memory in use, in bytes.
    pub fn bytes(&self) -> usize {
        let arrays = size_of_val(&*self.entries) + size_of_val(&*self.queues);
        size_of::<Self>() + arrays + 2 * size_of_val(&*self.bank) + self.table.bytes()
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// The pages in all queues.
    pub fn pages(&self) -> usize {
        self.queues.iter().map(Queue::pages).sum()
    }

    fn find(&mut self, key: u64) -> Option<usize> {
        let used = self.queues.get(..self.queues_used)?;
        if used.get(self.recent).map(|queue| queue.key) != Some(key) {
            self.recent = used.iter().position(|queue| queue.key == key)?;
        }
        Some(self.recent)
    }

    /// Gives `key` an empty queue. If there is none, the queue that has been idle for longest is
    /// drained a little, so that cgroups long gone cannot keep them all.
    ///
    /// Not inlined, because a new queue takes a kilobyte of stack.
    #[inline(never)]
    fn claim(&mut self, key: u64) -> Option<usize> {
        let table = &self.table;
        let idleness = |queue: &Queue| (queue.pages() == 0, table.age(queue.last_tick));
        let queues = self.queues.iter_mut().enumerate().rev();
        let (index, queue) = queues.max_by_key(|(_, queue)| idleness(queue))?;
        for _ in 0..Self::DRAIN {
            if let Some(slot) = queue.lowest(&self.entries).or(queue.oldest_staged()) {
                queue.remove(&mut self.entries, slot);
            }
        }
        if queue.pages() > 0 {
            return None;
        }
        *queue = Queue::new(key);
        queue.last_tick = self.table.now();
        self.queues_used = self.queues_used.max(index + 1);
        Some(index)
    }

    /// Puts a block at the top of the correlation buffer of `key`, in place of whatever its slot
    /// held. Returns whether there was room.
    pub fn admit(&mut self, key: u64, block: Block) -> bool {
        self.forget(block.slot);
        self.stage(key, block, false).is_some()
    }

    /// Sends a candidate round again, as a demoted block, unless its slot has been reused since.
    pub fn requeue(&mut self, key: u64, block: Block) {
        if self.entry(block.slot).is_none() {
            self.stage(key, block, true);
        }
    }

    fn stage(&mut self, key: u64, block: Block, demoted: bool) -> Option<()> {
        let Some(index) = self.find(key).or_else(|| self.claim(key)) else {
            self.stats.refused = self.stats.refused.wrapping_add(1);
            return None;
        };
        *self.entries.get_mut(block.slot as usize)? = Entry::new(block, index as u16, demoted);
        let queue = self.queues.get_mut(index)?;
        queue.stage(&mut self.entries, block.slot);
        let (bank, correlation) = self.config.staging(queue.memory(), self.bank.len());
        if queue.staged() >= bank.saturating_add(correlation) {
            self.sequence(index, bank);
        }
        Some(())
    }

    fn entry(&self, slot: u32) -> Option<&Entry> {
        self.entries.get(slot as usize).filter(|e| e.is_queued())
    }

    /// Whether the queue of `key` has a block with this tag in this slot.
    pub fn holds(&self, key: u64, slot: u32, tag: u16) -> bool {
        self.entry(slot).is_some_and(|entry| {
            let queue = self.queues.get(usize::from(entry.queue));
            entry.tag == tag && queue.is_some_and(|queue| queue.key == key)
        })
    }

    /// Drops whatever a slot holds.
    pub fn forget(&mut self, slot: u32) {
        let index = self.entry(slot).map(|entry| usize::from(entry.queue));
        if let Some(queue) = index.and_then(|index| self.queues.get_mut(index)) {
            queue.remove(&mut self.entries, slot);
        }
    }

    /// Moves a block to another slot. It keeps its place in the order.
    pub fn relocate(&mut self, from: u32, to: u32) {
        if from == to {
            return;
        }
        self.forget(to);
        let index = self.entry(from).map(|entry| usize::from(entry.queue));
        if let Some(queue) = index.and_then(|index| self.queues.get_mut(index)) {
            queue.replace(&mut self.entries, from, to);
        }
    }

    /// Tells the queue of `key` the size of its cache, to which it scales.
    pub fn resize(&mut self, key: u64, pages: usize) {
        if let Some(queue) = self.queue(key) {
            queue.cache_pages = pages;
        }
    }

    /// The size that the queue of `key` was last told, or 0.
    pub fn cache_pages(&mut self, key: u64) -> usize {
        self.queue(key).map_or(0, |queue| queue.cache_pages)
    }

    fn queue(&mut self, key: u64) -> Option<&mut Queue> {
        let index = self.find(key)?;
        self.queues.get_mut(index)
    }

    /// What ordering the queue of `key` by cost can achieve.
    pub fn outlook(&mut self, key: u64) -> Outlook {
        self.queue(key).map_or(Outlook::Unknown, |q| q.outlook())
    }

    /// How the queue of `key` keeps step with another replacement policy in the same cache.
    pub fn pace(&mut self, key: u64) -> Option<&mut Pace> {
        self.queue(key).map(|queue| &mut queue.pace)
    }

    /// Removes the block with the lowest `H` from the queue of `key`. Also returns the size of its
    /// sequence.
    pub fn pop(&mut self, key: u64) -> Option<(Block, usize)> {
        let index = self.find(key)?;
        let queue = self.queues.get(index)?;
        if queue.staged() == queue.pages() {
            let (bank, _) = self.config.staging(queue.memory(), self.bank.len());
            self.sequence(index, bank);
        }
        let queue = self.queues.get_mut(index)?;
        let slot = queue.lowest(&self.entries)?;
        let entry = *self.entries.get(slot as usize)?;
        queue.inflate(entry.value);
        queue.remove(&mut self.entries, slot);
        Some((entry.block(slot), entry.size()))
    }
}
