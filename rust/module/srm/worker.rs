// SPDX-License-Identifier: GPL-2.0

//! Background work: the algorithm's clock, and for each zone a sorter and a rebuilder.

use super::files::{stats, tunables};
use super::pool::Pool;
use super::table::{Table, View};
use crate::policy::srm::{limits, TICK_MS};
use crate::sys::context::MaySleep;
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::work::{Bell, Queue, Worker};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

/// Dropping it waits for the work in progress.
pub(super) struct Workers {
    _clock: Worker,
    _zones: KVec<Worker>,
}

impl Workers {
    pub(super) fn start(table: &Arc<Table>) -> Result<Self> {
        let mut zones = KVec::new();
        for pool in table.pools() {
            let mut start = |bell: &Bell, job: fn(&MaySleep, &Table, &Pool)| -> Result {
                let (table, id) = (table.clone(), pool.zone.id());
                let worker = bell.start(move |cx| {
                    job(cx, &table, table.pool(id)?);
                    None
                })?;
                Ok(zones.push(worker, GFP_KERNEL)?)
            };
            start(&pool.sorter.bell, sort)?;
            start(&pool.rebuilder.bell, |cx, table, pool| {
                pool.rebuilder.run(cx, table, pool)
            })?;
        }
        let table = table.clone();
        Ok(Self {
            _clock: Worker::periodic(move |cx| tick(cx, &table))?,
            _zones: zones,
        })
    }
}

fn tick(cx: &MaySleep, table: &Table) -> u32 {
    table.review_mappings(cx);
    (table.algorithm).tick(|id| table.pool(id).map(|pool| View { pool }));
    TICK_MS
}

/// One zone's requests to have its node's coldest page cache put in order of colour.
pub(super) struct Sorter {
    bell: Bell,
    wanted: AtomicUsize,
    covered: AtomicUsize,
}

impl Sorter {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            bell: Bell::new(Queue::Anywhere)?,
            wanted: AtomicUsize::new(0),
            covered: AtomicUsize::new(0),
        })
    }

    pub(super) fn ask(&self, pages: usize) {
        self.wanted.store(pages, Relaxed);
        self.bell.ring();
    }

    /// The pages that the last finished sort covered.
    pub(super) fn covered(&self) -> usize {
        self.covered.load(Relaxed)
    }
}

fn sort(cx: &MaySleep, table: &Table, pool: &Pool) {
    let (wanted, geometry) = (pool.sorter.wanted.load(Relaxed), table.geometry());
    let split = tunables::large_folios.get() == 0;
    let (mut total, mut covered) = (0, 0);
    pool.zone.for_each_lru(cx, |lru| total += lru.pages());
    if total == 0 {
        return;
    }
    pool.zone.for_each_lru(cx, |lru| {
        let share = limits::sort_share(geometry, wanted, lru.pages(), total);
        if let Some(pages) = share.filter(|_| table.id.applies_to(lru)) {
            covered += lru.sort(cx, pages, geometry.colors(), split);
        }
    });
    pool.sorter.covered.store(covered, Relaxed);
    trace_work(Work::Sort(pool.zone), covered);
    stats::sorted.add(covered);
}
