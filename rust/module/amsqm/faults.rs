// SPDX-License-Identifier: GPL-2.0

//! The hooks in the fault path, and the chores that they leave for the way back to user space.

use super::registry::{Busy, Room, Wait};
use super::{params, stats, tunables, State};
use crate::policy::amsqm::{Chore, Grant, Probe, Sample, Spacing};
use crate::sys::amsqm::{cpu, current_user, now, Decisions, Effort, Mm, Scope, Split, Unlocked};
use kernel::{alloc::flags::GFP_NOWAIT, prelude::*};

/// A process with fewer anonymous pages, and no mapping that a huge page would fit, is left alone.
pub(super) const MIN_PAGES: usize = 256;

/// An unknown process is followed only if that is `worthwhile`.
fn room(worthwhile: bool, wait: Wait) -> Room<impl FnOnce() -> Option<u32>> {
    Room {
        admit: move || worthwhile.then(current_user),
        flags: GFP_NOWAIT,
        wait,
    }
}

/// Passes a grant's chore to the faulting task. If that fails, the worker comes to it.
fn honour(mm: &Mm, grant: Result<Option<Grant>, Busy>) -> u8 {
    let grant = grant.ok().flatten().unwrap_or_default();
    if grant.chore {
        mm.defer();
    }
    grant.order
}

/// Splits a region's folios, counts that, and returns the pages freed.
pub(super) fn split(mm: &Mm, region: u64, order: u8, how: Split) -> Result<usize> {
    let freed = mm.split(region, order, how).map(usize::from);
    match (freed, how) {
        (Ok(_), Split::AsUnused) => stats::demotions.inc(),
        (Ok(_), _) => stats::trims.inc(),
        (Err(error), _) => stats::splits_failed.add((error != ENOENT).into()),
    }
    stats::freed_pages.add(freed.unwrap_or(0));
    freed
}

pub(super) fn probe(mm: &Mm, region: u64) -> Result<Probe> {
    let zeros = mm.zero_pages(region, Spacing::PROBE)?;
    Ok(Probe { region, zeros })
}

/// Describes a region, waiting a little for a collapse by another thread if need be.
fn survey(mm: &Mm, context: &Unlocked, region: u64) -> Option<Sample> {
    let sample = match mm.survey(region, false) {
        Err(error) if error == EBUSY && mm.settle(context) => mm.survey(region, false),
        other => other,
    };
    sample.ok().filter(|sample| sample.region == region)
}

/// Collapses a region, and counts how that went.
fn collapse(mm: &Mm, context: &Unlocked, region: u64, effort: Effort) -> Result {
    let result = mm.collapse(context, region, effort);
    match result {
        Ok(()) => stats::promotions.inc(),
        Err(error) if error == ENOSPC => stats::promotions_no_room.inc(),
        Err(_) => stats::promotions_failed.inc(),
    }
    result
}

impl State {
    pub(super) fn promote(
        &self,
        mm: &Mm,
        context: &Unlocked,
        region: u64,
        effort: Effort,
        on_trial: bool,
    ) {
        let result = collapse(mm, context, region, effort);
        // Room may come at any time, and costs nothing to look for: that is no reason to back off.
        if result != Err(ENOSPC) {
            self.registry.with(mm, |process| {
                let space = &mut process.space;
                space.promoted(region, result.is_ok(), on_trial, now());
            });
        }
    }

    pub(super) fn do_chores(&self, mm: &Mm, context: &Unlocked) {
        // Other threads keep adding chores, and each of them will call this.
        for _ in 0..8 {
            match self.registry.with(mm, |process| process.space.next_chore()) {
                Some(Some(Chore::Promote { region, on_trial })) => {
                    let sample = survey(mm, context, region);
                    if sample.is_some_and(|sample| sample.confirms(on_trial, &params())) {
                        self.promote(mm, context, region, Effort::Quick, on_trial);
                    }
                }
                Some(Some(Chore::Gamble { region })) => {
                    let made = survey(mm, context, region)
                        .is_some_and(|sample| sample.allows_gamble())
                        && collapse(mm, context, region, Effort::Spare).is_ok();
                    stats::gambles.add(made.into());
                    self.registry
                        .with(mm, |process| process.space.gambled(region, made, now()));
                }
                Some(Some(Chore::Trim { region })) => _ = split(mm, region, 0, Split::All),
                Some(Some(Chore::Demote { region, order })) => {
                    _ = split(mm, region, order, Split::AsUnused);
                }
                Some(Some(Chore::Rate {
                    region,
                    elapsed,
                    order,
                })) => {
                    if let Some(sample) = survey(mm, context, region) {
                        let swapped = mm.swapped() as u64;
                        self.registry.with(mm, |process| {
                            process
                                .space
                                .rated(&sample, (elapsed, order), swapped, &params())
                        });
                    }
                }
                _ => break,
            }
        }
    }
}

impl Decisions for State {
    fn huge_fault(&self, mm: &Mm, page: u64, prefault: bool) -> bool {
        let witness = self
            .registry
            .with(mm, |process| process.space.witness(page));
        let probe = witness.flatten().and_then(|region| probe(mm, region).ok());
        let (now, params) = (now(), params());
        // This comes once a region, and to go without an answer would cost a copy.
        let grant = self
            .registry
            .with_room(mm, room(true, Wait::Yes), |process| {
                let space = &mut process.space;
                space.first_fault(page, prefault, probe, now, &params)
            });
        let huge = honour(mm, grant) > 0;
        stats::huge_faults.add(huge.into());
        huge
    }

    fn anon_fault(&self, mm: &Mm, page: u64, max_order: u8, whole: bool) -> u8 {
        let Some(backlog) = self.backlogs.get(cpu()) else {
            return 0;
        };
        let grant = if backlog.extend(mm.id(), page, whole) {
            Err(Busy)
        } else {
            let (total, now, params) = (mm.pages(), now(), params());
            let room = room(whole || total >= MIN_PAGES, Wait::No);
            let grant = self.registry.with_room(mm, room, |process| {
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

    fn swap_fault(&self, mm: &Mm, page: u64, major: bool) -> u8 {
        let (now, params) = (now(), params());
        let cause = (major, self.is_reclaiming(now));
        let room = room(mm.pages() >= MIN_PAGES, Wait::No);
        let grant = self.registry.with_room(mm, room, |process| {
            process.space.swap_fault(page, cause, now, &params)
        });
        let order = honour(mm, grant);
        stats::block_fetches.add((order > 0).into());
        order
    }

    fn resume(&self, mm: &Mm, context: &Unlocked) {
        self.do_chores(mm, context);
    }

    fn relieve(&self, scope: &Scope, priority: i32, wanted: usize) -> usize {
        self.free_zeros(scope, priority, wanted)
    }

    fn swap_split(&self, order: u8) -> bool {
        let split = usize::from(order) >= tunables::swap_split_order.get();
        stats::swap_splits.add(split.into());
        split
    }
}
