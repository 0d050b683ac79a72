// SPDX-License-Identifier: GPL-2.0

//! Following processes that no longer fault.
//!
//! This walks read-only file mappings a little at a time, looking for pages that are in use but on
//! another node than the process. Such a page is moved, or is unmapped so that the process's own
//! next fault maps a replica.

use super::worker::{add_for, move_to};
use super::{files::params, node::Node, table::Table};
use crate::policy::ncc::{worth_scanning, Place, Use, Verdict};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::hooks::replicas::{refault, suits, Extent};
use crate::sys::mm::{Entry, Locked, Mapping, Mm, TABLE_ORDER};
use crate::sys::task::{processes, Among, Task};
use crate::sys::{folio::Folio, machine, migrate::Batch, work::Worker};
use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc};

/// What looking at a process and at a mapping costs, in page-table entries.
const PROCESS_COST: usize = 64;
const MAPPING_COST: usize = 4;
const TABLE_PAGES: usize = 1 << TABLE_ORDER;

/// Where the next round resumes.
#[derive(Default)]
struct Cursor {
    pid: i32,
    address: usize,
}

pub(super) fn start(table: Arc<Table>) -> Result<Worker> {
    let mut cursor = Cursor::default();
    Worker::periodic(move |cx| {
        let budget = params().scan_pages as usize;
        if params().may_map() && budget > 0 && machine::nodes_with_memory() > 1 {
            cursor = round(cx, &table, &cursor, budget);
        }
        params().scan_ms
    })
}

/// Looks at about `budget` entries, and at none twice.
fn round(cx: &MaySleep, table: &Table, from: &Cursor, mut budget: usize) -> Cursor {
    let mut unfinished = None;
    let pid = processes(cx, Among::Pids(from.pid), |task, mm| {
        let pid = task.ids().1 as i32;
        let address = if pid == from.pid { from.address } else { 0 };
        budget = budget.saturating_sub(PROCESS_COST);
        let rest = scan_process(cx, table, (task, mm), address, &mut budget);
        unfinished = rest.map(|address| Cursor { pid, address });
        match unfinished.is_some() || budget == 0 {
            true => Break(()),
            false => Continue(()),
        }
    });
    unfinished.unwrap_or(Cursor { pid, address: 0 })
}

/// Returns the address with which to go on, unless the process is done with.
fn scan_process(
    cx: &MaySleep,
    table: &Table,
    (task, mm): (&Task, &Mm),
    address: usize,
    budget: &mut usize,
) -> Option<usize> {
    if !worth_scanning(task.age_ns()) {
        return None;
    }
    let place = Place::find(|report| task.threads(&mut |thread| report(thread.node())))?;
    if !task.may_use(place.node) || !table.policy.applies_to(mm) {
        return None;
    }
    let mut scan = Scan {
        table,
        node: table.nodes.get(place.node)?,
        place: &place,
        aged: false,
        tested: None,
    };
    let rest = scan.mappings(&mm.try_lock(cx).ok()?, address, budget);
    // A page that stays in the TLB would never be marked accessed again.
    if scan.aged {
        mm.flush(cx);
    }
    rest.break_value()
}

/// The scan of one process.
struct Scan<'a> {
    table: &'a Table,
    node: &'a Node,
    place: &'a Place,
    /// Whether an accessed bit has been cleared on a page that may stay mapped.
    aged: bool,
    /// The last folio of this page table that [`Self::is_alone`] was asked about, and the answer.
    tested: Option<(usize, bool)>,
}

impl Scan<'_> {
    fn mappings(&mut self, mm: &Locked<'_>, from: usize, budget: &mut usize) -> ControlFlow<usize> {
        for mapping in mm.mappings(from) {
            *budget = budget.saturating_sub(MAPPING_COST);
            if !suits(&mapping) {
                continue;
            }
            let mut address = from;
            while let Some(range) = self.page_table(&mapping, address) {
                *budget = budget.saturating_sub(range.len() / PAGE_SIZE);
                address = range.end;
                if *budget == 0 || mm.is_wanted() {
                    return Break(address);
                }
            }
        }
        Continue(())
    }

    /// Scans and acts on the mapping's first page table from `address` on. Returns its range.
    fn page_table(&mut self, mapping: &Mapping<'_>, address: usize) -> Option<Range<usize>> {
        self.tested = None;
        Batch::with(mapping.context(), |batch| {
            let mut unmap = [false; TABLE_PAGES];
            let walked = mapping.walk(address..mapping.end(), |entry| {
                if self.entry(entry, batch) {
                    let first = entry.address() / PAGE_SIZE % TABLE_PAGES;
                    let pages = unmap.iter_mut().skip(first).take(entry.pages());
                    pages.for_each(|page| *page = true);
                }
                Continue(())
            })?;
            let mut start = walked.range.start & !(TABLE_PAGES * PAGE_SIZE - 1);
            for run in unmap.chunk_by(bool::eq) {
                let end = start + run.len() * PAGE_SIZE;
                if run.first() == Some(&true) {
                    refault(mapping, start..end);
                }
                start = end;
            }
            move_to(self.node, batch);
            Some(walked.range)
        })
    }

    /// Returns whether to unmap the entry. A folio that is to move goes into `batch`.
    fn entry(&mut self, entry: &Entry, batch: &mut Batch<'_>) -> bool {
        let (node, folio) = (self.node, entry.folio());
        if !entry.is_young() || folio.node() == node.id || folio.is_anon() || !entry.harvest() {
            return false;
        }
        // Another node's, from before the process moved.
        if folio.is_replica() {
            return true;
        }
        self.aged = true;
        if folio.is_dirty() {
            return false;
        }
        Rcu::read(|rcu| {
            let alone = self.is_alone(rcu, folio);
            let usage = Use::Sample { alone };
            match (self.table).note_mapped(rcu, (node, entry.pfn()), folio, usage) {
                Verdict::Wait => false,
                Verdict::Move => {
                    add_for(node, batch, folio);
                    false
                }
                _ => node.glimpse(rcu, entry.pfn()).is_some() || node.admit(),
            }
        })
    }

    /// Whether moving the folio takes it from nobody: no other process, node or thread.
    fn is_alone(&mut self, rcu: &Rcu, folio: &Folio) -> bool {
        let extent = Extent::of(folio);
        if let Some((_, alone)) = self.tested.filter(|&(pfn, _)| pfn == extent.pfn) {
            return alone;
        }
        let alone = !self.place.has_thread_on(extent.node)
            && !folio.is_shared()
            && self.table.replicas_of(rcu, extent).next().is_none()
            && self.table.policy.applies_to(folio);
        self.tested = Some((extent.pfn, alone));
        alone
    }
}
