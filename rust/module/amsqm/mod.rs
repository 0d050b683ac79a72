// SPDX-License-Identifier: GPL-2.0

//! AMSQM: huge pages where they pay, and no bloat where they do not.
//!
//! Each process in the `table` has a [`Space`](crate::policy::amsqm::Space), which makes the
//! decisions. Faults consult it (`hooks`) and leave it `chores`, a `worker` feeds it samples of the
//! page tables, and `reclaim` asks it what to give up. They all act through `region`.
//!
//! # Locks
//!
//! 1. A process's `mmap_lock`. Only a promotion waits for it, and for a few milliseconds at most.
//! 2. A page table's lock, during a walk; or a folio's, which a split only tries.
//!
//! The table's bucket locks are innermost, one at a time: nothing sleeps, allocates or touches a
//! page table under one, so each answer is acted on after unlocking. A fault on a base page never
//! queues for one behind another fault: it is noted in its CPU's backlog instead.

mod chores;
mod files;
mod hooks;
mod reclaim;
mod region;
mod table;
mod worker;

use crate::control::{File, Policy, Tunable};
use crate::policy::amsqm::{Backlog, Echo, Turns, MIN_PAGES, REGION_ORDER};
use crate::sys::hooks::{sizes, victims};
use crate::sys::mm::{Kind, Mm, TABLE_ORDER};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Unlocked, counter::Counter, heap, machine, work::Worker};
use core::mem::size_of;
use core::sync::atomic::AtomicUsize;
use kernel::{c_str, prelude::*, sync::Arc};
use table::Table;
use worker::Sampler;

/// Roughly a process's anonymous pages, resident or swapped.
#[inline]
fn anon_pages(mm: &Mm) -> usize {
    mm.pages(Kind::Anon) + mm.pages(Kind::Swapped)
}

/// What the hooks and the worker share.
struct State {
    id: PolicyId,
    table: Table,
    /// One for each CPU.
    backlogs: KVVec<Backlog>,
    /// Whether reclaim is running, anywhere.
    reclaim: Echo,
    /// The bucket at which the search for victims starts, so that processes take turns.
    next_donor: AtomicUsize,
    turns: Turns,
}

/// Fields drop in order. Without the hooks no mapping is managed, so the worker's run soon ends.
pub(crate) struct Amsqm {
    _sizes: Registration<State>,
    _victims: Registration<State>,
    _worker: Worker,
    state: Arc<State>,
}

impl Policy for Amsqm {
    const NAME: &'static CStr = c_str!("amsqm");
    const COUNTERS: &'static [&'static Counter] = files::stats::ALL;
    const GAUGES: &'static [File<Self>] = files::GAUGES;

    fn tunables() -> &'static [&'static Tunable] {
        files::tunables::ALL
    }

    fn start(_: &Unlocked, id: PolicyId) -> Result<Self> {
        if TABLE_ORDER != REGION_ORDER {
            return Err(ENODEV);
        }
        let cpus = machine::cpus();
        let state = State {
            id,
            table: Table::new(size_of::<State>() + cpus * size_of::<Backlog>())?,
            backlogs: heap::try_each(cpus, |_| Ok(Backlog::default()))?,
            reclaim: Echo::silent(machine::now_ms()),
            next_donor: AtomicUsize::new(0),
            turns: Turns::default(),
        };
        let state = Arc::new(state, GFP_KERNEL)?;
        let mut sampler = Sampler::new(state.clone());
        Ok(Self {
            _sizes: sizes::register(id, state.clone())?,
            _victims: victims::register(id, state.clone())?,
            _worker: Worker::periodic(move |cx| sampler.run(cx))?,
            state,
        })
    }
}
