// SPDX-License-Identifier: GPL-2.0

//! Copies that a reader leaves to a worker on its node.

use super::{files::skip, node::Node, table::Table};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::replica::{Content, Original};
use crate::sys::work::{Bell, Queue, Worker};
use crate::sys::{folio::Folio, heap::Array, hooks::replicas::Skip, lock::IrqLock};
use kernel::{prelude::*, sync::Arc};

const BACKLOG: usize = 256;
const MISSED: usize = 32;

struct Stack {
    frames: Array<usize>,
    len: usize,
}

/// Pages for one worker to copy.
struct Requests {
    stack: Pin<KBox<IrqLock<Stack>>>,
    bell: Bell,
}

impl Requests {
    fn new(node: usize, room: usize) -> Result<Self> {
        let frames = Array::new(room, || 0)?;
        let stack = new_irq_lock!(Stack { frames, len: 0 }, "pagewise_ncc_requests");
        Ok(Self {
            stack: KBox::pin_init(stack, GFP_KERNEL)?,
            bell: Bell::new(Queue::OnNode(node))?,
        })
    }

    /// Returns false if there is no room.
    fn push(&self, pfn: usize) -> bool {
        let mut stack = self.stack.lock();
        let len = stack.len;
        let Some(place) = stack.frames.get_mut(len) else {
            return false;
        };
        *place = pfn;
        stack.len += 1;
        drop(stack);
        self.bell.ring();
        true
    }

    fn pop(&self) -> Option<usize> {
        let mut stack = self.stack.lock();
        stack.len = stack.len.checked_sub(1)?;
        stack.frames.get(stack.len).copied()
    }
}

pub(super) struct Deferred {
    backlog: Requests,
    /// Those of the backlog that were on no LRU list, to try once more.
    missed: Requests,
}

impl Deferred {
    pub(super) fn new(node: usize) -> Result<Self> {
        Ok(Self {
            backlog: Requests::new(node, BACKLOG)?,
            missed: Requests::new(node, MISSED)?,
        })
    }
}

impl Node {
    /// If the worker is too far behind, a later read asks again.
    pub(super) fn copy_later(&self, pfn: usize) {
        if !self.deferred.backlog.push(pfn) {
            skip(self.id, Skip::Busy, 1);
        }
    }
}

pub(super) fn start(table: &Arc<Table>) -> Result<KVec<Worker>> {
    type Job = fn(&Unlocked, &Table, &Node);
    let mut workers = KVec::new();
    for Node { id, deferred, .. } in table.nodes.iter() {
        let jobs: [(_, Job); 2] = [
            (&deferred.backlog, copy_backlog),
            (&deferred.missed, copy_missed),
        ];
        for (requests, job) in jobs {
            let (table, id) = (table.clone(), *id);
            let worker = requests.bell.start(move |cx| {
                job(cx, &table, table.nodes.get(id)?);
                None
            })?;
            workers.push(worker, GFP_KERNEL)?;
        }
    }
    Ok(workers)
}

/// Each request rings the bell, so one run need not wait for the last. Switching off waits for it.
fn copy_backlog(cx: &Unlocked, table: &Table, node: &Node) {
    for pfn in core::iter::from_fn(|| node.deferred.backlog.pop()).take(BACKLOG) {
        if !copy(table, node, pfn) && !node.deferred.missed.push(pfn) {
            skip(node.id, Skip::Busy, 1);
        }
        cx.pause();
    }
}

/// The read that earns a replica often activates the original too, which takes it off its list for
/// a moment. That happens under a local lock, so a grace period outlasts it.
fn copy_missed(cx: &Unlocked, table: &Table, node: &Node) {
    let frames: [_; MISSED] = core::array::from_fn(|_| node.deferred.missed.pop());
    cx.wait_for_readers();
    for pfn in frames.into_iter().flatten() {
        if !copy(table, node, pfn) {
            skip(node.id, Skip::Busy, 1);
        }
        cx.pause();
    }
}

/// Returns false if the page is still wanted, but is on no LRU list.
pub(super) fn copy(table: &Table, node: &Node, pfn: usize) -> bool {
    Rcu::read(|rcu| {
        // With no history left, the page has been copied, freed or written since.
        if !matches!(node.peek(rcu, pfn), Content::Note(Some(_))) {
            return true;
        }
        let Some(folio) = Folio::at(pfn).filter(|folio| folio.is_page_cache()) else {
            return false;
        };
        table.replicate(rcu, (node, pfn), Original::new(&folio));
        true
    })
}
