// SPDX-License-Identifier: GPL-2.0

//! The dulo policy: evict what is cheap to read back.
//!
//! [`Shared`] owns a [`node::Node`] for each node with memory, and that owns the node's queues and
//! block table. The disk hook fills the queues, reclaim's [`search`] empties them, the worker grows
//! the block tables and the shrinker trims them. The state holds only numbers: no folio, cgroup or
//! disk is kept alive, and the kernel checks whatever is proposed.
//!
//! # Lock order
//!
//! 1. RCU, and any lock that is held around `submit_bio()`, migration or reclaim.
//! 2. `pagewise_dulo`, a node's spinlock. It is never taken with interrupts off, with `lru_lock`
//!    or with another node's. Nothing is allocated under it.
//! 3. The slab's locks, to free pages of the block table.

mod files;
mod hooks;
mod node;
mod search;
mod table;
mod worker;

use crate::control::{File, Policy, Tunable};
use crate::sys::hooks::{disk, victims};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Unlocked, counter::Counter, shrinker::Shrinker, work::Worker};
use kernel::{c_str, prelude::*, sync::Arc};
use table::Shared;

/// The policy while it is on. The hooks go before the state does.
pub(crate) struct Dulo {
    _victims: Registration<Shared>,
    _disk: Registration<Shared>,
    _shrinker: Shrinker<Shared>,
    _worker: Worker,
    shared: Arc<Shared>,
}

impl Policy for Dulo {
    const NAME: &'static CStr = c_str!("dulo");
    const COUNTERS: &'static [&'static Counter] = files::stats::ALL;
    const FILES: &'static [File<Self>] = files::FILES;
    const GAUGES: &'static [File<Self>] = files::GAUGES;

    fn tunables() -> &'static [&'static Tunable] {
        files::tunables::ALL
    }

    fn start(cx: &Unlocked, id: PolicyId) -> Result<Self> {
        let shared = Arc::new(Shared::new(cx)?, GFP_KERNEL)?;
        Ok(Self {
            _worker: worker::start(shared.clone())?,
            _shrinker: Shrinker::new(shared.clone())?,
            _disk: disk::register(id, shared.clone())?,
            _victims: victims::register(id, shared.clone())?,
            shared,
        })
    }
}
