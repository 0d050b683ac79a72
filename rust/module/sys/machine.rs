// SPDX-License-Identifier: GPL-2.0

//! The machine's CPUs, clocks, caches and nodes.

use super::{percpu, raw, zone::Zone};
use crate::policy::srm::Cache;
use core::ops::Range;
use kernel::time::Ktime;

/// Declares functions that each call a helper which takes nothing and works in any context.
macro_rules! facts {
    ($($(#[$doc:meta])* $name:ident -> $type:ty = $function:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub(crate) fn $name() -> $type {
            // SAFETY: The function has no preconditions.
            (unsafe { raw::$function() }) as $type
        }
    )*};
}

facts! {
    cpus -> usize = pw_nr_cpus;
    /// Whether no other task wants the caller's CPU.
    cpu_is_free -> bool = pw_single_task_running;
    /// One more than the highest node id that can ever come online.
    nodes -> usize = pw_nr_nodes;
    nodes_with_memory -> usize = pw_nr_memory_nodes;
    pages -> usize = pw_total_pages;
    /// The order of the blocks that the allocator keeps whole if it can.
    block_order -> u8 = pw_pageblock_order;
    jiffies -> u64 = pw_jiffies;
}

/// The caller's CPU, which may change at once. It is below [`cpus`].
#[inline]
pub(crate) fn cpu() -> usize {
    percpu::cpu() as usize
}

/// Milliseconds, coarse and wrapping.
#[inline]
pub(crate) fn now_ms() -> u32 {
    coarse_ms() as u32
}

/// Milliseconds, coarse and never wrapping.
#[inline]
pub(crate) fn coarse_ms() -> u64 {
    jiffies().wrapping_mul(1000) / raw::PW_HZ as u64
}

/// The monotonic clock.
#[inline]
pub(crate) fn now_ns() -> u64 {
    Ktime::ktime_get().to_ns() as u64
}

/// The id as the kernel takes it, if the node is online. A node's structures are never freed.
pub(super) fn online(node: usize) -> Option<i32> {
    let node = u32::try_from(node).ok()?;
    // SAFETY: The function checks the id.
    unsafe { raw::pw_node_online(node) }.then_some(node as i32)
}

/// The memory of a node, in pages; 0 if it has none or does not exist.
pub(crate) fn node_pages(node: usize) -> usize {
    Zone::of_node(node).map(|zone| zone.pages()).sum()
}

/// The frames that a node spans, holes and other nodes' included.
pub(crate) fn node_frames(node: usize) -> Range<usize> {
    // SAFETY: The node is online.
    let span = |nid| unsafe { raw::pw_node_start(nid)..raw::pw_node_end(nid) };
    online(node).map_or(0..0, span)
}

/// One more than the highest page frame of any node.
pub(crate) fn end_frame() -> usize {
    (0..nodes()).fold(0, |end, node| end.max(node_frames(node).end))
}

/// The outermost data cache; all 0 if it is unknown. May sleep.
pub(crate) fn last_cache() -> Cache {
    let (mut last, mut fields) = (Cache::default(), [0; 4]);
    // SAFETY: `fields` is writable, and the function checks the index.
    let leaf = |index| unsafe { raw::pw_cache(index, &mut fields) }.then_some(fields);
    let leaves = (0..).map_while(leaf);
    for [level, ways, sets, line_size] in leaves.map(|fields| fields.map(|field| field as usize)) {
        if level > last.level {
            last = Cache {
                level,
                ways,
                sets,
                line_size,
            };
        }
    }
    last
}
