// SPDX-License-Identifier: GPL-2.0

//! The machine's NUMA nodes.

use super::hooks;

/// One more than the highest node id that can ever come online.
pub(crate) fn count() -> usize {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_nr_node_ids() as usize }
}

/// The memory of a node, in pages; 0 if it has none or does not exist.
pub(crate) fn pages(node: usize) -> usize {
    // SAFETY: The function checks the id.
    unsafe { hooks::pagewise_node_pages(u32::try_from(node).unwrap_or(u32::MAX)) }
}
