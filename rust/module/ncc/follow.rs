// SPDX-License-Identifier: GPL-2.0

//! Following processes that no longer fault: which to scan, and for which nodes.

use super::{files::params, scan::Scan, table::Table};
use crate::policy::ncc::{slots_for, worth_scanning, Clock, Clocks, Place, Reading, Trail};
use crate::sys::context::MaySleep;
use crate::sys::heap::try_each;
use crate::sys::task::{processes, Among, Task};
use crate::sys::{
    machine,
    mm::{Mm, TABLE_ORDER},
    work::Worker,
};
use core::ops::ControlFlow::{Break, Continue};
use kernel::{prelude::*, sync::Arc};

/// What looking at a thread costs, in page-table entries.
const THREAD_COST: usize = 16;
/// Rounds in a row that wait for the lock of a process that is half done.
const MAX_STALLS: u32 = 8;

struct Follower {
    table: Arc<Table>,
    clocks: KVVec<Clock>,
    /// Counts the walks through all processes, and the threads that this one has met.
    cycle: u32,
    threads: usize,
    /// By node, for the process in hand.
    weights: KVVec<u64>,
    /// Room for the frames of one page table.
    earned: KVVec<usize>,
    /// The process with which the next round begins, and if that is half done, where.
    pid: i32,
    unfinished: Option<(Place, usize)>,
    stalls: u32,
}

pub(super) fn start(table: Arc<Table>) -> Result<Worker> {
    let mut follower = Follower {
        clocks: try_each(slots_for(0), |_| Ok(Clock::default()))?,
        cycle: 1,
        threads: 0,
        weights: try_each(table.nodes.len(), |_| Ok(0))?,
        earned: try_each(1 << TABLE_ORDER, |_| Ok(0))?,
        pid: 0,
        unfinished: None,
        stalls: 0,
        table,
    };
    Worker::periodic(move |cx| {
        let budget = params().scan_pages as usize;
        if params().may_map() && budget > 0 && machine::nodes_with_memory() > 1 {
            follower.round(cx, budget);
        }
        params().scan_ms
    })
}

impl Follower {
    /// Looks at about `budget` entries, and at none twice.
    fn round(&mut self, cx: &MaySleep, mut budget: usize) {
        let next = processes(cx, Among::Pids(self.pid), |task, mm| {
            let pid = task.ids().1 as i32;
            let resumed = self.unfinished.take().filter(|_| pid == self.pid);
            let place = self.place(task, resumed.map(|(place, _)| place), &mut budget);
            let start = match resumed {
                Some((old, address)) => Some((place.unwrap_or(old), address)),
                None => place.map(|place| (place, 0)),
            };
            self.pid = pid;
            self.unfinished = start.and_then(|(place, address)| {
                let rest = self.scan(cx, mm, (&place, address), &mut budget)?;
                self.stalls = if rest == address { self.stalls + 1 } else { 0 };
                (self.stalls < MAX_STALLS).then_some((place, rest))
            });
            match self.unfinished.is_some() || budget == 0 {
                true => Break(()),
                false => Continue(()),
            }
        });
        if next == 0 {
            self.end_cycle();
        } else if self.unfinished.is_none() {
            self.pid = next;
        }
    }

    fn end_cycle(&mut self) {
        let (wanted, slots) = (slots_for(self.threads), self.clocks.len());
        if wanted > slots || wanted < slots / 8 {
            if let Ok(clocks) = try_each(wanted, |_| Ok(Clock::default())) {
                self.clocks = clocks;
            }
        }
        self.cycle = self.cycle.checked_add(1).unwrap_or(1);
        (self.pid, self.threads, self.unfinished) = (0, 0, None);
    }

    /// Where a process runs, unless it has not run since the last look. Its pass may have `begun`.
    fn place(&mut self, task: &Task, begun: Option<Place>, budget: &mut usize) -> Option<Place> {
        *budget = budget.saturating_sub(THREAD_COST);
        if !worth_scanning(task.age_ns()) {
            return None;
        }
        let mut clocks = Clocks {
            slots: &mut self.clocks,
            cycle: self.cycle,
        };
        let (mut ran, mut threads, now_ns) = (false, 0, machine::now_ns());
        self.weights.fill(0);
        task.threads(&mut |thread| {
            let load = clocks.read(Reading {
                thread: thread.ids().0 as u32,
                cpu_ns: thread.rough_cpu_ns(),
                age_ns: now_ns.saturating_sub(thread.start_ns()),
            });
            if let Some(weight) = self.weights.get_mut(thread.node()) {
                *weight += u64::from(load.weight);
            }
            (ran, threads) = (ran || load.ran, threads + 1);
        });
        self.threads += if begun.is_none() { threads } else { 0 };
        *budget = budget.saturating_sub(THREAD_COST * threads.saturating_sub(1));
        if !ran {
            return None;
        }
        let mut spare = Trail::default();
        let trail = clocks.trail(task.ids().1 as u32).unwrap_or(&mut spare);
        let place = match begun {
            Some(begun) => trail.resume(begun, &self.weights),
            None => trail.pass(&self.weights),
        };
        // A fault asks its own thread's leave. Moving a page needs that of the process.
        let allowed = |node| place.has(node) && task.may_use(node);
        (place.is_spread() || (0..self.weights.len()).any(allowed)).then_some(place)
    }

    /// Returns the address with which to go on, unless the process is done with.
    fn scan(
        &mut self,
        cx: &MaySleep,
        mm: &Mm,
        (place, address): (&Place, usize),
        budget: &mut usize,
    ) -> Option<usize> {
        if !self.table.policy.applies_to(mm) {
            return None;
        }
        Scan::new(&self.table, place, &mut self.earned).run(cx, mm, address, budget)
    }
}
