// SPDX-License-Identifier: GPL-2.0

//! The scan of one process's read-only file mappings.
//!
//! It looks for pages that are in use, but perhaps from another node. Such a page is moved, or is
//! unmapped so that the next fault maps the faulting thread's own copy.

use super::node::{as_history, Node};
use super::table::Table;
use super::worker::{add_for, move_to};
use super::{deferred, passes};
use crate::policy::ncc::{Place, Use, Verdict};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::hooks::replicas::{refault, suits, Extent};
use crate::sys::mm::{Entry, Locked, Mapping, Mm};
use crate::sys::{folio::Folio, migrate::Batch, replica::Content};
use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*};

/// What looking at a mapping costs, in page-table entries.
const MAPPING_COST: usize = 4;

pub(super) struct Scan<'a> {
    table: &'a Table,
    place: &'a Place,
    /// The process's node, unless it is busy on several.
    sole: Option<&'a Node>,
    /// The accessed bits that have been cleared on pages that may stay mapped.
    aged: usize,
    /// The last folio of this page table that [`Self::is_alone`] was asked about, and the answer.
    tested: Option<(usize, bool)>,
    /// The pages of this page table that are about to be moved.
    moving: usize,
    /// The frames of this page table that have earned replicas. The first `copying` are filled.
    earned: &'a mut [usize],
    /// For a process on several nodes, this counts on through its page tables.
    copying: usize,
}

impl<'a> Scan<'a> {
    pub(super) fn new(table: &'a Table, place: &'a Place, earned: &'a mut [usize]) -> Self {
        let first = table.nodes.iter().find(|node| place.has(node.id));
        Self {
            table,
            place,
            sole: first.filter(|_| !place.is_spread()),
            aged: 0,
            tested: None,
            moving: 0,
            earned,
            copying: 0,
        }
    }

    /// Returns the address with which to go on, unless the process is done with.
    pub(super) fn run(
        mut self,
        cx: &MaySleep,
        mm: &Mm,
        from: usize,
        budget: &mut usize,
    ) -> Option<usize> {
        let rest = match mm.try_lock(cx) {
            Ok(locked) => self.mappings(&locked, from, budget),
            Err(error) => return (error == EBUSY && from > 0).then_some(from),
        };
        // A page that stays in the TLB would never be marked accessed again.
        if self.aged > 0 {
            mm.flush(cx);
        }
        rest.break_value()
    }

    fn busy_nodes(&self) -> impl Iterator<Item = &'a Node> {
        let place = self.place;
        (self.table.nodes.iter()).filter(move |node| place.has(node.id))
    }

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
        let copying = self.copying;
        (self.tested, self.moving) = (None, 0);
        Batch::with(mapping.context(), |batch| {
            let aged = self.aged;
            // One range, since each costs a TLB shootdown.
            let mut unmap: Option<Range<usize>> = None;
            let walked = mapping.walk(address..mapping.end(), |entry| {
                if self.entry(entry, batch) {
                    let (start, bytes) = (entry.address(), entry.pages() * PAGE_SIZE);
                    unmap.get_or_insert(start..start).end = start + bytes;
                }
                Continue(())
            })?;
            if self.aged > aged {
                mapping.file().map(passes::stop);
            }
            if self.moving > 0 || self.copying > copying {
                let share = self.copying.checked_div(self.busy_nodes().count());
                let wanted = self.moving + share.unwrap_or(0);
                (self.busy_nodes()).for_each(|node| node.make_room(mapping.context(), wanted));
            }
            if let Some(node) = self.sole {
                move_to(node, batch);
                // By the next fault, others would have taken the room.
                for &pfn in self.earned.iter().take(core::mem::take(&mut self.copying)) {
                    deferred::copy(self.table, node, pfn);
                }
            }
            if let Some(range) = unmap {
                refault(mapping, range);
            }
            Some(walked.range)
        })
    }

    /// Returns whether to unmap the entry. A folio that is to move goes into `batch`.
    fn entry(&mut self, entry: &Entry, batch: &mut Batch<'_>) -> bool {
        let folio = entry.folio();
        if !entry.is_young() || folio.is_anon() {
            return false;
        }
        let settled = match self.sole {
            Some(node) => folio.node() == node.id,
            None => !self.place.probes && self.has_been_asked(entry),
        };
        if settled || !entry.harvest() {
            return false;
        }
        if folio.is_replica() {
            return true;
        }
        self.aged += 1;
        !folio.is_dirty()
            && Rcu::read(|rcu| match self.sole {
                Some(node) => self.follow(rcu, node, entry, batch),
                None => self.probe(rcu, entry),
            })
    }

    /// Whether a process on several nodes has had its chance to map the right copy.
    fn has_been_asked(&self, entry: &Entry) -> bool {
        let (folio, pfn) = (entry.folio(), entry.pfn());
        let at_busy_node = self.place.has(folio.node());
        if folio.is_replica() {
            return at_busy_node;
        }
        let mut others = self.busy_nodes().filter(|node| node.id != folio.node());
        Rcu::read(|rcu| {
            others.all(|node| match node.peek(rcu, pfn) {
                Content::Replica(_) => at_busy_node,
                Content::Note(note) => as_history(note).has_been_asked(),
            })
        })
    }

    /// The process's only node has used a remote original.
    fn follow(&mut self, rcu: &Rcu, node: &Node, entry: &Entry, batch: &mut Batch<'_>) -> bool {
        let folio = entry.folio();
        let alone = self.is_alone(rcu, folio);
        match (self.table).note_mapped(rcu, (node, entry.pfn()), folio, Use::Sample { alone }) {
            Verdict::Wait => false,
            Verdict::Move => {
                if add_for(node, batch, folio) {
                    self.moving += folio.pages();
                }
                false
            }
            _ => self.offer(rcu, node, entry),
        }
    }

    /// One of the process's nodes has used an original.
    fn probe(&mut self, rcu: &Rcu, entry: &Entry) -> bool {
        let (folio, probes) = (entry.folio(), self.place.probes);
        let mut unmap = false;
        for node in self.busy_nodes().filter(|node| node.id != folio.node()) {
            let (page, usage) = ((node, entry.pfn()), Use::SampleAmong { probes });
            unmap |= match node.glimpse(rcu, entry.pfn()) {
                Some(_) => probes || !self.place.has(folio.node()),
                None => {
                    self.table.note_mapped(rcu, page, folio, usage) != Verdict::Wait
                        && self.offer(rcu, node, entry)
                }
            };
        }
        // It may be its own node's too, and must not be promoted at once.
        if unmap && self.place.has(folio.node()) {
            self.table.note_use_at_home(rcu, folio);
        }
        unmap
    }

    /// Lets the node's next fault on the entry map replicas. Returns false if it can have none.
    fn offer(&mut self, rcu: &Rcu, node: &Node, entry: &Entry) -> bool {
        if node.glimpse(rcu, entry.pfn()).is_some() {
            return true;
        }
        let frames = entry.pfn()..entry.pfn() + entry.pages();
        for pfn in frames.clone() {
            (self.table).note_mapped(rcu, (node, pfn), entry.folio(), Use::Earned);
        }
        let admitted = node.admit(rcu, entry.pfn());
        if admitted {
            let places = self.earned.iter_mut().skip(self.copying);
            places.zip(frames).for_each(|(place, pfn)| *place = pfn);
            self.copying += entry.pages();
        }
        admitted
    }

    /// Whether moving the folio takes it from nobody: no other process or node.
    fn is_alone(&mut self, rcu: &Rcu, folio: &Folio) -> bool {
        let extent = Extent::of(folio);
        if let Some((_, alone)) = self.tested.filter(|&(pfn, _)| pfn == extent.pfn) {
            return alone;
        }
        let alone = !folio.is_shared()
            && self.table.replicas_of(rcu, extent).next().is_none()
            && self.table.policy.applies_to(folio);
        self.tested = Some((extent.pfn, alone));
        alone
    }
}
