// SPDX-License-Identifier: GPL-2.0

//! What the kernel asks: where a read or a fault gets its page, and which replicas go.
//!
//! A read of a local page or of a replica takes no lock, and changes nothing of another node's.

use super::files::{params, skip, stats, tunables};
use super::node::{as_history, touch, Lost, Node, LEAF};
use super::passes;
use super::table::{idle_ms, Table};
use crate::policy::ncc::{just_started, Use, Verdict};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::hooks::replicas::{suits, supports, Replicas};
use crate::sys::hooks::replicas::{Cause, Extent, Fault, Read, Skip, Source, Stretch, ToMap};
use crate::sys::replica::{Cell, Content, Glimpse, Original, Replica, Shared, Tally};
use crate::sys::{folio::Folio, machine::now_ms, mm::TABLE_ORDER, task::Task};
use kernel::{c_str, prelude::*};

/// Faults on this many pages at the start of a large folio stand for those on the rest.
const SAMPLE_PAGES: usize = 16;
/// The most replicas to free without a chance to reschedule.
const SHRINK_MAX: usize = 1024;

/// Counts a read of a local original, or by a reader that is left out.
#[inline]
fn read_in_place(rcu: &Rcu, node: &Node, read: &Read<'_>) {
    match read.is_excluded() {
        true => skip(node.id, Skip::Cgroup, read.pages()),
        false => stats::local_reads.add(read.pages()),
    }
    // An original that has had a replica must stay near its own readers, of either kind.
    let home = || node.cells.get(rcu, read.folio_pfn());
    if let Some(cell) = read.is_local().then(home).flatten() {
        if let Content::Note(then @ Some(_)) = cell.peek(rcu) {
            cell.note(then, Some(now_ms()));
        }
    }
}

/// Whether the current task may have memory on its node. If not, a counter says so.
fn may_place(node: &Node) -> bool {
    let allowed = Task::current().may_use(node.id);
    if !allowed {
        skip(node.id, Skip::Placement, 1);
    }
    allowed
}

impl Table {
    /// Notes the first visits that follow one to a read's first page, and returns how many pages
    /// that makes.
    #[inline(never)]
    fn more_first_reads(&self, rcu: &Rcu, node: &Node, read: &Read<'_>) -> usize {
        let leaf = node.cells.leaf(rcu, read.pfn / LEAF).unwrap_or_default();
        let cells = leaf.iter().skip(read.pfn % LEAF).take(read.pages());
        let first = |cell: &&Cell| self.note_first_read(rcu, cell, false);
        1 + cells.skip(1).take_while(first).count()
    }

    /// The replica from which to read the first page, whose cell is given.
    #[inline]
    fn read_remote(
        &self,
        rcu: &Rcu,
        node: &Node,
        cell: Option<&Cell>,
        read: &Read<'_>,
    ) -> Option<Shared> {
        if read.is_changing() {
            skip(node.id, Skip::Changing, 1);
            return None;
        }
        // Small reads that work through a page make one visit to it, not many.
        let visit = !read.continues();
        let replica = match cell.map_or(Content::Note(None), |cell| cell.peek(rcu)) {
            Content::Replica(_) => {
                let replica = cell?.get(rcu)?;
                if visit {
                    touch(&replica);
                }
                replica
            }
            Content::Note(_) if !supports(read.file) => {
                skip(node.id, Skip::Filesystem, 1);
                return None;
            }
            Content::Note(note) if visit => self.miss(rcu, node, read, note)?,
            Content::Note(_) => return None,
        };
        if read.is_for_pipe() && !replica.lend() {
            skip(node.id, Skip::Memory, 1);
            return None;
        }
        Some(replica)
    }

    /// Counts a read that found no replica, and makes one if that has earned it.
    #[inline(never)]
    fn miss(&self, rcu: &Rcu, node: &Node, read: &Read<'_>, note: Option<u32>) -> Option<Shared> {
        let (page, amid_writes) = ((node, read.pfn), read.file.has_dirty_pages());
        let passed = passes::stop_at(read.file, node.id, read.index());
        let verdict = self.update(rcu, page, read.folio, note, |history| {
            if passed && note.is_none() {
                *history = as_history(self.first_read());
            }
            params().read(history, amid_writes)
        });
        if verdict == Verdict::Wait || !may_place(node) {
            None
        } else if verdict == Verdict::CopyLater {
            node.copy_later(read.pfn);
            None
        } else {
            self.replicate(rcu, page, Original::new(read.folio))
        }
    }

    /// Of the nodes that use enough of the folio, the one that did last.
    fn claimant(&self, rcu: &Rcu, folio: &Folio) -> Option<usize> {
        let (folio, params) = (Extent::of(folio), params());
        let claims = self.nodes.iter().filter_map(|node| {
            let replicas = folio.frames().filter_map(|pfn| node.glimpse(rcu, pfn));
            let (copies, idle) = replicas.fold((0, u32::MAX), |(copies, idle), replica| {
                (copies + 1, idle.min(idle_ms(replica)))
            });
            (params.rescues(folio.pages, copies, idle)).then_some((idle, node.id))
        });
        claims.min().map(|(_, node)| node)
    }

    fn fault_suits(&self, fault: &Fault) -> bool {
        let vma = fault.vma();
        let starting = just_started(Task::current().rough_cpu_ns(), vma.is_shared());
        if starting || !suits(vma) || !params().may_map() {
            return false;
        }
        let applies = self.policy.applies_to(vma.mm());
        if !applies {
            skip(fault.node(), Skip::Cgroup, 1);
        }
        applies
    }

    /// Whether this fault finds a replica of the page, or earns one.
    fn fault_earns(&self, rcu: &Rcu, page: (&Node, usize), fault: &Fault) -> bool {
        let usage = match fault.vma().is_executable() {
            true => Use::TextFault,
            false => Use::Fault,
        };
        fault.vma().file().map(passes::stop);
        self.note_mapped(rcu, page, &fault.original(), usage) != Verdict::Wait
    }
}

#[vtable]
impl Replicas for Table {
    #[inline]
    fn pass(&self, _: &Rcu, read: Stretch<'_>) -> bool {
        self.take_in_pass(read)
    }

    /// The commonest reads: from a replica, a node's first of a remote page, and of one page of a
    /// local folio that no other node uses.
    #[inline]
    fn read_at_once(&self, rcu: &Rcu, read: Read<'_>) -> Option<Source> {
        if read.is_plain() {
            let cell = self.nodes.get(read.node)?.cells.get(rcu, read.pfn)?;
            if let Some(replica) = cell.get(rcu) {
                touch(&replica);
                stats::replica_reads.inc();
                return Some(Source::Replica(replica));
            }
            let one = read.pages() == 1 && passes::is_over(read.file, read.node);
            return (one && self.note_first_read(rcu, cell, false)).then(|| {
                self.track_frame(read.folio_pfn());
                stats::remote_reads.inc();
                Source::Original(1)
            });
        }
        let alone = read.is_plain_local() && !self.is_tracked(read.folio_pfn());
        alone.then(|| {
            stats::local_reads.inc();
            Source::Original(1)
        })
    }

    #[inline]
    fn read(&self, rcu: &Rcu, read: Read<'_>) -> Source {
        let read = &read;
        let Some(node) = self.nodes.get(read.node) else {
            return Source::Original(read.pages());
        };
        if read.is_local() || read.is_excluded() {
            read_in_place(rcu, node, read);
            return Source::Original(read.pages());
        }
        let cell = node.cells.get(rcu, read.pfn);
        let first = |cell| !read.is_for_pipe() && self.note_first_read(rcu, cell, read.continues());
        if passes::is_over(read.file, node.id) && cell.is_some_and(first) {
            let pages = match read.pages() {
                1 => 1,
                _ => self.more_first_reads(rcu, node, read),
            };
            self.track_frame(read.folio_pfn());
            stats::remote_reads.add(pages);
            return Source::Original(pages);
        }
        match self.read_remote(rcu, node, cell, read) {
            Some(replica) => {
                stats::replica_reads.inc();
                Source::Replica(replica)
            }
            None => {
                stats::remote_reads.inc();
                Source::Original(1)
            }
        }
    }

    /// Until a file's data has been mapped from another node twice, one page stands for the fault.
    fn will_map(&self, rcu: &Rcu, fault: &Fault) -> ToMap {
        let folio = fault.original();
        let each = fault.is_marked() || fault.vma().is_executable();
        let local = folio.node() == fault.node();
        let offset = fault.offset().unwrap_or(0);
        if !each && (local || offset >= SAMPLE_PAGES && fault.has_table()) {
            return ToMap::Originals;
        }
        let Some(node) = (self.nodes.get(fault.node())).filter(|_| self.fault_suits(fault)) else {
            return ToMap::Originals;
        };
        if local || each && folio.order() < TABLE_ORDER {
            return ToMap::Ask;
        }
        // Count the faulting page: several faults on one large folio are no sign of reuse.
        match self.fault_earns(rcu, (node, folio.pfn() + offset), fault) {
            true if Task::current().may_use(node.id) => ToMap::Earned,
            true => ToMap::Ask,
            false if each => ToMap::Ask,
            false => ToMap::Originals,
        }
    }

    fn map(&self, rcu: &Rcu, fault: &Fault, pfn: usize) -> Option<Shared> {
        let (node, folio) = (self.nodes.get(fault.node())?, fault.original());
        if folio.node() == node.id {
            // Note this use even before there is a replica, or one would seem alone.
            if fault.is_marked() {
                self.note_use_at_home(rcu, &folio);
            }
            return None;
        }
        if !self.fault_earns(rcu, (node, pfn), fault) {
            return None;
        }
        let found = node.get(rcu, pfn).inspect(touch);
        found.or_else(|| may_place(node).then(|| self.replicate(rcu, (node, pfn), folio))?)
    }

    #[inline]
    fn tracks(&self, pfn: usize) -> bool {
        self.is_tracked(pfn)
    }

    fn invalidate(&self, rcu: &Rcu, folio: Extent, cause: Cause) {
        self.forget(rcu, folio, cause);
    }

    fn replace(&self, rcu: &Rcu, pfn: usize, old: Glimpse<'_>, new: Replica) {
        if let Some(node) = self.nodes.get(new.node()) {
            drop(node.replace(rcu, pfn, old, new));
        }
    }

    fn evict(&self, rcu: &Rcu, node: usize, pfn: usize) {
        if let Some(node) = self.nodes.get(node) {
            node.evict(rcu, pfn);
        }
    }

    fn keeps(&self, rcu: &Rcu, node: usize) -> bool {
        self.nodes.get(node).is_some_and(|node| node.keeps(rcu))
    }

    fn shrink(&self, rcu: &Rcu, node: usize, wanted: usize, tally: &mut Tally) {
        let Some(node) = self.nodes.get(node) else {
            return;
        };
        node.pressure(rcu, wanted);
        if node.replicas() == 0 {
            return;
        }
        let quota = wanted.saturating_mul(tunables::reclaim_ratio.get());
        let taken = node.take_victims(rcu, quota.min(SHRINK_MAX), |replica| replica.release(tally));
        // Queues that have gone wrong must not be able to hold the memory.
        if let Err(Lost) = taken {
            (self.policy).reject(c_str!("named a victim that is no replica"));
            let all = (0..node.cells.leaves()).flat_map(|leaf| node.drain(rcu, leaf));
            all.take(wanted).for_each(|replica| replica.release(tally));
        }
    }

    fn purge(&self, cx: &Unlocked) {
        for node in self.nodes.iter() {
            for leaf in 0..node.cells.leaves() {
                Rcu::read(|rcu| node.drain(rcu, leaf).for_each(drop));
                cx.pause();
            }
            node.free_queues(cx);
        }
    }

    fn heir(&self, rcu: &Rcu, folio: &Folio) -> Option<usize> {
        let exempt = !self.policy.applies_to(folio);
        let tracked = !exempt && self.is_tracked(folio.pfn());
        let home = self.nodes.get(folio.node())?;
        let claimant = tracked.then(|| self.claimant(rcu, folio)).flatten();
        let heir = claimant.or_else(|| home.spares(folio, exempt).then_some(home.id));
        // Without replicas, nothing would be evicted while another node has room.
        let displaced = home.lease().is_displacing() && !exempt && !folio.is_swap_backed();
        let roomy = |node: &&Node| node.id != home.id && node.has_plenty();
        heir.or_else(|| displaced.then(|| Some(self.nodes.iter().find(roomy)?.id))?)
    }

    fn mapped(&self, rcu: &Rcu, folio: &Folio, drop: bool) -> bool {
        if !self.is_tracked(folio.pfn()) {
            return false;
        }
        let replicas = self.replicas_of(rcu, Extent::of(folio));
        let mut mapped = replicas.filter(|(_, _, replica)| replica.is_mapped());
        match drop {
            true => mapped.fold(false, |any, (node, pfn, _)| node.evict(rcu, pfn) | any),
            false => mapped.next().is_some(),
        }
    }

    fn count_mapped(&self, pages: usize) {
        stats::mapped_replicas.add(pages);
    }

    fn count_rescued(&self, pages: usize) {
        stats::rescued.add(pages);
    }
}
