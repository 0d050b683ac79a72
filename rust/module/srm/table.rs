// SPDX-License-Identifier: GPL-2.0

//! The state that the hooks and the workers share, and the algorithm's view of it.

use super::files::{self, stats};
use super::pool::Pool;
use super::reuse::{Watch, WATCHES};
use crate::policy::srm::{self, Event, Geometry, Host, Search, Streams, Tuning, ZoneState};
use crate::sys::heap::{try_each, Heap};
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::{machine::now_ms, percpu::PerCpu, policy::PolicyId, zone::Zone};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::prelude::*;

/// What one CPU keeps to itself.
#[derive(Default)]
pub(super) struct Local {
    pub(super) cpu: usize,
    pub(super) streams: Streams,
    /// The zone of its last allocation, and that zone's id.
    zone: Option<Zone>,
    zone_id: usize,
}

impl Local {
    /// [`Zone::id`], without its call and its division for each page.
    #[inline]
    pub(super) fn id_of(&mut self, zone: Zone) -> usize {
        if self.zone != Some(zone) {
            (self.zone, self.zone_id) = (Some(zone), zone.id());
        }
        self.zone_id
    }
}

pub(super) struct Table {
    pub(super) id: PolicyId,
    pub(super) algorithm: srm::Srm<Heap>,
    pub(super) local: PerCpu<Local>,
    /// The number of the next frame that an exchange tries.
    pub(super) next_probe: AtomicU32,
    pub(super) watches: KVVec<Watch>,
    /// By zone id. A zone that had no memory at the start has none.
    pools: KVVec<Option<Pool>>,
    closing: AtomicBool,
}

/// Files keep their tags while the module is away, so its first epoch comes from the clock.
fn next_epoch() -> u8 {
    static EPOCH: AtomicU32 = AtomicU32::new(0);
    _ = EPOCH.compare_exchange(0, now_ms(), Relaxed, Relaxed);
    EPOCH.fetch_add(1, Relaxed) as u8
}

impl Table {
    pub(super) fn new(id: PolicyId, geometry: Geometry) -> Result<Self> {
        let pool = |id| Zone::with_id(id).map(|zone| Pool::new(zone, geometry));
        Ok(Self {
            id,
            algorithm: srm::Srm::in_epoch(geometry, Zone::ids(), next_epoch()).ok_or(ENOMEM)?,
            watches: try_each(WATCHES, |_| Ok(Watch::default()))?,
            next_probe: AtomicU32::new(0),
            pools: try_each(Zone::ids(), |id| pool(id).transpose())?,
            local: PerCpu::new(|cpu| Local {
                cpu,
                ..Local::default()
            })?,
            closing: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(super) fn geometry(&self) -> Geometry {
        self.algorithm.geometry()
    }

    #[inline]
    pub(super) fn pool(&self, id: usize) -> Option<&Pool> {
        self.pools.get(id)?.as_ref()
    }

    pub(super) fn pools(&self) -> impl Iterator<Item = &Pool> {
        self.pools.iter().flatten()
    }

    /// Notes that the policy is being switched off.
    pub(super) fn close(&self) {
        self.closing.store(true, Relaxed);
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Gives all of a pool back, and returns how many pages that was.
    pub(super) fn empty(&self, pool: &Pool) -> usize {
        pool.ask(0);
        // Every direct reclaim comes here, so an empty pool must cost nothing.
        if pool.held() == 0 {
            return 0;
        }
        pool.recount();
        let colors = (0..self.geometry().colors()).take_while(|_| pool.held() > 0);
        let pages = colors.map(|color| pool.trim(color, usize::MAX)).sum();
        trace_work(Work::Drain(pool.zone), pages);
        if !self.is_closing() {
            stats::drained.add(pages);
        }
        pages
    }
}

/// A pool as the algorithm sees it. Its user holds no lock.
pub(super) struct View<'a> {
    pub(super) pool: &'a Pool,
}

impl Host for View<'_> {
    #[inline]
    fn tuning(&self) -> Tuning {
        files::tuning()
    }

    #[inline]
    fn note(&self, event: Event, times: usize) {
        match event {
            Event::Run => stats::runs.add(times),
            Event::Confined => stats::confined.add(times),
            Event::Spread => stats::spread.add(times),
            Event::Rotated => stats::rotated.add(times),
            Event::Uncolored => stats::uncolored.add(times),
        }
    }

    fn state(&self) -> ZoneState {
        self.pool.recount_here();
        ZoneState {
            held: self.pool.held(),
            sorted: self.pool.sorter.covered(),
            ..self.pool.zone.state()
        }
    }

    fn recount(&self) {
        self.pool.recount();
    }

    #[inline]
    fn count(&self, color: usize) -> usize {
        self.pool.count(color)
    }

    fn gather(&self, search: Search) -> usize {
        self.pool.gather(search)
    }

    fn sweep(&self, pages: usize, local_only: bool) -> usize {
        self.pool.sweep(pages, local_only)
    }

    fn trim(&self, color: usize, pages: usize) -> usize {
        self.pool.trim(color, pages)
    }

    fn ask(&self, pages: usize) {
        self.pool.ask(pages);
    }

    fn sort(&self, pages: usize) {
        self.pool.sorter.ask(pages);
    }
}
