// SPDX-License-Identifier: GPL-2.0

//! What all the nodes know of a page: noting its uses, copying it, and dropping the copies.

use super::files::{params, skip};
use super::node::{as_history, as_note, stamp, take_hits, Node, LEAF};
use super::passes;
use crate::policy::ncc::{ms_since, History, Usage, Use, Verdict, LONG_AGO_MS};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::heap::{try_each, Array};
use crate::sys::hooks::replicas::{Cause, Extent, Skip};
use crate::sys::machine::{self, now_ms};
use crate::sys::replica::{spare_pages, Cell, Content, Glimpse, Original, Replica, Shared};
use crate::sys::{folio::Folio, policy::PolicyId};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use kernel::prelude::*;

const WORD_BITS: usize = usize::BITS as usize;

pub(super) struct Table {
    pub(super) policy: PolicyId,
    /// By node id.
    pub(super) nodes: KVVec<Node>,
    /// A bit for the first frame of each folio that may have something in a cell. It is cleared
    /// only under the folio's lock or its file's `i_pages` lock, once no replica is left.
    tracked: Array<AtomicUsize>,
    /// See [`Self::first_read`]; 0 for none.
    first_read: AtomicU32,
    /// When a worker last had every CPU's batches emptied.
    pub(super) settled_ms: AtomicU32,
}

/// How long a replica has gone unused.
pub(super) fn idle_ms(replica: Glimpse<'_>) -> u32 {
    match replica.is_mapped() {
        true => 0,
        false => stamp(replica.word()).idle_ms(now_ms()),
    }
}

impl Table {
    pub(super) fn new(cx: &Unlocked, policy: PolicyId) -> Result<Self> {
        // Memory that is later added above this is never replicated.
        let frames = machine::end_frame().next_multiple_of(LEAF);
        let table = Self {
            policy,
            nodes: try_each(machine::nodes(), |id| Node::new(cx, id, frames))?,
            tracked: Array::new(frames.div_ceil(WORD_BITS), AtomicUsize::default)?,
            first_read: AtomicU32::new(0),
            settled_ms: AtomicU32::new(now_ms().wrapping_sub(LONG_AGO_MS)),
        };
        table.retune();
        passes::expire();
        Ok(table)
    }

    pub(super) fn retune(&self) {
        let note = params().first_read().map_or(0, History::to_bits);
        self.first_read.store(note, Relaxed);
    }

    /// The note that a page's first read leaves, unless that read needs more thought.
    #[inline]
    pub(super) fn first_read(&self) -> Option<u32> {
        Some(self.first_read.load(Relaxed)).filter(|&note| note != 0)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.tracked) + self.nodes.iter().map(Node::bytes).sum::<usize>()
    }

    #[inline]
    fn bit(&self, pfn: usize) -> Option<(&AtomicUsize, usize)> {
        Some((self.tracked.get(pfn / WORD_BITS)?, 1 << (pfn % WORD_BITS)))
    }

    /// Whether the folio that starts at `pfn` may have something in a cell.
    #[inline]
    pub(super) fn is_tracked(&self, pfn: usize) -> bool {
        (self.bit(pfn)).is_some_and(|(word, bit)| word.load(Acquire) & bit != 0)
    }

    /// Returns false if the folio has no bit.
    #[inline]
    pub(super) fn track(&self, folio: &Folio) -> bool {
        self.track_frame(folio.pfn())
    }

    /// The same, for the folio that starts at `pfn`.
    #[inline]
    pub(super) fn track_frame(&self, pfn: usize) -> bool {
        let Some((word, bit)) = self.bit(pfn) else {
            return false;
        };
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, Relaxed);
        }
        true
    }

    /// Notes a read of a remote page, and returns true, if it is the node's first visit there.
    /// Most remote pages are read only once, so this decides nothing. The caller tracks the folio.
    #[inline]
    pub(super) fn note_first_read(&self, rcu: &Rcu, cell: &Cell, continues: bool) -> bool {
        let first = self.first_read.load(Relaxed);
        match cell.peek(rcu) {
            Content::Note(None) if first != 0 => {
                cell.note(None, Some(first));
                true
            }
            Content::Note(Some(note)) => continues && note == first && first != 0,
            _ => false,
        }
    }

    /// Lets `decide` change the history of a remote page, whose cell held `note`. A history that
    /// cannot be kept earns nothing.
    #[inline]
    pub(super) fn update(
        &self,
        rcu: &Rcu,
        (node, pfn): (&Node, usize),
        folio: &Folio,
        note: Option<u32>,
        decide: impl FnOnce(&mut History) -> Verdict,
    ) -> Verdict {
        let mut history = as_history(note);
        let verdict = decide(&mut history);
        if history == as_history(note) {
            return verdict;
        }
        // On a node with no memory to give, a history would lead nowhere.
        let has_room = || node.lease().is_open() || spare_pages(node.id) > 0;
        let make = || has_room().then(|| node.cells.make(rcu, pfn))?;
        let Some(cell) = node.cells.get(rcu, pfn).or_else(make) else {
            skip(node.id, Skip::Memory, 1);
            return Verdict::Wait;
        };
        // Losing a race costs a count.
        cell.note(note, Some(history.to_bits()));
        self.track(folio);
        verdict
    }

    /// Notes a use of a remote page through a mapping. A replica that is there has been earned.
    pub(super) fn note_mapped(
        &self,
        rcu: &Rcu,
        (node, pfn): (&Node, usize),
        folio: &Folio,
        usage: Use,
    ) -> Verdict {
        let decide = |history: &mut History| params().map(history, usage);
        match node.peek(rcu, pfn) {
            Content::Replica(_) => Verdict::CopyNow,
            Content::Note(note) => self.update(rcu, (node, pfn), folio, note, decide),
        }
    }

    /// Notes that a folio's own node is using it.
    pub(super) fn note_use_at_home(&self, rcu: &Rcu, folio: &Folio) -> Option<()> {
        let cell = self.nodes.get(folio.node())?.cells.make(rcu, folio.pfn())?;
        if let Content::Note(then) = cell.peek(rcu) {
            cell.note(then, Some(now_ms()));
        }
        Some(())
    }

    /// Copies a page to a node. If it cannot, a counter says why.
    pub(super) fn replicate(
        &self,
        rcu: &Rcu,
        (node, pfn): (&Node, usize),
        original: Original<'_>,
    ) -> Option<Shared> {
        if !node.admit(rcu, pfn) {
            return None;
        }
        let mut shared = None;
        let made = self.cells_for(rcu, (node, pfn), &original).ok_or(ENOMEM);
        let made = made.and_then(|home| {
            Replica::make(rcu, original, (node.id, pfn), |replica| {
                // Without the bit, a write would leave the replica in place.
                if self.track(&original) {
                    shared = node.publish(rcu, pfn, replica);
                }
                if shared.is_some() {
                    // From now on the original's own node notes its reads.
                    home.note(None, Some(now_ms().wrapping_sub(LONG_AGO_MS)));
                }
                shared.is_some()
            })
        });
        match made {
            Ok(()) => {}
            Err(error) if error == ENOMEM => skip(node.id, Skip::Memory, 1),
            Err(_) => skip(node.id, Skip::Busy, 1),
        }
        shared
    }

    /// Makes the two cells that a replica needs, and returns the one on the original's node.
    fn cells_for<'a>(
        &'a self,
        rcu: &'a Rcu,
        (node, pfn): (&Node, usize),
        folio: &Folio,
    ) -> Option<&'a Cell> {
        node.cells.make(rcu, pfn)?;
        self.nodes.get(folio.node())?.cells.make(rcu, folio.pfn())
    }

    /// Drops a folio's replicas. Its lock or the `i_pages` lock is held, so no other can be published.
    pub(super) fn forget(&self, rcu: &Rcu, folio: Extent, cause: Cause) {
        let mut left = false;
        for node in self.nodes.iter() {
            let remember = cause == Cause::Written && node.id != folio.node;
            for pfn in folio.frames() {
                let Some(cell) = node.cells.get(rcu, pfn) else {
                    continue;
                };
                match cell.peek(rcu) {
                    Content::Note(None) => continue,
                    Content::Note(note) if remember => {
                        cell.note(note, as_note(as_history(note).written()));
                    }
                    Content::Note(note) => cell.note(note, None),
                    Content::Replica(_) => drop(node.take(rcu, pfn, cause)),
                }
                left |= cell.peek(rcu) != Content::Note(None);
            }
        }
        if let Some((word, bit)) = self.bit(folio.pfn).filter(|_| !left) {
            word.fetch_and(!bit, Release);
        }
    }

    /// Every replica of a folio, with its node and the page that it is of.
    pub(super) fn replicas_of<'a>(
        &'a self,
        rcu: &'a Rcu,
        folio: Extent,
    ) -> impl Iterator<Item = (&'a Node, usize, Glimpse<'a>)> {
        self.nodes.iter().flat_map(move |node| {
            (folio.frames()).filter_map(move |pfn| Some((node, pfn, node.glimpse(rcu, pfn)?)))
        })
    }

    /// How a node's replica of a page has been used, if it has one. Resets its count of reads.
    pub(super) fn usage(&self, rcu: &Rcu, (node, pfn): (&Node, usize)) -> Option<Usage> {
        let replica = node.get(rcu, pfn)?;
        Some(Usage {
            hits: take_hits(&replica),
            idle_ms: idle_ms(node.glimpse(rcu, pfn)?),
            others_idle_ms: self.others_idle_ms(rcu, (node, pfn))?,
            mapped: replica.was_mapped(),
        })
    }

    fn others_idle_ms(&self, rcu: &Rcu, (node, pfn): (&Node, usize)) -> Option<u32> {
        let original = Glimpse::at(rcu, pfn)?;
        // The mapping may be the replica's own user's, so leave no record of it.
        if original.is_mapped() {
            return Some(0);
        }
        let at_home = match self.nodes.get(original.node())?.peek(rcu, original.pfn()) {
            Content::Note(Some(then_ms)) => ms_since(then_ms, now_ms()),
            _ => u32::MAX,
        };
        let others = self.nodes.iter().filter(|other| other.id != node.id);
        let copies = others.filter_map(|other| other.glimpse(rcu, pfn));
        Some(copies.map(idle_ms).fold(at_home, u32::min))
    }
}
