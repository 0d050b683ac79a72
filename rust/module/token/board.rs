// SPDX-License-Identifier: GPL-2.0

//! Who has a token and who has had one, as of the worker's last round.

use crate::policy::token::{Job, Reason, Role, MS};
use crate::sys::{domain::Place, heap::Array, sysfs::Output, task::Name};
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{page::PAGE_SIZE, prelude::*};

/// The hand-overs that are remembered, and the jobs that are listed. Each list fits a page.
const HISTORY: usize = 32;
const LISTED: usize = 40;

/// A claim as the operator knows it.
#[derive(Clone, Copy)]
pub(super) struct Who {
    pub(super) place: Place,
    pub(super) pid: i32,
    pub(super) name: Name,
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.place, self.pid, self.name)
    }
}

/// The word for a job's standing, if it has one worth showing.
fn standing(job: &Job) -> Option<&'static str> {
    match job.role() {
        Role::Holder if job.order().protect => Some("holder"),
        Role::Holder => Some("yielding"),
        Role::Guest => Some("guest"),
        Role::Contender if job.is_unsuitable() => Some("unsuitable"),
        Role::Contender => job.is_thrashing().then_some("waiting"),
    }
}

struct Row {
    who: Who,
    standing: &'static str,
    pages: u64,
    /// How long it has held or waited.
    time: u64,
}

impl Row {
    fn new((who, job): (Who, &Job)) -> Option<Self> {
        Some(Self {
            who,
            standing: standing(job)?,
            pages: job.size(),
            time: match job.role() {
                Role::Contender => job.waited(),
                _ => job.held(),
            },
        })
    }
}

pub(super) struct Board {
    rows: Array<Option<Row>>,
    left_off: usize,
    /// The oldest first, each with its time.
    history: Array<Option<(u64, Who, Reason)>>,
}

impl Board {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            rows: Array::new(LISTED, || None)?,
            left_off: 0,
            history: Array::new(HISTORY, || None)?,
        })
    }

    pub(super) fn note(&mut self, now: u64, who: Who, reason: Reason) {
        let mut newer = Some((now, who, reason));
        for event in self.history.iter_mut().rev() {
            core::mem::swap(event, &mut newer);
        }
    }

    /// If the list runs out of room, it is the jobs without a token that are left off.
    pub(super) fn list<'a, I: Iterator<Item = (Who, &'a Job)>>(&mut self, jobs: impl Fn() -> I) {
        let with = jobs().filter(|(_, job)| job.role() != Role::Contender);
        let without = jobs().filter(|(_, job)| job.role() == Role::Contender);
        let mut rows = Iterator::chain(with, without).filter_map(Row::new);
        self.rows.fill_with(|| rows.next());
        self.left_off = rows.count();
    }

    pub(super) fn show_holders(&self, out: &mut Output<'_>) -> Result {
        for row in self.rows.iter().flatten() {
            let kib = row.pages.saturating_mul(PAGE_SIZE as u64 / 1024);
            writeln!(out, "{} {} {kib} {}", row.who, row.standing, row.time / MS)?;
        }
        match self.left_off {
            0 => Ok(()),
            more => Ok(writeln!(out, "... {more}")?),
        }
    }

    pub(super) fn show_handovers(&self, out: &mut Output<'_>) -> Result {
        for (now, who, reason) in self.history.iter().flatten() {
            let verb = if reason.is_grant() { "taken" } else { "lost" };
            writeln!(out, "{} {who} {verb} {}", now / MS, reason.name())?;
        }
        Ok(())
    }
}

/// The number of jobs of each kind. Anyone may read it, so that takes no lock of the worker's.
#[derive(Default)]
pub(super) struct Census {
    pub(super) jobs: AtomicUsize,
    pub(super) holders: AtomicUsize,
    pub(super) guests: AtomicUsize,
    pub(super) waiters: AtomicUsize,
}

impl Census {
    pub(super) fn take<'a>(&self, all: impl Iterator<Item = &'a Job>) {
        let (mut jobs, mut holders, mut guests, mut waiters) = (0, 0, 0, 0);
        for job in all {
            jobs += 1;
            match job.role() {
                Role::Holder => holders += 1,
                Role::Guest => guests += 1,
                Role::Contender => waiters += usize::from(standing(job) == Some("waiting")),
            }
        }
        self.jobs.store(jobs, Relaxed);
        self.holders.store(holders, Relaxed);
        self.guests.store(guests, Relaxed);
        self.waiters.store(waiters, Relaxed);
    }
}
