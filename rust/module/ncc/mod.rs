// SPDX-License-Identifier: GPL-2.0

//! `ncc`: node-local replicas of file pages. See `Documentation/design/ncc.rst`.
//!
//! The [`Table`] has a [`node::Node`] for each node, whose cells own its replicas. The hooks and
//! the workers share the table. Reads take no lock. A replica enters or leaves a cell only under
//! its node's queues' lock, so the cells and the queues always agree.
//!
//! Lock order: the original's folio lock, a page table's lock, the file's `i_pages` lock, one
//! node's queues. A list of requests has a lock in which nothing nests. Nothing is allocated under
//! the queues' lock, since an allocation can call back to have replicas freed.

mod deferred;
mod files;
mod follow;
mod hooks;
mod lease;
mod node;
mod passes;
mod scan;
mod slots;
mod table;
mod worker;

use crate::control::{File, Policy, Tunable};
use crate::sys::hooks::replicas;
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Unlocked, counter::Counter, work::Worker};
use kernel::{c_str, prelude::*, sync::Arc};
use table::Table;

/// The policy while it is on. The workers stop before the hooks go.
pub(crate) struct Ncc {
    _scanner: Worker,
    _reviewers: KVec<Worker>,
    _copiers: KVec<Worker>,
    _displacers: KVec<Worker>,
    _hooks: Registration<Table>,
    table: Arc<Table>,
}

impl Policy for Ncc {
    const NAME: &'static CStr = c_str!("ncc");
    const COUNTERS: &'static [&'static Counter] = files::stats::ALL;
    const GAUGES: &'static [File<Self>] = files::GAUGES;

    fn tunables() -> &'static [&'static Tunable] {
        files::tunables::ALL
    }

    fn start(cx: &Unlocked, id: PolicyId) -> Result<Self> {
        let table = Arc::new(Table::new(cx, id)?, GFP_KERNEL)?;
        Ok(Self {
            _copiers: deferred::start(&table)?,
            _displacers: lease::start(&table)?,
            _hooks: replicas::register(id, table.clone())?,
            _reviewers: worker::start(&table)?,
            _scanner: follow::start(table.clone())?,
            table,
        })
    }

    fn tuned(&self, _: &Unlocked) {
        self.table.retune();
    }
}
