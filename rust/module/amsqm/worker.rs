// SPDX-License-Identifier: GPL-2.0

//! The periodic work: find processes, sample their regions, and act on what the samples show.

use super::files::{params, stats, tunables};
use super::region::{self, Effort};
use super::table::{Hint, Room, Table, Wait};
use super::{anon_pages, State, MIN_PAGES};
use crate::policy::amsqm::{Budget, Spacing, Step};
use crate::sys::task::{processes, Among};
use crate::sys::{context::Unlocked, hooks::sizes::Split, machine::now_ms, mm::Mm};
use core::ops::ControlFlow::{Break, Continue};
use kernel::alloc::flags::__GFP_NOWARN;
use kernel::{prelude::*, sync::Arc};

/// The processes worth following that one run looks for.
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

pub(super) struct Sampler {
    state: Arc<State>,
    next_pid: i32,
    /// Where a run starts, which moves on so that a short budget is shared out.
    first_bucket: usize,
}

impl Sampler {
    pub(super) fn new(state: Arc<State>) -> Self {
        Self {
            state,
            next_pid: 0,
            first_bucket: 0,
        }
    }

    /// Returns the milliseconds until the next run.
    pub(super) fn run(&mut self, cx: &Unlocked) -> u32 {
        let (id, table) = (self.state.id, &self.state.table);
        table.retain(|mm| mm.is_alive() && id.applies_to(mm));
        self.next_pid = self.discover(cx);

        let mut budget = Budget::new(tunables::scan_regions.get());
        for mm in table.scan(self.first_bucket, (Hint::Any, Wait::Yes), |_| true) {
            self.visit(cx, &mm, &mut budget);
            budget.visited();
            if budget.is_spent() {
                let bucket = Table::place(&mm);
                self.first_bucket = bucket + 1;
                table.rotate(bucket);
                break;
            }
        }
        tunables::sample_ms.get() as u32
    }

    /// Finds the processes that no fault has announced, such as those older than the policy.
    /// Returns the pid to go on with.
    fn discover(&self, cx: &Unlocked) -> i32 {
        let mut found = 0;
        processes(cx, Among::Pids(self.next_pid), |task, mm| {
            if anon_pages(mm) < MIN_PAGES {
                return Continue(());
            }
            if self.state.id.applies_to(mm) {
                let room = room(Some(task.user()));
                _ = self.state.table.with_room(mm, room, |_| ());
            } else {
                stats::aside_cgroup.inc();
            }
            found += 1;
            match found < DISCOVERIES {
                true => Continue(()),
                false => Break(()),
            }
        })
    }

    /// Goes on with the pass over a process until that ends or the budget does.
    fn visit(&self, cx: &Unlocked, mm: &Mm, budget: &mut Budget) -> Option<()> {
        let (table, params) = (&self.state.table, params());
        self.state.do_chores(cx, mm);
        // In a shortage reclaim clears the bits often enough, and a second clearer would blur them.
        let (mut cursor, age) = table.with(mm, |process| {
            (process.cursor, !process.space.is_short(now_ms()))
        })?;
        let mut cleared = false;
        while !budget.is_spent() {
            let sample = match region::survey(cx, mm, cursor, age) {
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
            let step = table.with_room(mm, room(None), |process| {
                process.space.observe(&sample, now_ms(), &params)
            });
            let step = step.ok().flatten().flatten();
            if let Some(step) = step {
                self.take_step(cx, mm, sample.region, step);
            }
            budget.sampled(&sample, step.is_some());
        }
        if cleared {
            mm.flush(cx);
        }
        table.with(mm, |process| process.cursor = cursor)
    }

    fn take_step(&self, cx: &Unlocked, mm: &Mm, region: u64, step: Step) {
        match step {
            Step::Promote => self.state.promote(cx, mm, region, Effort::Patient, false),
            Step::Inspect => {
                let zeros = region::zero_pages(cx, mm, region, Spacing::ALL);
                let verdict = zeros.ok().and_then(|zeros| {
                    self.state.table.with(mm, |process| {
                        process.space.inspected(region, zeros, &params())
                    })
                });
                if verdict == Some(true) {
                    _ = region::split(cx, mm, region, 0, Split::All);
                }
            }
            Step::Unstrand => _ = region::split(cx, mm, region, 0, Split::Stranded),
        }
    }

    fn end_pass(&self, mm: &Mm) {
        let table = &self.state.table;
        let slots = table.with(mm, |process| process.space.queues().capacity());
        for start in (0..slots.unwrap_or(0)).step_by(SWEEP) {
            table.with(mm, |process| process.space.sweep(start..start + SWEEP));
        }
        table.with(mm, |process| process.space.next_pass());
    }
}
