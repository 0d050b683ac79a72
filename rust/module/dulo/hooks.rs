// SPDX-License-Identifier: GPL-2.0

//! What the kernel calls: reports from disks, batches of reclaim, and the shrinker.

use super::files::{scope, stats};
use super::node::Node;
use super::search::{stand_aside, Search};
use super::table::{key, Shared};
use crate::policy::dulo::Outlook;
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::hooks::disk::{Aside, Disk, Io};
use crate::sys::{hooks::victims::Victims, lru::Reclaim, shrinker::Shrink};
use kernel::{c_str, prelude::*};

#[vtable]
impl Disk for Shared {
    fn watches(&self, _: &Rcu, rotational: bool) -> bool {
        let watches = scope().has_disk(rotational);
        if !watches {
            stats::ignored_requests.inc();
        }
        watches
    }

    fn submitted(&self, _: &Rcu, ios: &[Io]) {
        for ios in ios.chunk_by(|a, b| a.lru() == b.lru() && a.is_file() == b.is_file()) {
            if self.admit(ios).is_none() {
                stats::untracked.add(ios.iter().map(|io| 1 << io.order()).sum());
            }
        }
    }

    fn migrated(&self, _: &Rcu, from: usize, to: usize) {
        let Some((id, from)) = self.frames.place(from) else {
            return;
        };
        // A folio that leaves the node leaves a stale entry, as one that is freed does.
        if let Some((node, to)) = self.node(id).zip(self.frames.slot(id, to)) {
            node.migrated(from, to);
        }
    }
}

#[vtable]
impl Victims for Shared {
    /// After amsqm, which has victims for few batches and would otherwise get none.
    const RANK: i32 = 1;

    fn propose(&self, _: &MaySleep, batch: &mut Reclaim<'_>) {
        if batch.is_excluded() {
            return stand_aside(batch, Aside::Cgroup);
        }
        if batch.is_restricted() {
            return stand_aside(batch, Aside::Restricted);
        }
        let (file, key) = (batch.is_file(), key(batch.lru(), batch.is_file()));
        let wanted = scope().has_pages(file);
        let Some(node) = self.node(batch.node()).filter(|_| wanted) else {
            return stand_aside(batch, Aside::Unknown);
        };
        match node.outlook(key, batch.lru_pages()) {
            Outlook::Unknown => stand_aside(batch, Aside::Unknown),
            Outlook::AllCostly => stand_aside(batch, Aside::AllCostly),
            // Memory that was never swapped is costly too, but unknown until it is surveyed.
            Outlook::AllCheap if file => stand_aside(batch, Aside::AllCheap),
            _ => {
                let frames = &self.frames;
                Search { frames, node, key }.fill(batch);
            }
        }
    }
}

impl Shrink for Shared {
    const NAME: &'static CStr = c_str!("pagewise-dulo");
    /// A page of the block table describes a thousand of the disk.
    const COST: i32 = 4;

    fn spare_pages(&self) -> usize {
        self.nodes().map(Node::spare_pages).sum()
    }

    fn release_pages(&self, pages: usize) -> usize {
        let release = |freed, node: &Node| freed + node.release_pages(pages.saturating_sub(freed));
        self.nodes().fold(0, release)
    }
}
