// SPDX-License-Identifier: GPL-2.0

//! `srm`: serves the page allocator from pools of free pages that are kept by cache colour.
//!
//! The [`Table`] owns the algorithm, two pools for each zone, and each CPU's grants. The hooks and the
//! workers share it. A pool owns its pages, and the kernel drains it when the hooks are removed.
//!
//! # Lock order
//!
//! 1. One CPU's grants, which that CPU borrows with preemption off.
//! 2. `pagewise_srm_bin`: the pages of one colour in one pool.
//!
//! Both are taken only in task context with interrupts on, and never two of a kind at once. The
//! algorithm runs with neither held. No lock of the kernel's nests in them: pages travel between a
//! bin and the allocator on a private list.

mod alloc;
mod files;
mod hooks;
mod moves;
mod pool;
mod rebuild;
mod reuse;
mod store;
mod table;
mod worker;

use crate::control::{File, Policy, Tunable};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Unlocked, counter::Counter, hooks::colors};
use kernel::{c_str, prelude::*, sync::Arc};
use table::Table;
use worker::Workers;

/// The policy while it is on. Fields drop in order.
pub(crate) struct Srm {
    _hooks: Registration<Table>,
    _workers: Workers,
    table: Arc<Table>,
}

impl Policy for Srm {
    const NAME: &'static CStr = c_str!("srm");
    const COUNTERS: &'static [&'static Counter] = files::stats::ALL;
    const FILES: &'static [File<Self>] = files::FILES;
    const GAUGES: &'static [File<Self>] = files::GAUGES;

    fn tunables() -> &'static [&'static Tunable] {
        files::tunables::ALL
    }

    fn start(_: &Unlocked, id: PolicyId) -> Result<Self> {
        let table = Arc::new(Table::new(id, files::geometry()?)?, GFP_KERNEL)?;
        let _workers = Workers::start(&table)?;
        Ok(Self {
            _hooks: colors::register(id, table.clone())?,
            _workers,
            table,
        })
    }
}

impl Drop for Srm {
    fn drop(&mut self) {
        self.table.close();
    }
}
