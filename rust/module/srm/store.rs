// SPDX-License-Identifier: GPL-2.0

//! What the policy has in one zone, and the algorithm's view of it.

use super::files::{self, stats};
use super::{pool::Pool, rebuild::Rebuilder, table::Local, worker::Sorter};
use crate::policy::srm::{
    limits, Event, Geometry, Host, Search, Streams, Tuning, ZoneState, GROUP_ORDER,
};
use crate::sys::zone::Zone;
use kernel::prelude::*;

pub(super) struct Store {
    pub(super) zone: Zone,
    pub(super) sorter: Sorter,
    pub(super) rebuilder: Rebuilder,
    pub(super) singles: Pool<0>,
    pub(super) groups: Pool<GROUP_ORDER>,
}

impl Store {
    pub(super) fn new(zone: Zone, geometry: Geometry) -> Result<Self> {
        Ok(Self {
            zone,
            sorter: Sorter::new()?,
            rebuilder: Rebuilder::new()?,
            singles: Pool::new(zone, geometry)?,
            groups: Pool::new(zone, geometry)?,
        })
    }

    pub(super) fn pages(&self) -> usize {
        self.singles.pages() + (self.groups.pages() << GROUP_ORDER)
    }

    /// As much of what the pools have asked of kswapd as the page cache can afford.
    pub(super) fn shortfall(&self) -> usize {
        match (self.singles.asked()).saturating_add(self.groups.asked() << GROUP_ORDER) {
            0 => 0,
            asked => limits::shortfall(asked, &self.zone.state()),
        }
    }
}

/// Picks out what exists once for single pages and once for groups.
pub(super) trait Tier<const ORDER: u8> {
    fn pool(&self) -> &Pool<ORDER>;
    /// The pages in the other pool.
    fn beside(&self) -> usize;
    fn streams(local: &mut Local) -> &mut Streams<ORDER>;
}

impl Tier<0> for Store {
    #[inline]
    fn pool(&self) -> &Pool<0> {
        &self.singles
    }

    fn beside(&self) -> usize {
        self.groups.held() << GROUP_ORDER
    }

    #[inline]
    fn streams(local: &mut Local) -> &mut Streams<0> {
        &mut local.singles
    }
}

impl Tier<GROUP_ORDER> for Store {
    #[inline]
    fn pool(&self) -> &Pool<GROUP_ORDER> {
        &self.groups
    }

    fn beside(&self) -> usize {
        self.singles.held()
    }

    #[inline]
    fn streams(local: &mut Local) -> &mut Streams<GROUP_ORDER> {
        &mut local.groups
    }
}

/// One of the pools as the algorithm sees it. Its user holds no lock.
pub(super) struct View<'a, const ORDER: u8>(pub(super) &'a Store);

impl<const ORDER: u8> View<'_, ORDER>
where
    Store: Tier<ORDER>,
{
    /// What the pool may hold, whatever the algorithm asks for.
    fn most(&self) -> usize {
        limits::most_held(self.0.zone.pages()).saturating_sub(self.0.beside()) >> ORDER
    }

    /// Free pages that are too scattered to be of this order. They must not be all that is left
    /// free, or the allocator would find no group above its watermark, and compact.
    fn scattered(&self) -> usize {
        self.0.zone.free_below(ORDER)
    }
}

impl<const ORDER: u8> Host for View<'_, ORDER>
where
    Store: Tier<ORDER>,
{
    const ORDER: u8 = ORDER;

    #[inline]
    fn tuning(&self) -> Tuning {
        files::tuning()
    }

    #[inline]
    fn note(&self, event: Event, times: usize) {
        let times = times << ORDER;
        match event {
            Event::Run => stats::runs.add(times),
            Event::Confined => stats::confined.add(times),
            Event::Spread => stats::spread.add(times),
            Event::Rotated => stats::rotated.add(times),
            Event::Uncolored => stats::uncolored.add(times),
        }
    }

    fn state(&self) -> ZoneState {
        let (pool, zone) = (self.0.pool(), self.0.zone.state());
        pool.recount_here();
        let pages = ZoneState {
            spare: zone.spare.saturating_sub(self.scattered()),
            held: pool.held() << ORDER,
            beside: self.0.beside(),
            sorted: self.0.sorter.covered(),
            ..zone
        };
        pages.in_units(ORDER)
    }

    fn recount(&self) {
        self.0.pool().recount();
    }

    #[inline]
    fn count(&self, color: usize) -> usize {
        self.0.pool().count(color)
    }

    fn gather(&self, search: Search) -> usize {
        self.0.pool().gather(search, self.most())
    }

    fn sweep(&self, pages: usize, local_only: bool) -> usize {
        let (pool, most) = (self.0.pool(), self.most());
        if ORDER == 0 || local_only {
            return pool.sweep(pages, local_only, most);
        }
        match pool.sweep(pages, true, most) {
            0 => pool.sweep(pages.min(self.state().spare), false, most),
            got => got,
        }
    }

    fn trim(&self, color: usize, pages: usize) -> usize {
        self.0.pool().trim(color, pages)
    }

    fn ask(&self, pages: usize) {
        self.0.pool().ask(pages);
    }

    fn sort(&self, pages: usize) {
        self.0.sorter.ask(pages << ORDER);
    }
}
