// SPDX-License-Identifier: GPL-2.0

//! `ncc`: node-local replicas of file pages. See `Documentation/ncc.rst`.

mod node;
mod slots;

use crate::control::{show_number, File, Policy, Tunable};
use crate::policy::ncc::{worth_rescuing, Handle, History, Remedy};
use crate::sys::ncc::{Cause, Events, Hooks, Registration, Use, Verdict};
use crate::sys::ticker::{Tick, Ticker};
use crate::sys::{self, counter::Counter, sysfs::Output};
use core::fmt::Write;
use kernel::{c_str, prelude::*, sync::Arc};
use node::Node;

tunables!(tunables {
    threshold: 2, 1..=255;
    max_percent: 50, 0..=90;
    min_free_percent: 2, 0..=100;
    reclaim_ratio: 2, 1..=16;
    defer: 0, 0..=1;
    write_backoff: 1, 0..=1;
    promote: 1, 0..=1;
    promote_secs: 5, 0..=3600;
    idle_secs: 30, 1..=3600;
    mapped: 1, 0..=1;
    scan_pages: 65536, 0..=1 << 24;
    scan_ms: 200, 10..=60_000;
    observe: 0, 0..=1;
});

counters!(stats {
    local_reads,
    replica_reads,
    remote_reads,
    copied,
    invalidated,
    orphaned,
    evicted,
    promoted,
    rescued,
    mapped_replicas,
    skipped_filesystem,
    skipped_changing,
    skipped_placement,
    skipped_busy,
    skipped_memory,
    skipped_cap,
    skipped_cgroup,
});

const TICK_MS: u32 = 1000;

/// The policy while it is on. The tickers stop before the hooks go.
pub(crate) struct Ncc {
    _scanner: Ticker<Scanner>,
    _ticker: Ticker<Nodes>,
    hooks: Registration<Nodes>,
}

impl Policy for Ncc {
    const NAME: &'static CStr = c_str!("ncc");
    const COUNTERS: &'static [&'static Counter] = stats::ALL;
    const GAUGES: &'static [File<Self>] = &[
        File::read_only(c_str!("replicas"), |ncc, out| {
            show_number(out, nodes(ncc).map(Node::replicas).sum())
        }),
        File::read_only(c_str!("replicas_per_node"), show_replicas_per_node),
        File::read_only(c_str!("bookkeeping_bytes"), |ncc, out| {
            let queues: usize = nodes(ncc).map(Node::bytes).sum();
            show_number(out, queues + sys::ncc::table_bytes())
        }),
    ];

    fn tunables() -> &'static [&'static Tunable] {
        tunables::ALL
    }

    fn start() -> Result<Self> {
        let mut nodes = KVec::new();
        for id in 0..sys::node::count() {
            nodes.push(Node::new(id)?, GFP_KERNEL)?;
        }
        let nodes = Arc::new(Nodes(nodes), GFP_KERNEL)?;
        let ncc = Self {
            hooks: Registration::new(nodes.clone())?,
            _ticker: Ticker::start(nodes)?,
            _scanner: Ticker::start(Arc::new(Scanner, GFP_KERNEL)?)?,
        };
        ncc.tuned();
        Ok(ncc)
    }

    fn tuned(&self) {
        let mut history = History::default();
        let waits = matches!(Nodes::remote_read(&mut history, false), Verdict::Wait);
        self.hooks.set_first_history(waits.then_some(history));
    }
}

fn nodes(ncc: Option<&Ncc>) -> impl Iterator<Item = &Node> {
    let nodes = ncc.into_iter().flat_map(|ncc| ncc.hooks.policy().0.iter());
    nodes.map(|node| &**node)
}

fn show_replicas_per_node(ncc: Option<&Ncc>, out: &mut Output<'_>) -> Result {
    let mut nodes = nodes(ncc);
    for id in 0..sys::node::count() {
        let space = if id == 0 { "" } else { " " };
        write!(out, "{space}{}", nodes.next().map_or(0, Node::replicas))?;
    }
    Ok(writeln!(out)?)
}

/// Every node's state, by node id.
struct Nodes(KVec<Pin<KBox<Node>>>);

impl Hooks for Nodes {
    const EVENTS: Events = [
        &stats::local_reads,
        &stats::replica_reads,
        &stats::remote_reads,
        &stats::promoted,
        &stats::rescued,
        &stats::mapped_replicas,
        &stats::skipped_filesystem,
        &stats::skipped_changing,
        &stats::skipped_placement,
        &stats::skipped_busy,
        &stats::skipped_memory,
        &stats::skipped_cgroup,
    ];

    fn remote_read(history: &mut History, amid_writes: bool) -> Verdict {
        let mut threshold = tunables::threshold.get() as u8;
        if amid_writes && tunables::write_backoff.get() == 1 {
            threshold = History::threshold_amid_writes(threshold);
        }
        if tunables::observe.get() == 1 || !history.read(threshold) {
            Verdict::Wait
        } else if tunables::defer.get() == 1 {
            Verdict::CopyLater
        } else {
            Verdict::CopyNow
        }
    }

    fn may_map() -> bool {
        tunables::mapped.get() == 1 && tunables::observe.get() == 0
    }

    fn remote_map(history: &mut History, usage: Use) -> Verdict {
        let threshold = tunables::threshold.get() as u8;
        let earned = match usage {
            Use::Fault => history.read(threshold),
            Use::TextFault => history.text_fault(threshold),
            Use::Sample { alone } => match history.sampled(alone && tunables::promote.get() == 1) {
                Remedy::Move => return Verdict::Move,
                remedy => remedy == Remedy::Copy,
            },
        };
        if earned {
            Verdict::CopyNow
        } else {
            Verdict::Wait
        }
    }

    fn written(history: History) -> History {
        history.written()
    }

    fn admit(&self, node: usize, spare: usize) -> bool {
        self.0.get(node).is_some_and(|node| node.admit(spare))
    }

    fn insert(&self, node: usize, pfn: usize, history: History) -> Option<Handle> {
        let handle = self.0.get(node)?.insert(pfn, history)?;
        stats::copied.inc();
        Some(handle)
    }

    fn remove(&self, node: usize, handle: Handle, hits: u32, cause: Cause) -> History {
        let removed = self.0.get(node).and_then(|node| node.remove(handle));
        match cause {
            Cause::Written => stats::invalidated.inc(),
            Cause::Orphaned => stats::orphaned.inc(),
            Cause::Evicted => stats::evicted.inc(),
        }
        match removed {
            Some((replica, frequency)) if tunables::write_backoff.get() == 1 => {
                let reads = hits.saturating_add(frequency.into());
                replica.history.replica_written(reads)
            }
            _ => History::default(),
        }
    }

    fn pressure(&self, node: usize, wanted: usize) -> usize {
        if let Some(node) = self.0.get(node) {
            node.pressure(wanted);
        }
        wanted.saturating_mul(tunables::reclaim_ratio.get())
    }

    fn victim(&self, node: usize) -> Option<usize> {
        self.0.get(node)?.victim().map(|(replica, _)| replica.key)
    }

    fn rescue(pages: usize, copies: usize, idle_ms: u32) -> bool {
        let limit_ms = node::review().idle_ms;
        tunables::promote.get() == 1 && worth_rescuing(pages, copies, idle_ms, limit_ms)
    }
}

impl Tick for Nodes {
    fn tick(&self) -> u32 {
        for node in self.0.iter() {
            node.tick();
        }
        TICK_MS
    }
}

/// Paces the kernel's search for mapped pages that are used from another node.
struct Scanner;

impl Tick for Scanner {
    fn tick(&self) -> u32 {
        if Nodes::may_map() {
            sys::ncc::scan(tunables::scan_pages.get());
        }
        tunables::scan_ms.get() as u32
    }
}
