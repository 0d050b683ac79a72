// SPDX-License-Identifier: GPL-2.0

//! AMSQM: huge pages where they pay, and no bloat where they do not.
//!
//! Each process has a [`Space`](crate::policy::amsqm::Space), which makes the decisions. Faults
//! consult it (`faults`), a worker feeds it samples of the page tables (`worker`), and reclaim asks
//! it what to give up (`reclaim`).
//!
//! The only locks taken with others held are the registry's. They are innermost: nothing sleeps,
//! allocates or touches a page table under one, so each answer is acted on after unlocking. A
//! fault on a base page never queues behind another: it is noted in its CPU's backlog instead.

mod faults;
mod reclaim;
mod registry;
mod worker;

use crate::control::{show_number, File, Policy, Tunable};
use crate::policy::amsqm::{Backlog, Balance, Params, Turns};
use crate::sys::amsqm::{cpus, Patrolling, Registration};
use crate::sys::{self, counter::Counter, ticker::Ticker};
use core::mem::size_of;
use core::sync::atomic::{AtomicU32, AtomicUsize};
use kernel::{c_str, prelude::*, sync::Arc};
use registry::Registry;
use worker::Worker;

tunables!(tunables {
    alpha_percent: 50, 0..=100;
    beta: 4, 1..=64;
    gamma_percent: 25, 0..=50;
    threshold_percent: 50, 1..=100;
    padding_permille: 20, 0..=1000;
    run_pages: 64, 4..=512;
    scatter_pages: 36, 0..=255;
    streak: 1, 1..=4096;
    fetch_order: 6, 0..=7;
    demand_percent: 200, 0..=10_000;
    swap_split_order: 2, 2..=10;
    cold_samples: 10, 1..=250;
    sample_ms: 200, 10..=10_000;
    scan_regions: 2048, 8..=1 << 20;
});

counters!(stats {
    base_faults,
    mthp_faults,
    huge_faults,
    promotions,
    promotions_failed,
    promotions_no_room,
    gambles,
    demotions,
    trims,
    splits_failed,
    swap_splits,
    freed_pages,
    evicted_pages,
    block_fetches,
    samples,
    untracked,
    deferred_faults,
    aside_cgroup,
});

#[inline]
fn params() -> Params {
    Params {
        balance: Balance {
            alpha: tunables::alpha_percent.get() as u8,
            beta: tunables::beta.get() as u8,
            gamma: tunables::gamma_percent.get() as u8,
            threshold: tunables::threshold_percent.get() as u8,
        },
        padding: tunables::padding_permille.get() as u16,
        run: tunables::run_pages.get() as u16,
        scatter: tunables::scatter_pages.get() as u8,
        streak: tunables::streak.get() as u16,
        fetch_order: tunables::fetch_order.get() as u8,
        demand: tunables::demand_percent.get() as u16,
        cold: tunables::cold_samples.get() as u8,
    }
}

/// What the hooks and the worker share.
struct State {
    registry: Registry,
    /// One for each CPU.
    backlogs: KVVec<Backlog>,
    /// When reclaim last ran, anywhere.
    reclaimed_at: AtomicU32,
    /// The bucket at which the search for victims starts, so that processes take turns.
    next_donor: AtomicUsize,
    turns: Turns,
}

/// Fields drop in order: whatever calls into the state stops before the state goes.
pub(crate) struct Amsqm {
    _hooks: Registration<State>,
    _proposer: sys::reclaim::Registration<State>,
    _ticker: Ticker<Patrolling<Worker>>,
    state: Arc<State>,
}

impl Policy for Amsqm {
    const NAME: &'static CStr = c_str!("amsqm");
    const COUNTERS: &'static [&'static Counter] = stats::ALL;
    const GAUGES: &'static [File<Self>] = &[
        File::read_only(c_str!("bookkeeping_bytes"), |policy, out| {
            show_number(out, policy.map_or(0, |on| on.state.registry.bytes()))
        }),
        File::read_only(c_str!("processes"), |policy, out| {
            show_number(out, policy.map_or(0, |on| on.state.registry.processes()))
        }),
    ];

    fn tunables() -> &'static [&'static Tunable] {
        tunables::ALL
    }

    fn start() -> Result<Self> {
        let mut backlogs = KVVec::with_capacity(cpus(), GFP_KERNEL)?;
        for _ in 0..cpus() {
            backlogs.push(Backlog::default(), GFP_KERNEL)?;
        }
        let state = State {
            registry: Registry::new(size_of::<State>() + cpus() * size_of::<Backlog>())?,
            backlogs,
            reclaimed_at: AtomicU32::new(reclaim::long_ago()),
            next_donor: AtomicUsize::new(0),
            turns: Turns::default(),
        };
        let state = Arc::new(state, GFP_KERNEL)?;
        let worker = Arc::new(Patrolling(Worker::new(state.clone())), GFP_KERNEL)?;
        Ok(Self {
            _hooks: Registration::new(state.clone())?,
            _proposer: sys::reclaim::Registration::new(state.clone())?,
            _ticker: Ticker::start(worker)?,
            state,
        })
    }
}
