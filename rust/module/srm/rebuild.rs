// SPDX-License-Identifier: GPL-2.0

//! Making huge pages whole again, by moving what runs have put in them. It loses its colours.

use super::{
    files::stats,
    moves::{cut_out, is_group},
    store::Store,
    table::Table,
};
use crate::policy::srm::huge::{Rebuild, MIN_HINT_ORDER, PAUSE_MS};
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::machine::{block_order, now_ms};
use crate::sys::migrate::{settle_local, Batch, Targets};
use crate::sys::work::{Bell, Queue};
use crate::sys::zone::{Frame, Zone, MAX_ORDER};
use crate::sys::{context::MaySleep, folio::Folio};
use core::sync::atomic::{AtomicIsize, AtomicU32, Ordering::Relaxed};
use kernel::prelude::*;

/// One zone's demand for huge pages, and the worker that meets it.
pub(super) struct Rebuilder {
    pub(super) bell: Bell,
    /// Free pages that are still to be joined into huge ones. Negative if the worker is ahead.
    owed: AtomicIsize,
    /// When it last found nothing to do.
    failed_ms: AtomicU32,
}

impl Rebuilder {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            // Ahead of the task that allocates, whose next faults would outrun it.
            bell: Bell::new(Queue::Here)?,
            owed: AtomicIsize::new(0),
            failed_ms: AtomicU32::new(now_ms().wrapping_sub(2 * PAUSE_MS)),
        })
    }

    /// Whether the huge page that the caller is allocating may be asked for again.
    pub(super) fn accepts(&self) -> bool {
        !self.bell.is_running_here()
            && now_ms().wrapping_sub(self.failed_ms.load(Relaxed)) > PAUSE_MS
            && Rebuild::accepts(block_order(), self.owed.load(Relaxed))
    }

    /// Asks for one more huge page.
    pub(super) fn ask(&self) {
        let pages = 1 << block_order();
        if self.owed.fetch_add(pages, Relaxed) > -pages {
            self.bell.ring();
        }
    }

    /// The worker's job.
    pub(super) fn run(&self, cx: &MaySleep, table: &Table, store: &Store) {
        let (mut search, mut targets) = (Rebuild::new(block_order()), Targets::NONE);
        settle_local(cx);
        while !table.is_closing() && search.goes_on(self.owed.load(Relaxed), targets.count()) {
            let block = (search.order()).and_then(|order| Block::broken(store.zone, order));
            let gained = block.map(|block| match block.is_sparse(search.most_used()) {
                true => block.join(cx, table, store, &mut targets),
                false => 0,
            });
            self.owed.fetch_sub(gained.unwrap_or(0) as isize, Relaxed);
            search.tried(gained.map(|pages| pages > 0));
            if search.order().is_none() {
                self.failed_ms.store(now_ms(), Relaxed);
                self.owed.store(0, Relaxed);
                break;
            }
            cx.pause();
        }
    }
}

/// The frames of a huge page. Nothing holds them still, so all that it tells is a guess.
struct Block {
    start: usize,
    pages: usize,
}

impl Block {
    /// The next that has a free block of `order`, unless it reaches outside the zone.
    fn broken(zone: Zone, order: u8) -> Option<Self> {
        let (start, pages) = (zone.broken_block(order)?, 1 << block_order());
        let inside = |pfn| Frame::peek(pfn).is_some_and(|frame| frame.zone() == zone);
        (inside(start) && inside(start + pages - 1)).then_some(Self { start, pages })
    }

    fn used_frames(&self) -> impl Iterator<Item = (usize, Frame)> {
        let (mut next, end) = (self.start, self.start + self.pages);
        let frames = core::iter::from_fn(move || {
            let pfn = Some(next).filter(|&pfn| pfn < end)?;
            let frame = Frame::peek(pfn)?;
            next += 1 << frame.free_order().unwrap_or(0);
            Some((pfn, frame))
        });
        frames.filter(|(_, frame)| frame.is_used())
    }

    /// Whether at most `most` frames are in use, all by single pages or groups that can move.
    fn is_sparse(&self, most: usize) -> bool {
        let can_split = |folio: &Folio| is_group(folio) && !(folio.is_mapped() || folio.is_dirty());
        let group = |pfn| Folio::at(pfn).filter(|folio| can_split(folio));
        let left = self.used_frames().try_fold(most, |left, (pfn, frame)| {
            match (frame.is_movable(), frame.is_in_large_folio()) {
                (false, _) => None,
                (true, false) => left.checked_sub(1),
                (true, true) => left.checked_sub(group(pfn)?.pages()),
            }
        });
        left.is_some()
    }

    /// Whether it is free in one piece, or has just been allocated so.
    fn is_whole(&self) -> bool {
        let free_order = |pfn| Frame::peek(pfn)?.free_order();
        free_order(self.start >> MAX_ORDER << MAX_ORDER) == Some(MAX_ORDER)
            || free_order(self.start) >= Some(block_order())
            || Frame::peek(self.start).is_some_and(|frame| frame.is_in_large_folio())
                && !Folio::at(self.start).is_some_and(|folio| is_group(&folio))
    }

    /// Migrates all that is in it, and returns the free pages that this has made whole.
    fn join(&self, cx: &MaySleep, table: &Table, store: &Store, targets: &mut Targets) -> usize {
        let (zone, mut used) = (store.zone, 0);
        let moved = Batch::with(cx, |batch| {
            let mut frames = self.used_frames().inspect(|_| used += 1);
            match frames.all(|(pfn, _)| isolate(cx, batch, pfn)) {
                true => batch.migrate(false, |cx, _| next_target(cx, zone, targets)),
                false => 0,
            }
        });
        trace_work(Work::Pack(zone), moved);
        stats::packed.add(moved);

        // The frames merge only once they have left this CPU's list.
        zone.drain_local(cx);
        if moved < used {
            return 0;
        }
        // The pool may have a page of every block.
        if !self.is_whole() {
            table.empty(store);
        }
        match moved > 0 && self.is_whole() {
            true => self.pages.saturating_sub(moved),
            false => 0,
        }
    }
}

fn isolate(cx: &MaySleep, batch: &mut Batch<'_>, pfn: usize) -> bool {
    let can_move = |folio: &Folio| {
        folio.is_on_lru()
            && !(folio.is_large() || folio.is_unevictable() || folio.is_under_writeback())
            && !(folio.is_locked() || folio.is_pinned())
    };
    (Folio::at(pfn).and_then(|folio| cut_out(cx, folio, pfn, 0)))
        .is_some_and(|folio| (folio.is_replica() || can_move(&folio)) && batch.add(&folio))
}

/// A free page out of `targets`. They are allocated as one block, so that they lie in none that is
/// being emptied.
fn next_target(cx: &MaySleep, zone: Zone, targets: &mut Targets) -> Option<Targets> {
    if targets.count() == 0 {
        let mut orders = (MIN_HINT_ORDER..=block_order()).rev();
        *targets = orders.find_map(|order| Targets::block(cx, zone, order))?;
    }
    targets.pop()
}
