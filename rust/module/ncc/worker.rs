// SPDX-License-Identifier: GPL-2.0

//! The work that is done on each node's replicas every second.

use super::files::{params, stats};
use super::node::{Node, VICTIMS};
use super::table::Table;
use crate::policy::ncc::{reserve, review_quota, turnover_quota, Caution, Fate, Handle, Replica};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::hooks::replicas::trace_promoted;
use crate::sys::migrate::{settle_all, Batch, Targets};
use crate::sys::{folio::Folio, machine::now_ms};
use crate::sys::{replica::spare_pages, work::Worker};
use core::sync::atomic::Ordering::Relaxed;
use kernel::{prelude::*, sync::Arc};

const TICK_MS: u32 = 1000;
const REVIEW_BATCH: usize = 16;
/// Emptying every CPU's batches interrupts them all, so it is done at most this often.
const SETTLE_MS: u32 = 1000;

/// One worker for each node.
pub(super) fn start(table: &Arc<Table>) -> Result<KVec<Worker>> {
    let mut workers = KVec::new();
    for &Node { id, .. } in table.nodes.iter() {
        // Where the next review starts, and what the node remembers of its lease.
        let (table, mut cursor, mut caution) = (table.clone(), 0, Caution::NEW);
        let worker = Worker::periodic(move |cx| {
            if let Some(node) = table.nodes.get(id) {
                let table = &table;
                Tick { cx, table, node }.run(&mut cursor);
                node.renew_lease(&mut caution);
            }
            TICK_MS
        })?;
        workers.push(worker, GFP_KERNEL)?;
    }
    Ok(workers)
}

/// Adds a file's folio to a batch for [`move_to`], if the node has or can make room for it.
pub(super) fn add_for(node: &Node, batch: &mut Batch<'_>, folio: &Folio) -> bool {
    (node.lease().is_open() || spare_pages(node.id) >= folio.pages()) && batch.add(folio)
}

/// Moves originals to a node, which drops their replicas. Returns how many pages moved.
pub(super) fn move_to(node: &Node, batch: &mut Batch<'_>) -> usize {
    let moved = batch.migrate(true, |cx, old| {
        let fits = spare_pages(node.id) >= old.pages();
        fits.then(|| Targets::on_node(cx, node.id, old.order()))?
    });
    stats::promoted.add(moved);
    trace_promoted(node.id, moved);
    moved
}

struct Tick<'a> {
    cx: &'a Unlocked,
    table: &'a Table,
    node: &'a Node,
}

impl Tick<'_> {
    fn run(&self, cursor: &mut Handle) {
        let node = self.node;
        node.refresh(self.cx);
        for _ in (node.cap()..node.replicas()).step_by(VICTIMS) {
            let surplus = node.replicas().saturating_sub(node.cap());
            _ = Rcu::read(|rcu| node.take_victims(rcu, surplus.min(VICTIMS), drop));
            self.cx.pause();
        }
        if node.take_refusal() {
            self.turn_over();
        }
        if node.replicas() > 0 {
            self.review_some(cursor);
        }
    }

    /// Makes room under the cap.
    fn turn_over(&self) {
        let (node, params) = (self.node, params());
        for _ in 0..turnover_quota(node.replicas()) {
            Rcu::read(|rcu| {
                node.decay(rcu, 1);
                if let Some((replica, 1)) = node.victim(rcu) {
                    let usage = self.table.usage(rcu, (node, replica.key));
                    if usage.is_some_and(|usage| params.gives_way(usage)) {
                        node.evict(rcu, replica.key);
                    }
                }
            });
            self.cx.pause();
        }
    }

    fn review_some(&self, cursor: &mut Handle) {
        let (node, limit) = (self.node, self.node.handle_limit());
        for _ in (0..review_quota(limit)).step_by(REVIEW_BATCH) {
            let first = if *cursor < limit { *cursor } else { 0 };
            node.review::<REVIEW_BATCH>(first, |replica, frequency| self.judge(replica, frequency));
            *cursor = first.saturating_add(REVIEW_BATCH as Handle);
            self.cx.pause();
        }
    }

    /// Promotes or evicts a replica if that is due. Returns its reads since the last look.
    fn judge(&self, replica: Replica, frequency: u8) -> u32 {
        let (node, pfn, params) = (self.node, replica.key, params());
        let Some(usage) = Rcu::read(|rcu| self.table.usage(rcu, (node, pfn))) else {
            return 0;
        };
        let frequency = frequency.saturating_add(usage.hits.try_into().unwrap_or(u8::MAX));
        let (age_ms, text) = (
            now_ms().wrapping_sub(replica.born_ms),
            replica.history.is_text(),
        );
        match params.review().judge(usage, age_ms, frequency, text) {
            Fate::Promote if params.promote => self.promote(pfn),
            Fate::Expire => _ = Rcu::read(|rcu| node.evict(rcu, pfn)),
            _ if node.lease().is_recycling() && params.is_stale(usage) => {
                Rcu::read(|rcu| node.evict(rcu, pfn));
            }
            _ => {}
        }
        usage.hits
    }

    /// Moves the folio of page `pfn` to the node. One that is mapped stays: it has users that no
    /// read tells of. So does one of a cgroup that is left out.
    fn promote(&self, pfn: usize) {
        let folio = Folio::at(pfn).filter(|folio| folio.is_page_cache());
        let stays = |folio: &Folio| folio.is_mapped() || !self.table.policy.applies_to(folio);
        if folio.as_deref().is_some_and(stays) {
            return;
        }
        let moved = Batch::with(self.cx, |batch| {
            // The reference goes here, or it would keep the folio from moving.
            if let Some(folio) = { folio } {
                if spare_pages(self.node.id) < folio.pages() {
                    let pages = reserve(self.node.pages()).max(folio.pages());
                    self.node.make_room(self.cx, pages);
                }
                add_for(self.node, batch, &folio);
            }
            move_to(self.node, batch)
        });
        // An idle CPU can hold the folio in a batch for ever.
        let due = |then_ms| (now_ms().wrapping_sub(then_ms) >= SETTLE_MS).then(now_ms);
        if moved == 0 && (self.table.settled_ms.fetch_update(Relaxed, Relaxed, due)).is_ok() {
            settle_all(self.cx);
        }
    }
}
