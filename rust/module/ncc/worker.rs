// SPDX-License-Identifier: GPL-2.0

//! The work that is done on each node's replicas every second.

use super::files::{params, stats};
use super::{node::Node, table::Table};
use crate::policy::ncc::{review_quota, turnover_quota, Fate, Handle, Replica};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::hooks::replicas::trace_promoted;
use crate::sys::migrate::{settle_all, Batch, Targets};
use crate::sys::{folio::Folio, heap::try_each, machine::now_ms};
use crate::sys::{replica::spare_pages, work::Worker};
use kernel::{prelude::*, sync::Arc};

const TICK_MS: u32 = 1000;
const REVIEW_BATCH: usize = 16;
/// Emptying every CPU's batches interrupts them all, so it is done at most this often.
const SETTLE_MS: u32 = 1000;

pub(super) fn start(table: Arc<Table>) -> Result<Worker> {
    // Where each node's next review starts.
    let mut cursors = try_each(table.nodes.len(), |_| Ok(0))?;
    let mut settled_ms = None;
    Worker::periodic(move |cx| {
        for (node, cursor) in table.nodes.iter().zip(cursors.iter_mut()) {
            let mut tick = Tick {
                cx,
                table: &table,
                node,
                settled_ms: &mut settled_ms,
            };
            tick.run(cursor);
        }
        TICK_MS
    })
}

/// Adds a file's folio to a batch for [`move_to`], if the node has room for it.
pub(super) fn add_for(node: &Node, batch: &mut Batch<'_>, folio: &Folio) {
    if spare_pages(node.id) >= folio.pages() {
        batch.add(folio);
    }
}

/// Moves originals to a node, which drops their replicas. Returns how many pages moved.
pub(super) fn move_to(node: &Node, batch: &mut Batch<'_>) -> usize {
    let moved = batch.migrate(true, |cx, old| Targets::on_node(cx, node.id, old.order()));
    stats::promoted.add(moved);
    trace_promoted(node.id, moved);
    moved
}

struct Tick<'a> {
    cx: &'a Unlocked,
    table: &'a Table,
    node: &'a Node,
    settled_ms: &'a mut Option<u32>,
}

impl Tick<'_> {
    fn run(&mut self, cursor: &mut Handle) {
        let node = self.node;
        node.refresh(self.cx);
        for _ in node.cap()..node.replicas() {
            Rcu::read(|rcu| drop(node.take_victim(rcu)));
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

    fn review_some(&mut self, cursor: &mut Handle) {
        let (node, limit) = (self.node, self.node.handle_limit());
        for _ in (0..review_quota(limit)).step_by(REVIEW_BATCH) {
            let first = if *cursor < limit { *cursor } else { 0 };
            node.review::<REVIEW_BATCH>(first, |replica, frequency| self.judge(replica, frequency));
            *cursor = first.saturating_add(REVIEW_BATCH as Handle);
            self.cx.pause();
        }
    }

    /// Promotes or evicts a replica if that is due. Returns its reads since the last look.
    fn judge(&mut self, replica: Replica, frequency: u8) -> u32 {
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
            _ => {}
        }
        usage.hits
    }

    /// Moves the folio of page `pfn` to the node. One that is mapped stays: it has users that no
    /// read tells of. So does one of a cgroup that is left out.
    fn promote(&mut self, pfn: usize) {
        let folio = Folio::at(pfn).filter(|folio| folio.is_page_cache());
        let stays = |folio: &Folio| folio.is_mapped() || !self.table.policy.applies_to(folio);
        if folio.as_deref().is_some_and(stays) {
            return;
        }
        let moved = Batch::with(self.cx, |batch| {
            // The reference goes here, or it would keep the folio from moving.
            if let Some(folio) = { folio } {
                add_for(self.node, batch, &folio);
            }
            move_to(self.node, batch)
        });
        // An idle CPU can hold the folio in a batch for ever.
        let due = |then_ms| now_ms().wrapping_sub(then_ms) >= SETTLE_MS;
        if moved == 0 && self.settled_ms.is_none_or(due) {
            *self.settled_ms = Some(now_ms());
            settle_all(self.cx);
        }
    }
}
