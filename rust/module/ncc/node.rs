// SPDX-License-Identifier: GPL-2.0

//! One node's replicas: the cells in which readers find them, and the queues that order them.

use super::deferred::Deferred;
use super::files::{params, skip, stats};
use super::lease::Lease;
use super::slots::{Chunk, Chunks};
use crate::policy::ncc::{
    self as policy, Admission, Handle, History, Queues, Room, Stamp, QUIET_MS,
};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::hooks::replicas::{trace_admit, trace_drop, Cause, Skip};
use crate::sys::lock::IrqLock;
use crate::sys::machine::{self, now_ms};
use crate::sys::replica::{spare_pages, Cell, Content, Glimpse, Replica, Shared};
use crate::sys::sparse::{Pile, Sparse};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use kernel::prelude::*;

/// The cells that are allocated together.
pub(super) const LEAF: usize = Sparse::<Cell>::LEAF;
/// The most decay to do with interrupts off.
const DECAY_MAX: usize = 64;
/// The most replicas to take out in one hold of the lock.
pub(super) const VICTIMS: usize = 16;

#[inline]
pub(super) fn stamp(word: usize) -> Stamp {
    Stamp::from_bits(word as u64)
}

/// Counts a use. Concurrent readers can lose one here, but it is only a hint.
#[inline]
pub(super) fn touch(replica: &Shared) {
    let word = replica.word();
    let read = stamp(word.load(Relaxed)).read(now_ms());
    word.store(read.to_bits() as usize, Relaxed);
}

/// The replica's uses since the last call. Being mapped counts as one.
pub(super) fn take_hits(replica: &Shared) -> u32 {
    if replica.is_mapped() {
        touch(replica);
    }
    let old = stamp(replica.word().load(Relaxed));
    (replica.word()).store(old.credited().to_bits() as usize, Relaxed);
    old.hits.into()
}

/// A history as a cell holds it.
#[inline]
pub(super) fn as_note(history: History) -> Option<u32> {
    Some(history.to_bits()).filter(|&bits| bits != 0)
}

#[inline]
pub(super) fn as_history(note: Option<u32>) -> History {
    History::from_bits(note.unwrap_or(0))
}

pub(super) struct Node {
    pub(super) id: usize,
    /// One for each frame of the machine. For a page of another node it holds a [`History`] or
    /// this node's replica. For the first page of a local folio that others use, it holds the
    /// time of this node's last use.
    pub(super) cells: Sparse<Cell>,
    pub(super) deferred: Deferred,
    /// In an allocation of its own, so that changing it takes no cache line from readers.
    stock: Pin<KBox<Stock>>,
}

#[pin_data]
struct Stock {
    #[pin]
    queues: IrqLock<Queues<Chunks>>,
    /// The queues' count and capacity, for reading without their lock.
    replicas: AtomicUsize,
    capacity: AtomicUsize,
    /// The node's memory, as of the last tick.
    pages: AtomicUsize,
    /// Whether reclaim wanted replicas in the last [`QUIET_MS`] or so, and when.
    tight: AtomicBool,
    reclaimed_ms: AtomicU32,
    /// Whether the cap has refused a replica since the last tick.
    refused: AtomicBool,
    lease: Lease,
}

/// The queues count replicas, but name none that is in its cell.
pub(super) struct Lost;

impl Node {
    pub(super) fn new(cx: &Unlocked, id: usize, frames: usize) -> Result<Self> {
        let pages = machine::node_pages(id);
        let queues = Queues::new(Chunks::new(pages)?);
        let lease = Lease::new(id)?;
        let stock = pin_init!(Stock {
            queues <- new_irq_lock!(queues, "pagewise_ncc_queues"),
            replicas: AtomicUsize::new(0),
            capacity: AtomicUsize::new(0),
            pages: AtomicUsize::new(pages),
            tight: AtomicBool::new(false),
            reclaimed_ms: AtomicU32::new(0),
            refused: AtomicBool::new(false),
            lease,
        });
        Ok(Self {
            id,
            cells: Sparse::new(cx, frames, Some(id))?,
            deferred: Deferred::new(id)?,
            stock: KBox::pin_init(stock, GFP_KERNEL)?,
        })
    }

    pub(super) fn replicas(&self) -> usize {
        self.stock.replicas.load(Relaxed)
    }

    pub(super) fn bytes(&self) -> usize {
        self.cells.bytes() + self.stock.queues.lock().slots().bytes()
    }

    pub(super) fn lease(&self) -> &Lease {
        &self.stock.lease
    }

    pub(super) fn pages(&self) -> usize {
        self.stock.pages.load(Relaxed)
    }

    pub(super) fn cap(&self) -> usize {
        params().cap(self.pages())
    }

    #[inline]
    pub(super) fn peek<'a>(&self, rcu: &'a Rcu, pfn: usize) -> Content<'a> {
        (self.cells.get(rcu, pfn)).map_or(Content::Note(None), |cell| cell.peek(rcu))
    }

    #[inline]
    pub(super) fn glimpse<'a>(&self, rcu: &'a Rcu, pfn: usize) -> Option<Glimpse<'a>> {
        match self.peek(rcu, pfn) {
            Content::Replica(replica) => Some(replica),
            Content::Note(_) => None,
        }
    }

    #[inline]
    pub(super) fn get(&self, rcu: &Rcu, pfn: usize) -> Option<Shared> {
        self.cells.get(rcu, pfn)?.get(rcu)
    }

    fn hits(&self, rcu: &Rcu, pfn: usize) -> u32 {
        self.get(rcu, pfn).as_ref().map_or(0, take_hits)
    }

    /// Whether the node may take a replica of page `pfn`. If not, a counter says why.
    pub(super) fn admit(&self, rcu: &Rcu, pfn: usize) -> bool {
        let proven = || match self.peek(rcu, pfn) {
            Content::Note(note) => as_history(note).is_proven(params().threshold),
            Content::Replica(_) => false,
        };
        let (spare, may_displace) = (spare_pages(self.id), self.lease().is_open() && proven());
        if spare == 0 && !may_displace {
            skip(self.id, Skip::Memory, 1);
            return false;
        }
        let admitted = self.has_room(spare, may_displace);
        trace_admit(self.id, spare, admitted);
        admitted
    }

    fn has_room(&self, spare: usize, may_displace: bool) -> bool {
        let stock = &self.stock;
        let admission = params().admit(Room {
            pages: self.pages(),
            replicas: self.replicas(),
            spare,
            reclaimed: stock.tight.load(Relaxed),
            may_displace,
        });
        if admission == Admission::Displacing {
            self.ask_for_room(spare);
        }
        if admission == Admission::AtCap {
            if !stock.refused.load(Relaxed) {
                stock.refused.store(true, Relaxed);
            }
            stats::skipped_cap.inc();
            return false;
        }
        let room = admission != Admission::NoMemory && self.reserve_slot();
        if !room {
            stats::skipped_memory.inc();
        }
        room
    }

    fn reserve_slot(&self) -> bool {
        let stock = &self.stock;
        if self.replicas() < stock.capacity.load(Relaxed) {
            return true;
        }
        let Some(chunk) = Chunk::new() else {
            return false;
        };
        let mut queues = stock.queues.lock();
        let surplus = queues.slots().add(chunk);
        stock.capacity.store(queues.slots().capacity(), Relaxed);
        drop(queues);
        surplus.is_none()
    }

    /// Lets readers find a new replica of page `pfn`, or releases it.
    pub(super) fn publish(&self, rcu: &Rcu, pfn: usize, replica: Replica) -> Option<Shared> {
        let born_ms = now_ms();
        let mut queues = self.stock.queues.lock();
        // Only this lock keeps the leaf in the table, where a write will look.
        let cell = self.cells.get(rcu, pfn)?;
        let Content::Note(note) = cell.peek(rcu) else {
            return None;
        };
        // Several CPUs may have been admitted to the last place.
        if queues.count() >= self.cap() {
            return None;
        }
        let handle = queues.insert(policy::Replica {
            key: pfn,
            born_ms,
            history: as_history(note),
        })?;
        let word = Stamp::new(handle, born_ms).to_bits();
        replica.word().store(word as usize, Relaxed);
        let shared = replica.share();
        if cell.put(replica).is_err() {
            queues.remove(handle);
            return None;
        }
        self.stock.replicas.store(queues.count(), Relaxed);
        stats::copied.inc();
        Some(shared)
    }

    /// Puts `new` in the place of `old`, and returns the one that is left over.
    pub(super) fn replace(&self, rcu: &Rcu, pfn: usize, old: Glimpse<'_>, new: Replica) -> Replica {
        let _queues = self.stock.queues.lock();
        new.word().store(old.word(), Relaxed);
        match self.cells.get(rcu, pfn) {
            Some(cell) => cell.replace(old, new),
            None => new,
        }
    }

    /// Takes the replica of page `pfn` out, for the caller to release.
    pub(super) fn take(&self, rcu: &Rcu, pfn: usize, cause: Cause) -> Option<Replica> {
        self.take_from(&mut self.stock.queues.lock(), rcu, pfn, cause)
    }

    fn take_from(
        &self,
        queues: &mut Queues<Chunks>,
        rcu: &Rcu,
        pfn: usize,
        cause: Cause,
    ) -> Option<Replica> {
        let Stamp { handle, hits, .. } = stamp(self.glimpse(rcu, pfn)?.word());
        let history = match queues.remove(handle) {
            Some((replica, frequency)) if cause == Cause::Written => {
                params().written(replica.history, u32::from(hits) + u32::from(frequency))
            }
            _ => History::default(),
        };
        self.stock.replicas.store(queues.count(), Relaxed);
        match cause {
            Cause::Written => stats::invalidated.inc(),
            Cause::Orphaned => stats::orphaned.inc(),
            Cause::Evicted => {
                super::passes::expire();
                stats::evicted.inc();
            }
        }
        trace_drop(self.id, pfn, cause);
        self.cells.get(rcu, pfn)?.take(as_note(history))
    }

    /// Releases the replica of page `pfn`, and returns whether there was one.
    pub(super) fn evict(&self, rcu: &Rcu, pfn: usize) -> bool {
        self.take(rcu, pfn, Cause::Evicted).is_some()
    }

    /// The replica that should go next, and its frequency.
    pub(super) fn victim(&self, rcu: &Rcu) -> Option<(policy::Replica, u8)> {
        self.stock.queues.lock().victim(|pfn| self.hits(rcu, pfn))
    }

    /// Hands the next `count` such replicas to `release`, or all that there are. It runs without
    /// the lock, so several CPUs can free their batches side by side.
    pub(super) fn take_victims(
        &self,
        rcu: &Rcu,
        count: usize,
        mut release: impl FnMut(Replica),
    ) -> Result<(), Lost> {
        let mut left = count.min(self.replicas());
        while left > 0 {
            let (mut batch, mut looks) = ([const { None }; VICTIMS], 0);
            let mut queues = self.stock.queues.lock();
            left = left.min(queues.count());
            let taken = batch.iter_mut().try_for_each(|place| {
                // Replicas that are in use get reprieves, which also take time.
                if left > 0 && looks < 2 * VICTIMS {
                    let hits = |pfn| {
                        looks += 1;
                        self.hits(rcu, pfn)
                    };
                    let (victim, _) = queues.victim(hits)?;
                    *place = Some(self.take_from(&mut queues, rcu, victim.key, Cause::Evicted)?);
                    left -= 1;
                }
                Some(())
            });
            drop(queues);
            batch.into_iter().flatten().for_each(&mut release);
            taken.ok_or(Lost)?;
        }
        Ok(())
    }

    /// Takes a leaf's replicas out, whatever the queues say.
    pub(super) fn drain<'a>(
        &'a self,
        rcu: &'a Rcu,
        leaf: usize,
    ) -> impl Iterator<Item = Replica> + 'a {
        let cells = self.cells.leaf(rcu, leaf).unwrap_or_default();
        let frames = cells.iter().zip(leaf * LEAF..);
        let full = frames.filter(|(cell, _)| matches!(cell.peek(rcu), Content::Replica(_)));
        full.filter_map(|(_, pfn)| self.take(rcu, pfn, Cause::Evicted))
    }

    /// Reclaim wants pages from this node: stop making replicas, and age the ones it has.
    pub(super) fn pressure(&self, rcu: &Rcu, wanted: usize) {
        self.stock.reclaimed_ms.store(now_ms(), Relaxed);
        self.stock.tight.store(true, Relaxed);
        if self.replicas() > 0 {
            self.decay(rcu, wanted);
        }
    }

    pub(super) fn decay(&self, rcu: &Rcu, count: usize) {
        for done in (0..count).step_by(DECAY_MAX) {
            let batch = DECAY_MAX.min(count - done);
            let mut queues = self.stock.queues.lock();
            queues.decay(batch, |pfn| self.hits(rcu, pfn));
        }
    }

    /// Every replica's handle is below this.
    pub(super) fn handle_limit(&self) -> Handle {
        self.stock.queues.lock().handle_limit()
    }

    /// Shows `judge` the `N` replicas from `first` on, and credits the reads that it returns.
    /// Readers that make replicas need the lock too, so `judge` runs without it.
    pub(super) fn review<const N: usize>(
        &self,
        first: Handle,
        mut judge: impl FnMut(policy::Replica, u8) -> u32,
    ) {
        let handle = |index: usize| first.saturating_add(index as Handle);
        let mut queues = self.stock.queues.lock();
        let batch: [_; N] = core::array::from_fn(|index| queues.get(handle(index)));
        drop(queues);

        let credits = batch.map(|entry| {
            let (replica, frequency) = entry?;
            Some((replica.key, judge(replica, frequency))).filter(|&(_, hits)| hits > 0)
        });
        if credits.iter().all(Option::is_none) {
            return;
        }
        let mut queues = self.stock.queues.lock();
        for (index, credit) in credits.into_iter().enumerate() {
            let key = queues.get(handle(index)).map(|(replica, _)| replica.key);
            if let Some((_, hits)) = credit.filter(|&(judged, _)| Some(judged) == key) {
                queues.credit(handle(index), hits);
            }
        }
    }

    /// Whether the cap has refused a replica since the last call.
    pub(super) fn take_refusal(&self) -> bool {
        self.stock.refused.swap(false, Relaxed)
    }

    /// Catches up with the node's size, and with how short of memory it is.
    pub(super) fn refresh(&self, cx: &Unlocked) {
        let stock = &self.stock;
        stock.pages.store(machine::node_pages(self.id), Relaxed);
        // A full node makes no replicas, so the page cache has more use for its bookkeeping.
        if stock.tight.load(Relaxed) && self.replicas() == 0 {
            self.free_queues(cx);
            if !self.has_plenty() {
                self.prune(cx);
            }
        }
        let reclaimed_ms = stock.reclaimed_ms.load(Relaxed);
        if now_ms().wrapping_sub(reclaimed_ms) >= QUIET_MS {
            stock.tight.store(false, Relaxed);
        }
    }

    /// Frees the queues' memory if they are empty. There is too much of it to free in one go.
    pub(super) fn free_queues(&self, cx: &Unlocked) {
        while self.spare_chunk().is_some() {
            cx.pause();
        }
    }

    fn spare_chunk(&self) -> Option<Chunk> {
        let mut queues = self.stock.queues.lock();
        let chunks = queues.vacate()?;
        let chunk = chunks.pop();
        self.stock.capacity.store(chunks.capacity(), Relaxed);
        chunk
    }

    /// Frees the histories of remote pages, unless the node has replicas.
    fn prune(&self, cx: &Unlocked) -> Option<()> {
        // The node's own pages may have replicas elsewhere, whose fate depends on their cells.
        let own = machine::node_frames(self.id);
        let remote = |leaf: &usize| (leaf + 1) * LEAF <= own.start || leaf * LEAF >= own.end;
        let present = |leaf: &usize| {
            cx.pause();
            Rcu::read(|rcu| self.cells.leaf(rcu, *leaf).is_some())
        };
        let leaves = (0..self.cells.leaves()).filter(remote).filter(present);
        let mut leaves = leaves.peekable();
        while leaves.peek().is_some() {
            let mut pile = Pile::new(cx).ok()?;
            while !pile.is_full() {
                let leaf = leaves.next()?;
                let queues = self.stock.queues.lock();
                (queues.count() == 0).then(|| self.cells.unlink(leaf, &mut pile))?;
            }
        }
        Some(())
    }
}
