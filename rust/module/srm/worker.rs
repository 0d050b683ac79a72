// SPDX-License-Identifier: GPL-2.0

//! Background work: the algorithm's clock, and for each zone a sorter and a rebuilder.

use super::files::{stats, tunables};
use super::store::{Store, View};
use super::table::Table;
use crate::policy::srm::{limits, GROUP_ORDER, TICK_MS};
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
        for store in table.stores() {
            let mut start = |bell: &Bell, job: fn(&MaySleep, &Table, &Store)| -> Result {
                let (table, id) = (table.clone(), store.zone.id());
                let worker = bell.start(move |cx| {
                    job(cx, &table, table.store(id)?);
                    None
                })?;
                Ok(zones.push(worker, GFP_KERNEL)?)
            };
            start(&store.sorter.bell, sort)?;
            start(&store.rebuilder.bell, |cx, table, store| {
                store.rebuilder.run(cx, table, store)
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
    (table.algorithm).tick(|id| table.store(id).map(View::<0>));
    (table.algorithm).age(|id| table.store(id).map(View::<GROUP_ORDER>));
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

fn sort(cx: &MaySleep, table: &Table, store: &Store) {
    let (wanted, geometry) = (store.sorter.wanted.load(Relaxed), table.geometry());
    let order = match (tunables::large_folios.get(), table.has_groups()) {
        (0, true) => GROUP_ORDER,
        (0, false) => 0,
        _ => u8::MAX,
    };
    let (mut total, mut covered) = (0, 0);
    store.zone.for_each_lru(cx, |lru| total += lru.pages());
    if total == 0 {
        return;
    }
    store.zone.for_each_lru(cx, |lru| {
        let share = limits::sort_share(geometry, wanted, lru.pages(), total);
        if let Some(pages) = share.filter(|_| table.id.applies_to(lru)) {
            covered += lru.sort(cx, pages, geometry.colors(), order);
        }
    });
    store.sorter.covered.store(covered, Relaxed);
    trace_work(Work::Sort(store.zone), covered);
    stats::sorted.add(covered);
}
