// SPDX-License-Identifier: GPL-2.0

//! The periodic work: find processes, sample their regions, and act on what the samples show.

use super::faults::{split, MIN_PAGES};
use super::registry::{Hint, Registry, Room, Wait};
use super::{params, stats, tunables, State};
use crate::policy::amsqm::{Sample, Spacing, Step};
use crate::sys::amsqm::{now, Effort, Mm, Patrol, Split, Unlocked};
use core::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};
use kernel::alloc::flags::__GFP_NOWARN;
use kernel::{prelude::*, sync::Arc};

/// What work costs of a run's budget, in which sampling a huge page counts 1.
const TABLE_COST: usize = 8;
const STEP_COST: usize = 24;
/// The batches of pids that one run looks through.
const DISCOVERIES: usize = 64;
/// The slots swept in one hold of the lock.
const SWEEP: usize = 1024;

/// An unknown process is followed only if its `user` is given.
fn room(user: Option<u32>) -> Room<impl FnOnce() -> Option<u32>> {
    Room {
        admit: move || user,
        flags: GFP_KERNEL | __GFP_NOWARN,
        wait: Wait::Yes,
    }
}

/// Only one run is ever in progress, so the cursors need no lock.
pub(super) struct Worker {
    state: Arc<State>,
    next_pid: AtomicI32,
    /// Where a run starts, which moves on so that a short budget is shared out.
    first_bucket: AtomicUsize,
}

impl Worker {
    pub(super) fn new(state: Arc<State>) -> Self {
        Self {
            state,
            next_pid: AtomicI32::new(0),
            first_bucket: AtomicUsize::new(0),
        }
    }

    /// Finds the processes that no fault has announced, such as those older than the policy.
    fn discover(&self) {
        let mut pid = self.next_pid.load(Relaxed);
        for _ in 0..DISCOVERIES {
            match Mm::next(&mut pid, MIN_PAGES) {
                Some((mm, user)) if mm.is_admitted() => {
                    _ = self.state.registry.with_room(&mm, room(Some(user)), |_| ());
                }
                Some(_) => stats::aside_cgroup.inc(),
                None => {}
            }
            if pid == 0 {
                break;
            }
        }
        self.next_pid.store(pid, Relaxed);
    }

    /// Goes on with the pass over a process until that ends or the budget does.
    fn visit(&self, mm: &Mm, context: &Unlocked, budget: &mut usize) -> Option<()> {
        let (registry, params) = (&self.state.registry, params());
        self.state.do_chores(mm, context);
        // In a shortage reclaim clears the bits often enough, and a second clearer would blur them.
        let (mut cursor, age) = registry.with(mm, |process| {
            (process.cursor, !process.space.is_short(now()))
        })?;
        let mut cleared = false;
        while *budget > 0 {
            let sample = match mm.survey(cursor, age) {
                Ok(sample) => sample,
                Err(error) => {
                    if error == ENOENT {
                        self.end_pass(mm);
                        cursor = 0;
                    }
                    break;
                }
            };
            stats::samples.inc();
            cursor = sample.region + 1;
            cleared |= age && sample.young > 0;
            let mut cost = if sample.huge { 1 } else { TABLE_COST };
            let step = registry.with_room(mm, room(None), |process| {
                process.space.observe(&sample, now(), &params)
            });
            if let Ok(Some(Some(step))) = step {
                self.take_step(mm, context, &sample, step);
                cost += STEP_COST;
            }
            *budget = budget.saturating_sub(cost);
        }
        if cleared {
            mm.flush();
        }
        registry.with(mm, |process| process.cursor = cursor)
    }

    fn take_step(&self, mm: &Mm, context: &Unlocked, sample: &Sample, step: Step) {
        let region = sample.region;
        match step {
            Step::Promote => {
                self.state
                    .promote(mm, context, region, Effort::Patient, false);
            }
            Step::Inspect => {
                let verdict = mm.zero_pages(region, Spacing::ALL).ok().and_then(|zeros| {
                    self.state.registry.with(mm, |process| {
                        process.space.inspected(region, zeros, &params())
                    })
                });
                if verdict == Some(true) {
                    _ = split(mm, region, 0, Split::All);
                }
            }
            Step::Unstrand => _ = split(mm, region, 0, Split::Stranded),
        }
    }

    fn end_pass(&self, mm: &Mm) {
        let registry = &self.state.registry;
        let slots = registry.with(mm, |process| process.space.queues().capacity());
        for start in (0..slots.unwrap_or(0)).step_by(SWEEP) {
            registry.with(mm, |process| process.space.sweep(start..start + SWEEP));
        }
        registry.with(mm, |process| process.space.next_pass());
    }
}

impl Patrol for Worker {
    fn patrol(&self, context: &Unlocked) -> u32 {
        let registry = &self.state.registry;
        registry.retain(|mm| mm.is_alive() && mm.is_admitted());
        self.discover();

        let mut budget = tunables::scan_regions.get();
        let first = self.first_bucket.load(Relaxed);
        for mm in registry.scan(first, (Hint::Any, Wait::Yes), |_| true) {
            self.visit(&mm, context, &mut budget);
            budget = budget.saturating_sub(1);
            if budget == 0 {
                let bucket = Registry::place(&mm);
                self.first_bucket.store(bucket + 1, Relaxed);
                registry.rotate(bucket);
                break;
            }
        }
        tunables::sample_ms.get() as u32
    }
}
