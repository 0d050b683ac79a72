// SPDX-License-Identifier: GPL-2.0

//! The dulo policy: evict what is cheap to read back.
//!
//! Each node has its own state and lock, which the hooks take once for a batch of folios, and not
//! for folios and caches that the policy leaves alone. The state holds only numbers: no folio,
//! cgroup or disk is kept alive, and the kernel checks whatever is proposed.

mod frames;
mod heap;
mod hints;
mod node;
mod victims;

use crate::control::{show_number, File, Policy, Tunable};
use crate::policy::dulo::{Block, Config, MAX_SEQUENCE};
use crate::sys;
use crate::sys::counter::Counter;
use crate::sys::dulo::{Io, Observer};
use crate::sys::sysfs::Output;
use crate::sys::ticker::{Tick, Ticker};
use core::fmt::Write;
use frames::Frames;
use kernel::page::PAGE_SIZE;
use kernel::sync::Arc;
use kernel::{c_str, prelude::*};
use node::{Node, State};

const PAGE_KB: usize = PAGE_SIZE / 1024;

tunables!(tunables {
    /// Also act on disks that do not rotate.
    all_devices: 0, 0..=1;
    /// Also order swap-backed pages.
    anon: 1, 0..=1;
    bank_kb: 0, 0..=8192;
    evicting_kb: 0, 0..=1 << 40;
    join_runs: super::Config::KERNEL.join_runs as usize, 0..=1;
    ordered: super::Config::KERNEL.ordered as usize, 0..=1;
    reuse_weight: super::Config::KERNEL.reuse_weight as usize, 1..=128;
});

counters!(stats {
    admitted,
    adopted,
    aside_all_cheap,
    aside_all_costly,
    aside_cgroup,
    aside_restricted,
    aside_unknown,
    evicted_anon,
    evicted_random,
    evicted_sequential,
    evicted_unknown,
    fallbacks,
    ignored_requests,
    locks,
    second_chances,
    stale,
    untracked,
});

fn config() -> Config {
    Config {
        bank: tunables::bank_kb.get().div_ceil(PAGE_KB),
        evicting: tunables::evicting_kb.get().div_ceil(PAGE_KB),
        reuse_weight: tunables::reuse_weight.get() as u8,
        join_runs: tunables::join_runs.get() != 0,
        ordered: tunables::ordered.get() != 0,
        ..Config::KERNEL
    }
}

/// Each type of page in each cgroup and node has a queue.
fn key(lru: usize, file: bool) -> u64 {
    lru as u64 | u64::from(file)
}

/// What the hooks share.
struct Shared {
    frames: Frames,
    /// `None` for a node with no memory.
    nodes: KVec<Option<Pin<KBox<Node>>>>,
}

impl Shared {
    const TICK_MS: u32 = 250;

    fn new() -> Result<Arc<Self>> {
        let frames = Frames::new()?;
        let mut nodes = KVec::new();
        for id in 0..sys::node::count() {
            let slots = frames.slots(id);
            let node = (slots > 0).then(|| Node::new(slots, sys::node::pages(id), frames.bytes()));
            nodes.push(node.transpose()?, GFP_KERNEL)?;
        }
        Ok(Arc::new(Self { frames, nodes }, GFP_KERNEL)?)
    }

    fn node(&self, id: usize) -> Option<&Node> {
        self.nodes.get(id)?.as_deref()
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter_map(|node| node.as_deref())
    }

    fn sum(&self, read: impl Fn(&State) -> usize + Copy) -> usize {
        self.nodes().map(|node| node.gauge(read)).sum()
    }

    /// Queues folios that share a cgroup, a node and a type.
    fn admit(&self, ios: &[Io]) -> Option<()> {
        let first = ios.first()?;
        if !first.is_file() && tunables::anon.get() == 0 {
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

impl Observer for Shared {
    fn watches(&self, rotational: bool) -> bool {
        let watches = rotational || tunables::all_devices.get() != 0;
        if !watches {
            stats::ignored_requests.inc();
        }
        watches
    }

    fn submitted(&self, ios: &[Io]) {
        for ios in ios.chunk_by(|a, b| a.lru() == b.lru() && a.is_file() == b.is_file()) {
            if self.admit(ios).is_none() {
                stats::untracked.add(ios.iter().map(|io| 1 << io.order()).sum());
            }
        }
    }

    fn migrated(&self, from: usize, to: usize) {
        let Some((id, from)) = self.frames.place(from) else {
            return;
        };
        // A folio that leaves the node leaves a stale entry, as one that is freed does.
        if let Some((node, to)) = self.node(id).zip(self.frames.slot(id, to)) {
            node.migrated(from, to);
        }
    }

    fn spare_pages(&self) -> usize {
        self.nodes().map(Node::spare_pages).sum()
    }

    fn release_pages(&self, pages: usize) -> usize {
        let release = |freed, node: &Node| freed + node.release_pages(pages.saturating_sub(freed));
        self.nodes().fold(0, release)
    }
}

impl Tick for Shared {
    fn tick(&self) -> u32 {
        self.nodes().for_each(Node::tick);
        Self::TICK_MS
    }
}

/// The policy while it is on. The hooks go before the state does.
pub(crate) struct Dulo {
    _proposer: sys::reclaim::Registration<Shared>,
    _observer: sys::dulo::Registration<Shared>,
    _ticker: Ticker<Shared>,
    shared: Arc<Shared>,
}

/// Shows a number from the state, or 0 while there is none.
fn gauge(policy: Option<&Dulo>, out: &mut Output<'_>, read: fn(&Shared) -> usize) -> Result {
    show_number(out, policy.map_or(0, |policy| read(&policy.shared)))
}

impl Policy for Dulo {
    const NAME: &'static CStr = c_str!("dulo");
    const COUNTERS: &'static [&'static Counter] = stats::ALL;
    const FILES: &'static [File<Self>] = &[File::read_only(c_str!("reason"), |policy, out| {
        let reason = match policy.map(|policy| policy.shared.sum(State::pages)) {
            Some(0) => "no cached page has come from a rotational device",
            _ => "none",
        };
        Ok(writeln!(out, "{reason}")?)
    })];
    const GAUGES: &'static [File<Self>] = &[
        File::read_only(c_str!("banks"), |policy, out| {
            gauge(policy, out, |s| s.sum(|state| state.stats().banks as usize))
        }),
        File::read_only(c_str!("bookkeeping_bytes"), |policy, out| {
            gauge(policy, out, |s| {
                s.frames.bytes() + s.nodes().map(Node::bytes).sum::<usize>()
            })
        }),
        File::read_only(c_str!("queued"), |policy, out| {
            gauge(policy, out, |s| s.sum(State::pages))
        }),
        File::read_only(c_str!("sequence_sizes"), |policy, out| {
            for bucket in 0..=MAX_SEQUENCE.ilog2() as usize {
                let read = |state: &State| state.stats().sequences[bucket] as usize;
                let count = policy.map_or(0, |policy| policy.shared.sum(read));
                writeln!(out, "{} {count}", 1 << bucket)?;
            }
            Ok(())
        }),
        File::read_only(c_str!("sequences"), |policy, out| {
            gauge(policy, out, |s| {
                s.sum(|state| state.stats().sequences.iter().sum::<u64>() as usize)
            })
        }),
        File::read_only(c_str!("table_bytes"), |policy, out| {
            gauge(policy, out, |s| s.sum(|state| state.table.bytes()))
        }),
    ];

    fn tunables() -> &'static [&'static Tunable] {
        tunables::ALL
    }

    fn start() -> Result<Self> {
        let shared = Shared::new()?;
        Ok(Self {
            _ticker: Ticker::start(shared.clone())?,
            _observer: sys::dulo::Registration::new(shared.clone())?,
            _proposer: sys::reclaim::Registration::new(shared.clone())?,
            shared,
        })
    }
}
