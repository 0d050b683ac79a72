// SPDX-License-Identifier: GPL-2.0

//! One node's queues and block table, and their lock.
//!
//! The hooks take the lock once for a batch of folios, and not for folios and caches that the
//! policy leaves alone.

use super::files::{config, stats};
use crate::policy::dulo::{self, Block, Board, Budget, Limits, Marks, Outlook};
use crate::sys::{context::Unlocked, heap::Heap};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use kernel::page::PAGE_SIZE;
use kernel::sync::lock::{spinlock::SpinLockBackend, Guard};
use kernel::sync::SpinLock;
use kernel::{new_spinlock, prelude::*};

pub(super) type State = dulo::Dulo<Heap>;
type Page = dulo::Page<Heap>;

#[pin_data]
pub(super) struct Node {
    marks: Marks<Heap>,
    board: Board<Heap>,
    budget: Budget,
    /// The block table's pages, for the shrinker to count without the lock.
    table_pages: AtomicUsize,
    /// Whether it wanted another when a queue was last worked on.
    hungry: AtomicBool,
    /// Ticks for which the table does not grow, because memory pressure has trimmed it.
    frugal: AtomicU32,
    #[pin]
    state: SpinLock<State>,
}

impl Node {
    const FRUGAL_TICKS: u32 = 20;

    /// For a node with `memory` pages, of which `spent` bytes have gone on the policy already.
    pub(super) fn new(slots: usize, memory: usize, spent: usize) -> Result<Pin<KBox<Self>>> {
        let limits = Limits::for_node(slots, memory);
        let (marks, board) = (Marks::new(slots)?, Board::new(limits.queues)?);
        let mut state = State::new(limits, config())?;
        let spent = spent + marks.bytes() + board.bytes() + state.bytes();
        let budget = Budget::new(&limits, memory * PAGE_SIZE, spent, Page::BYTES);
        while state.table.pages() < budget.least && state.table.grow(Page::new()?) {}
        let table_pages = AtomicUsize::new(state.table.pages());
        let node = pin_init!(Self {
            marks,
            board,
            budget,
            table_pages,
            hungry: AtomicBool::new(false),
            frugal: AtomicU32::new(0),
            state <- new_spinlock!(state, "pagewise_dulo"),
        });
        KBox::pin_init(node, GFP_KERNEL)
    }

    /// Reads a figure for sysfs.
    pub(super) fn gauge(&self, read: impl FnOnce(&State) -> usize) -> usize {
        read(&self.state.lock())
    }

    pub(super) fn bytes(&self) -> usize {
        self.marks.bytes() + self.board.bytes() + self.gauge(State::bytes)
    }

    fn lock(&self) -> Guard<'_, State, SpinLockBackend> {
        stats::locks.inc();
        self.state.lock()
    }

    /// Takes the lock, to work on the queue of `key`.
    pub(super) fn queue(&self, key: u64) -> Queue<'_> {
        Queue {
            state: self.lock(),
            key,
            node: self,
        }
    }

    /// What ordering a cache of this size can achieve. It seldom needs the lock.
    pub(super) fn outlook(&self, key: u64, cache_pages: usize) -> Outlook {
        self.board.read(key, cache_pages).unwrap_or_else(|| {
            let mut queue = self.queue(key);
            queue.state.resize(key, cache_pages);
            queue.state.outlook(key)
        })
    }

    /// Follows a folio to the slot `to`. One that is in no queue needs no lock.
    pub(super) fn migrated(&self, from: u32, to: u32) {
        if !self.marks.get(from) {
            return;
        }
        let mut state = self.lock();
        self.marks.set(from, false);
        state.relocate(from, to);
        self.marks.set(to, true);
    }

    pub(super) fn spare_pages(&self) -> usize {
        let pages = self.table_pages.load(Relaxed);
        pages.saturating_sub(self.budget.least)
    }

    /// Frees up to that many pages of the block table, and returns how many.
    pub(super) fn release_pages(&self, pages: usize) -> usize {
        if pages == 0 || self.spare_pages() == 0 {
            return 0;
        }
        let table = &mut self.lock().table;
        let before = table.pages();
        self.frugal.store(Self::FRUGAL_TICKS, Relaxed);
        table.shrink(before.saturating_sub(pages).max(self.budget.least));
        self.table_pages.store(table.pages(), Relaxed);
        before - table.pages()
    }

    /// Grows the block table while it is short of pages.
    pub(super) fn tick(&self, _: &Unlocked) {
        let count_down = |ticks: u32| ticks.checked_sub(1);
        let frugal = self.frugal.fetch_update(Relaxed, Relaxed, count_down);
        let wants_page =
            || self.table_pages.load(Relaxed) < self.budget.most && self.hungry.load(Relaxed);
        while frugal.is_err() && wants_page() {
            let Ok(page) = Page::new() else { break };
            let table = &mut self.state.lock().table;
            table.grow(page);
            self.hungry.store(table.wants_page(), Relaxed);
            self.table_pages.store(table.pages(), Relaxed);
        }
    }
}

/// A queue, with its node locked. Blocks come and go through here, which keeps the hints true.
pub(super) struct Queue<'a> {
    pub(super) state: Guard<'a, State, SpinLockBackend>,
    key: u64,
    node: &'a Node,
}

impl Queue<'_> {
    pub(super) fn holds(&self, slot: u32, tag: u16) -> bool {
        self.state.holds(self.key, slot, tag)
    }

    pub(super) fn admit(&mut self, block: Block) -> bool {
        let admitted = self.state.admit(self.key, block);
        self.node.marks.set(block.slot, admitted);
        admitted
    }

    pub(super) fn requeue(&mut self, block: Block) {
        self.state.requeue(self.key, block);
        self.node.marks.set(block.slot, true);
    }

    /// The next candidate and the size of its sequence, while any block is cheap.
    pub(super) fn pop(&mut self) -> Option<(Block, usize)> {
        if self.state.outlook(self.key) == Outlook::AllCostly {
            return None;
        }
        let (block, size) = self.state.pop(self.key)?;
        self.node.marks.set(block.slot, false);
        Some((block, size))
    }

    pub(super) fn pace(&mut self) -> Option<&mut dulo::Pace> {
        self.state.pace(self.key)
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        let outlook = self.state.outlook(self.key);
        let cache_pages = self.state.cache_pages(self.key);
        self.node.board.post(self.key, outlook, cache_pages);
        let hungry = self.state.table.wants_page();
        self.node.hungry.store(hungry, Relaxed);
    }
}
