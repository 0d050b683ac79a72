// SPDX-License-Identifier: GPL-2.0

//! The hooks in the fault path, and the chores that they leave for the way back to user space.

use super::{params, stats, tunables, State};
use crate::policy::amsqm::{Chore, Grant, Probe, PROBE_STEP};
use crate::sys::amsqm::{now, Decisions, Mm, Scope, Split, Unlocked};
use kernel::{alloc::flags::GFP_NOWAIT, prelude::*};

/// A process with fewer anonymous pages, and no mapping that a huge page would fit, is left alone.
pub(super) const MIN_PAGES: usize = 256;

/// Passes a grant's chore to the faulting task. If that fails, the worker comes to it.
fn honour(mm: &Mm, grant: Option<Grant>) -> u8 {
    let grant = grant.unwrap_or_default();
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
    let zeros = mm.zero_pages(region, PROBE_STEP)?;
    Ok(Probe { region, zeros })
}

/// How a promotion is to be made.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) on_trial: bool,
    /// It may wait for compaction, which no faulting task should.
    pub(super) patient: bool,
}

impl State {
    pub(super) fn promote(&self, mm: &Mm, context: &Unlocked, region: u64, manner: Manner) {
        let result = mm.collapse(context, region, manner.patient);
        match result {
            Ok(()) => stats::promotions.inc(),
            Err(error) if error == ENOSPC => stats::promotions_no_room.inc(),
            Err(_) => stats::promotions_failed.inc(),
        }
        // Room may come at any time, and costs nothing to look for: that is no reason to back off.
        if result != Err(ENOSPC) {
            self.registry.with(mm, |process| {
                let space = &mut process.space;
                space.promoted(region, result.is_ok(), manner.on_trial, now());
            });
        }
    }

    pub(super) fn do_chores(&self, mm: &Mm, context: &Unlocked) {
        // Other threads keep adding chores, and each of them will call this.
        for _ in 0..8 {
            match self.registry.with(mm, |process| process.space.next_chore()) {
                Some(Some(Chore::Promote { region, on_trial })) => {
                    let sample = mm.survey(region, false).ok();
                    let sample = sample.filter(|sample| sample.region == region);
                    if sample.is_some_and(|sample| sample.confirms(on_trial, &params())) {
                        let patient = false;
                        self.promote(mm, context, region, Manner { on_trial, patient });
                    }
                }
                Some(Some(Chore::Trim { region })) => _ = split(mm, region, 0, Split::All),
                Some(Some(Chore::Demote { region, order })) => {
                    _ = split(mm, region, order, Split::AsUnused);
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
        let grant = self.registry.with_room(mm, (true, GFP_NOWAIT), |process| {
            let space = &mut process.space;
            space.first_fault(page, prefault, probe, now, &params)
        });
        let huge = honour(mm, grant) > 0;
        stats::huge_faults.add(huge.into());
        huge
    }

    fn anon_fault(&self, mm: &Mm, page: u64, max_order: u8, whole: bool) -> u8 {
        let (total, now, params) = (mm.pages(), now(), params());
        let room = (whole || total >= MIN_PAGES, GFP_NOWAIT);
        let grant = self.registry.with_room(mm, room, |process| {
            let space = &mut process.space;
            space.fault(page, (max_order, whole), total as u64, now, &params)
        });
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
        let room = (mm.pages() >= MIN_PAGES, GFP_NOWAIT);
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
