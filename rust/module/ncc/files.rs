// SPDX-License-Identifier: GPL-2.0

//! The files in sysfs. See `Documentation/ABI/sysfs-kernel-mm-pagewise-ncc`.

use super::Ncc;
use crate::control::{show_number, File};
use crate::policy::ncc::Params;
use crate::sys::hooks::replicas::{trace_skip, Skip};
use crate::sys::{machine, sysfs::Output};
use core::fmt::Write;
use kernel::{c_str, prelude::*};

const DEFAULT: Params = Params::DEFAULT;

tunables!(tunables {
    threshold: DEFAULT.threshold as usize, 1..=255;
    max_percent: DEFAULT.max_percent as usize, 0..=90;
    min_free_percent: DEFAULT.min_free_percent as usize, 0..=100;
    reclaim_ratio: DEFAULT.reclaim_ratio as usize, 1..=16;
    displace: DEFAULT.displace as usize, 0..=1;
    defer: DEFAULT.defer as usize, 0..=1;
    write_backoff: DEFAULT.write_backoff as usize, 0..=1;
    promote: DEFAULT.promote as usize, 0..=1;
    promote_secs: DEFAULT.promote_secs as usize, 0..=3600;
    idle_secs: DEFAULT.idle_secs as usize, 1..=3600;
    mapped: DEFAULT.mapped as usize, 0..=1;
    scan_pages: DEFAULT.scan_pages as usize, 0..=1 << 24;
    scan_ms: DEFAULT.scan_ms as usize, 10..=60_000;
    observe: DEFAULT.observe as usize, 0..=1;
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
    displaced,
    mapped_replicas,
    skipped_filesystem,
    skipped_changing,
    skipped_placement,
    skipped_busy,
    skipped_memory,
    skipped_cap,
    skipped_cgroup,
});

pub(super) const GAUGES: &[File<Ncc>] = &[
    File::read_only(c_str!("replicas"), |ncc, out| {
        show_number(out, replicas_per_node(ncc).sum())
    }),
    File::read_only(c_str!("replicas_per_node"), show_replicas_per_node),
    File::read_only(c_str!("bookkeeping_bytes"), |ncc, out| {
        show_number(out, ncc.map_or(0, |ncc| ncc.table.bytes()))
    }),
];

#[inline]
pub(super) fn params() -> Params {
    Params {
        threshold: tunables::threshold.get() as u8,
        max_percent: tunables::max_percent.get() as u8,
        min_free_percent: tunables::min_free_percent.get() as u8,
        reclaim_ratio: tunables::reclaim_ratio.get() as u8,
        displace: tunables::displace.get() == 1,
        defer: tunables::defer.get() == 1,
        write_backoff: tunables::write_backoff.get() == 1,
        promote: tunables::promote.get() == 1,
        promote_secs: tunables::promote_secs.get() as u32,
        idle_secs: tunables::idle_secs.get() as u32,
        mapped: tunables::mapped.get() == 1,
        scan_pages: tunables::scan_pages.get() as u32,
        scan_ms: tunables::scan_ms.get() as u32,
        observe: tunables::observe.get() == 1,
    }
}

/// Counts and traces pages for which the policy steps aside.
pub(super) fn skip(node: usize, why: Skip, pages: usize) {
    let counter = match why {
        Skip::Filesystem => &stats::skipped_filesystem,
        Skip::Changing => &stats::skipped_changing,
        Skip::Placement => &stats::skipped_placement,
        Skip::Busy => &stats::skipped_busy,
        Skip::Memory => &stats::skipped_memory,
        Skip::Cgroup => &stats::skipped_cgroup,
    };
    counter.add(pages);
    trace_skip(node, why, pages);
}

fn replicas_per_node(ncc: Option<&Ncc>) -> impl Iterator<Item = usize> + '_ {
    let node = move |id| ncc?.table.nodes.get(id);
    (0..machine::nodes()).map(move |id: usize| node(id).map_or(0, super::node::Node::replicas))
}

fn show_replicas_per_node(ncc: Option<&Ncc>, out: &mut Output<'_>) -> Result {
    for (id, replicas) in replicas_per_node(ncc).enumerate() {
        let space = if id == 0 { "" } else { " " };
        write!(out, "{space}{replicas}")?;
    }
    Ok(writeln!(out)?)
}
