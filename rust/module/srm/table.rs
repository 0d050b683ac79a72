// SPDX-License-Identifier: GPL-2.0

//! The state that the hooks and the workers share.

use super::files::{stats, tunables};
use super::reuse::{Watch, WATCHES};
use super::store::Store;
use crate::policy::srm::{self, Fallback, Geometry, Streams, GROUP_ORDER};
use crate::sys::heap::{try_each, Heap};
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::{machine::now_ms, percpu::PerCpu, policy::PolicyId, zone::Zone};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::prelude::*;

/// What one CPU keeps to itself.
#[derive(Default)]
pub(super) struct Local {
    pub(super) cpu: usize,
    pub(super) singles: Streams<0>,
    pub(super) groups: Streams<GROUP_ORDER>,
    pub(super) fallback: Fallback,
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
    stores: KVVec<Option<Store>>,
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
        let store = |id| Zone::with_id(id).map(|zone| Store::new(zone, geometry));
        Ok(Self {
            id,
            algorithm: srm::Srm::in_epoch(geometry, Zone::ids(), next_epoch()).ok_or(ENOMEM)?,
            watches: try_each(WATCHES, |_| Ok(Watch::default()))?,
            next_probe: AtomicU32::new(0),
            stores: try_each(Zone::ids(), |id| store(id).transpose())?,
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
    pub(super) fn store(&self, id: usize) -> Option<&Store> {
        self.stores.get(id)?.as_ref()
    }

    pub(super) fn stores(&self) -> impl Iterator<Item = &Store> {
        self.stores.iter().flatten()
    }

    /// Whether files may have groups at all.
    #[inline]
    pub(super) fn has_groups(&self) -> bool {
        tunables::group_folios.get() != 0 && self.geometry().suits_groups()
    }

    /// Whether this CPU is to try for groups now. The allocator does not count the pool's, and if
    /// it has none free it would go to another node, or reclaim and compact.
    #[inline]
    pub(super) fn tries_groups(&self) -> bool {
        let allows = |local: &mut Local| {
            let free = |zone: Zone| zone.has_batch(GROUP_ORDER);
            Some(local.fallback.allows_groups() && local.zone.map_or(true, free))
        };
        self.has_groups() && self.local.with(allows) == Some(true)
    }

    /// Has this CPU use single pages for a while.
    pub(super) fn fall_back(&self) {
        self.local.with(|local| {
            local.fallback.begin();
            Some(())
        });
    }

    /// Notes that the policy is being switched off.
    pub(super) fn close(&self) {
        self.closing.store(true, Relaxed);
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Gives all of a zone's pools back, and returns how many pages that was.
    pub(super) fn empty(&self, store: &Store) -> usize {
        let pages = store.singles.empty() + (store.groups.empty() << GROUP_ORDER);
        if pages > 0 {
            trace_work(Work::Drain(store.zone), pages);
            if !self.is_closing() {
                stats::drained.add(pages);
            }
        }
        pages
    }
}
