// SPDX-License-Identifier: GPL-2.0

//! The state that the hooks share: which frames each node has, and its queues.

use super::files::{config, scope, stats};
use super::node::{Node, State};
use crate::policy::dulo::{Block, Frames};
use crate::sys::heap::{self, Heap};
use crate::sys::{context::MaySleep, hooks::disk::Io, machine, zone::Frame};
use kernel::prelude::*;

/// Each type of page in each cgroup and node has a queue.
pub(super) fn key(lru: usize, file: bool) -> u64 {
    lru as u64 | u64::from(file)
}

pub(super) struct Shared {
    pub(super) frames: Frames<Heap>,
    /// `None` for a node with no memory.
    nodes: KVVec<Option<Pin<KBox<Node>>>>,
}

impl Shared {
    pub(super) fn new(cx: &MaySleep) -> Result<Self> {
        let frames = Frames::new(machine::end_frame(), machine::nodes(), |pfn| {
            cx.pause();
            let frame = Frame::peek(pfn).filter(|frame| !frame.is_reserved())?;
            Some(frame.zone().node())
        })?;
        let nodes = heap::try_each(machine::nodes(), |id| {
            let slots = frames.slots(id);
            let node = || Node::new(slots, machine::node_pages(id), frames.bytes());
            (slots > 0).then(node).transpose()
        })?;
        Ok(Self { frames, nodes })
    }

    pub(super) fn node(&self, id: usize) -> Option<&Node> {
        self.nodes.get(id)?.as_deref()
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter_map(|node| node.as_deref())
    }

    pub(super) fn sum(&self, read: impl Fn(&State) -> usize + Copy) -> usize {
        self.nodes().map(|node| node.gauge(read)).sum()
    }

    pub(super) fn bytes(&self) -> usize {
        self.frames.bytes() + self.nodes().map(Node::bytes).sum::<usize>()
    }

    /// Queues folios that share a cgroup, a node and a type. `None` if their memory has no slots.
    pub(super) fn admit(&self, ios: &[Io]) -> Option<()> {
        let first = ios.first()?;
        if !scope().has_pages(first.is_file()) {
            return Some(());
        }
        let (id, _) = self.frames.place(first.pfn())?;
        let mut queue = self.node(id)?.queue(key(first.lru(), first.is_file()));
        queue.state.config = config();
        let (mut admitted, mut untracked) = (0, 0);
        for io in ios {
            let pages = 1 << io.order();
            let Some(slot) = self.frames.slot(id, io.pfn()) else {
                untracked += pages;
                continue;
            };
            if io.is_write() && queue.holds(slot, io.tag()) {
                continue;
            }
            let location = queue.state.table.locate(io.disk(), io.block());
            if queue.admit(Block::fetched(slot, location, io.tag(), io.order())) {
                admitted += pages;
            } else {
                untracked += pages;
            }
        }
        drop(queue);
        stats::admitted.add(admitted);
        stats::untracked.add(untracked);
        Some(())
    }
}
