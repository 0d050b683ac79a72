// SPDX-License-Identifier: GPL-2.0

//! The kernel's questions, in faults and in reclaim.

use super::files::{params, stats, tunables};
use super::table::{Busy, Room, Wait};
use super::{anon_pages, region, State, MIN_PAGES};
use crate::policy::amsqm::Grant;
use crate::sys::context::{MaySleep, Rcu, Unlocked};
use crate::sys::hooks::sizes::{self, Sizes};
use crate::sys::hooks::victims::Victims;
use crate::sys::machine::{cpu, now_ms};
use crate::sys::{domain::Domain, lru::Reclaim, mm::Mm, task::Task};
use kernel::{alloc::flags::GFP_NOWAIT, page::PAGE_SHIFT, prelude::*};

/// With fewer pages of swap left, folios go there whole. Reclaim has been seen to write 20 MiB of
/// split ones before it frees the first. If that fills swap, it stops scanning them, and kills.
const SPLIT_ROOM: usize = 32 << (20 - PAGE_SHIFT);

/// An unknown process is followed only if that is `worthwhile`.
fn room(worthwhile: bool, wait: Wait) -> Room<impl FnOnce() -> Option<u32>> {
    Room {
        admit: move || worthwhile.then(|| Task::current().user()),
        flags: GFP_NOWAIT,
        wait,
    }
}

/// Passes a grant's chore to the faulting task. If that fails, the worker comes to it.
fn honour(mm: &Mm, grant: Result<Option<Grant>, Busy>) -> u8 {
    let grant = grant.ok().flatten().unwrap_or_default();
    if grant.chore {
        sizes::defer(mm);
    }
    grant.order
}

#[vtable]
impl Sizes for State {
    fn huge_fault(&self, cx: &MaySleep, mm: &Mm, page: u64, prefault: bool) -> bool {
        let witness = self.table.with(mm, |process| process.space.witness(page));
        let probe = |region| region::probe(cx, mm, region).ok();
        let probe = witness.flatten().and_then(probe);
        let (now, params) = (now_ms(), params());
        // This comes once a region, and to go without an answer would cost a copy.
        let grant = self.table.with_room(mm, room(true, Wait::Yes), |process| {
            let space = &mut process.space;
            space.first_fault(page, prefault, probe, now, &params)
        });
        let huge = honour(mm, grant) > 0;
        stats::huge_faults.add(huge.into());
        huge
    }

    fn anon_fault(&self, _: &MaySleep, mm: &Mm, page: u64, max_order: u8, whole: bool) -> u8 {
        let Some(backlog) = self.backlogs.get(cpu()) else {
            return 0;
        };
        let grant = if backlog.extend(mm.id(), page, whole) {
            Err(Busy)
        } else {
            // Small folios would come from what coloured runs leave over, and crowd a few colours.
            let max_order = if sizes::is_colored() { 0 } else { max_order };
            let (total, now, params) = (anon_pages(mm), now_ms(), params());
            let room = room(whole || total >= MIN_PAGES, Wait::No);
            let grant = self.table.with_room(mm, room, |process| {
                let (space, mut chore) = (&mut process.space, false);
                for (page, whole) in backlog.drain(mm.id()) {
                    chore |= space.missed(page, whole, now, &params);
                }
                let mut grant = space.fault(page, (max_order, whole), total as u64, now, &params);
                grant.chore |= chore;
                grant
            });
            if grant.is_err() {
                backlog.start(mm.id(), page, whole);
            }
            grant
        };
        if grant.is_err() {
            stats::deferred_faults.inc();
        }
        let order = honour(mm, grant);
        match order {
            0 => stats::base_faults.inc(),
            _ => stats::mthp_faults.inc(),
        }
        order
    }

    fn swap_fault(&self, _: &MaySleep, mm: &Mm, page: u64, major: bool) -> u8 {
        let (now, params) = (now_ms(), params());
        let cause = (major, self.reclaim.lasts(now));
        let room = room(anon_pages(mm) >= MIN_PAGES, Wait::No);
        let grant = self.table.with_room(mm, room, |process| {
            process.space.swap_fault(page, cause, now, &params)
        });
        let order = honour(mm, grant);
        stats::block_fetches.add((order > 0).into());
        order
    }

    fn resume(&self, cx: &Unlocked, mm: &Mm) {
        self.do_chores(cx, mm);
    }

    fn relieve(&self, cx: &MaySleep, domain: &Domain, priority: i32, wanted: usize) -> usize {
        self.reclaim.sound(now_ms());
        self.free_zeros(cx, domain, priority, wanted)
    }

    fn swap_split(&self, _: &Rcu, order: u8, room: usize) -> bool {
        let split = room >= SPLIT_ROOM && usize::from(order) >= tunables::swap_split_order.get();
        stats::swap_splits.add(split.into());
        split
    }
}

#[vtable]
impl Victims for State {
    /// Before dulo: a region that has lain idle should go ahead of what is merely cheap to read.
    const RANK: i32 = 0;

    fn propose(&self, cx: &MaySleep, batch: &mut Reclaim<'_>) {
        let barred = batch.is_file() || batch.is_restricted() || batch.is_excluded();
        if !barred && !self.turns.yields(batch.lru(), batch.wanted()) {
            self.evict_cold(cx, batch);
        }
    }
}
