// SPDX-License-Identifier: GPL-2.0

//! One node's replicas: admitting them, and the work done on them each second.
//!
//! The queues' lock nests inside the kernel's lock for an entry. Evicting or promoting takes the
//! kernel's lock and calls back to [`Node::remove`], so neither is done with the queues locked.

use super::slots::{Chunk, Chunks};
use super::{stats, tunables};
use crate::policy::ncc::{Fate, Handle, History, Queues, Replica, Review};
use crate::sys::{self, lock::IrqLock};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use kernel::{prelude::*, time::Ktime};

/// No replica is made for this long after reclaim has run on the node: the paper's second.
const QUIET_MS: u32 = 1000;
/// A tick looks at this many replicas, or on a large node at this share of them.
const REVIEW_MIN: u32 = 16384;
const REVIEW_SHARE: u32 = 64;
const REVIEW_BATCH: usize = 16;
/// A tick replaces at most this share of the replicas of a node that is at its cap.
const TURNOVER_SHARE: usize = 8;
/// The most decay to do with interrupts off.
const DECAY_MAX: usize = 64;

fn now_ms() -> u32 {
    Ktime::ktime_get().to_ms() as u32
}

pub(super) fn review() -> Review {
    Review {
        promote_ms: tunables::promote_secs.get() as u32 * 1000,
        idle_ms: tunables::idle_secs.get() as u32 * 1000,
    }
}

#[pin_data]
pub(super) struct Node {
    id: usize,
    #[pin]
    queues: IrqLock<Queues<Chunks>>,
    /// The queues' count and capacity, for reading without their lock.
    replicas: AtomicUsize,
    capacity: AtomicUsize,
    /// The node's memory, as of the last tick.
    pages: AtomicUsize,
    /// Whether reclaim ran in the last [`QUIET_MS`] or so, and when.
    tight: AtomicBool,
    reclaimed_ms: AtomicU32,
    /// Whether the cap has refused a replica since the last tick.
    refused: AtomicBool,
    /// Where the next tick's review starts.
    cursor: AtomicU32,
}

impl Node {
    pub(super) fn new(id: usize) -> Result<Pin<KBox<Self>>> {
        let pages = sys::node::pages(id);
        let queues = Queues::new(Chunks::new(pages)?);
        let node = pin_init!(Self {
            id,
            queues <- new_irq_lock!(queues, "ncc_queues"),
            replicas: AtomicUsize::new(0),
            capacity: AtomicUsize::new(0),
            pages: AtomicUsize::new(pages),
            tight: AtomicBool::new(false),
            reclaimed_ms: AtomicU32::new(0),
            refused: AtomicBool::new(false),
            cursor: AtomicU32::new(0),
        });
        KBox::pin_init(node, GFP_KERNEL)
    }

    pub(super) fn replicas(&self) -> usize {
        self.replicas.load(Relaxed)
    }

    pub(super) fn bytes(&self) -> usize {
        self.queues.lock().slots().bytes()
    }

    fn percent(&self, percent: usize) -> usize {
        self.pages.load(Relaxed) * percent / 100
    }

    fn cap(&self) -> usize {
        self.percent(tunables::max_percent.get())
    }

    /// Replicas are made while the node has more spare pages than this.
    fn plenty(&self) -> usize {
        self.percent(tunables::min_free_percent.get())
    }

    fn hits(&self, pfn: usize) -> u32 {
        sys::ncc::usage(self.id, pfn).map_or(0, |usage| usage.hits)
    }

    pub(super) fn admit(&self, spare: usize) -> bool {
        if self.replicas() >= self.cap() {
            if !self.refused.load(Relaxed) {
                self.refused.store(true, Relaxed);
            }
            stats::skipped_cap.inc();
            return false;
        }
        let admitted = spare > self.plenty() && !self.tight.load(Relaxed) && self.reserve_slot();
        if !admitted {
            stats::skipped_memory.inc();
        }
        admitted
    }

    fn reserve_slot(&self) -> bool {
        if self.replicas() < self.capacity.load(Relaxed) {
            return true;
        }
        let Some(chunk) = Chunk::new() else {
            return false;
        };
        let mut queues = self.queues.lock();
        let surplus = queues.slots().add(chunk);
        self.capacity.store(queues.slots().capacity(), Relaxed);
        drop(queues);
        surplus.is_none()
    }

    pub(super) fn insert(&self, pfn: usize, history: History) -> Option<Handle> {
        let replica = Replica {
            key: pfn,
            born_ms: now_ms(),
            history,
        };
        let mut queues = self.queues.lock();
        // Several CPUs may have been admitted to the last place.
        if queues.count() >= self.cap() {
            return None;
        }
        let handle = queues.insert(replica);
        self.replicas.store(queues.count(), Relaxed);
        handle
    }

    pub(super) fn remove(&self, handle: Handle) -> Option<(Replica, u8)> {
        let mut queues = self.queues.lock();
        let removed = queues.remove(handle);
        self.replicas.store(queues.count(), Relaxed);
        removed
    }

    pub(super) fn victim(&self) -> Option<(Replica, u8)> {
        self.queues.lock().victim(|pfn| self.hits(pfn))
    }

    /// Reclaim wants pages from this node: stop making replicas, and age the ones it has.
    pub(super) fn pressure(&self, wanted: usize) {
        self.reclaimed_ms.store(now_ms(), Relaxed);
        self.tight.store(true, Relaxed);
        if self.replicas() > 0 {
            self.decay(wanted);
        }
    }

    fn decay(&self, count: usize) {
        for done in (0..count).step_by(DECAY_MAX) {
            let batch = DECAY_MAX.min(count - done);
            self.queues.lock().decay(batch, |pfn| self.hits(pfn));
        }
    }

    pub(super) fn tick(&self) {
        self.pages.store(sys::node::pages(self.id), Relaxed);
        if self.tight.load(Relaxed) && self.replicas() == 0 {
            self.release_bookkeeping();
        }
        if now_ms().wrapping_sub(self.reclaimed_ms.load(Relaxed)) >= QUIET_MS {
            self.tight.store(false, Relaxed);
        }
        for _ in self.cap()..self.replicas() {
            if let Some((replica, _)) = self.victim() {
                sys::ncc::evict(self.id, replica.key);
            }
            sys::ticker::yield_now();
        }
        if self.refused.swap(false, Relaxed) {
            self.turn_over();
        }
        if self.replicas() > 0 {
            self.review_some();
        }
    }

    /// A full node makes no replicas, so the page cache has more use for this memory.
    fn release_bookkeeping(&self) {
        while let Some(chunk) = self.spare_chunk() {
            drop(chunk);
            sys::ticker::yield_now();
        }
        sys::ncc::prune(self.id, self.plenty());
    }

    fn spare_chunk(&self) -> Option<Chunk> {
        let mut queues = self.queues.lock();
        let chunks = queues.vacate()?;
        let chunk = chunks.pop();
        self.capacity.store(chunks.capacity(), Relaxed);
        chunk
    }

    /// Makes room under the cap, but only at the cost of replicas that have gone out of use:
    /// swapping busy ones for each other would copy for ever.
    fn turn_over(&self) {
        let limit = self.replicas() / TURNOVER_SHARE;
        for _ in 0..limit {
            self.decay(1);
            if let Some((replica, 1)) = self.victim() {
                let usage = sys::ncc::usage(self.id, replica.key);
                if usage.is_some_and(|usage| usage.idle_ms >= review().promote_ms) {
                    sys::ncc::evict(self.id, replica.key);
                }
            }
            sys::ticker::yield_now();
        }
    }

    fn review_some(&self) {
        let limit = self.queues.lock().handle_limit();
        let mut first = self.cursor.load(Relaxed);
        let count = REVIEW_MIN.max(limit / REVIEW_SHARE).min(limit);
        for _ in (0..count).step_by(REVIEW_BATCH) {
            first = if first < limit { first } else { 0 };
            self.review_batch(first);
            first = first.saturating_add(REVIEW_BATCH as Handle);
            sys::ticker::yield_now();
        }
        self.cursor.store(first, Relaxed);
    }

    /// Judges the replicas from `first` on, and credits their reads. Readers that make replicas
    /// need the lock too, so it is held only to copy these out and to credit them.
    fn review_batch(&self, first: Handle) {
        let handle = |index: usize| first.saturating_add(index as Handle);
        let mut queues = self.queues.lock();
        let batch: [_; REVIEW_BATCH] = core::array::from_fn(|index| queues.get(handle(index)));
        drop(queues);

        let judge = |(replica, frequency)| self.judge(replica, frequency);
        let credits = batch.map(|entry| entry.and_then(judge));
        if credits.iter().all(Option::is_none) {
            return;
        }
        let mut queues = self.queues.lock();
        for (index, credit) in credits.into_iter().enumerate() {
            let key = queues.get(handle(index)).map(|(replica, _)| replica.key);
            if let Some((_, hits)) = credit.filter(|&(judged, _)| Some(judged) == key) {
                queues.credit(handle(index), hits);
            }
        }
    }

    /// Promotes or evicts a replica if that is due. Returns its key and its reads, if it had any.
    fn judge(&self, replica: Replica, frequency: u8) -> Option<(usize, u32)> {
        let usage = sys::ncc::usage(self.id, replica.key)?;
        let frequency = frequency.saturating_add(usage.hits.try_into().unwrap_or(u8::MAX));
        let age_ms = now_ms().wrapping_sub(replica.born_ms);
        match review().judge(usage, age_ms, frequency, replica.history.is_text()) {
            Fate::Promote if tunables::promote.get() == 1 => {
                sys::ncc::promote(self.id, replica.key);
            }
            Fate::Expire => {
                sys::ncc::evict(self.id, replica.key);
            }
            _ => {}
        }
        (usage.hits > 0).then_some((replica.key, usage.hits))
    }
}
