// SPDX-License-Identifier: GPL-2.0

//! The calls from the page cache and from reclaim. Those that allocate are in `alloc`.

use super::files::{stats, tunables};
use super::{reuse::retag, table::Table};
use crate::policy::srm::{wants_group, FilePage, GROUP_ORDER};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::{file::File, hooks::colors::Colors, zone::Zone};
use core::ops::Range;
use kernel::prelude::*;

#[vtable]
impl Colors for Table {
    fn folio_order(
        &self,
        _: &Rcu,
        (file, index): (&File, usize),
        order: u8,
        possible: bool,
    ) -> Option<u8> {
        if !possible || tunables::large_folios.get() != 0 {
            stats::folios_left_large.add(usize::from(order > 0));
            return None;
        }
        let page = FilePage {
            file: file.id(),
            index,
            size: file.pages(),
        };
        let chosen = match retag(file, |tag| wants_group(page, order, tag)) && self.tries_groups() {
            true => GROUP_ORDER,
            false => 0,
        };
        if chosen > 0 {
            stats::groups.inc();
        }
        if chosen < order {
            stats::folios_limited.inc();
        }
        Some(chosen)
    }

    fn read(&self, cx: Option<&MaySleep>, file: &File, bytes: Range<usize>, in_order: bool) {
        if let Some(cx) = cx {
            self.note_read(cx, file, bytes, in_order);
        }
    }

    fn map(&self, cx: Option<&MaySleep>, file: &File, address: usize, code: bool) {
        if let Some(cx) = cx {
            self.note_mapping(cx, file, address, code);
        }
    }

    fn huge(&self, _: &Rcu, zone: Zone) {
        let id = zone.id();
        let Some(store) = self.store(id).filter(|store| store.rebuilder.accepts()) else {
            return;
        };
        // Interrupts may be off, so this makes do with the zone's state, which needs no lock.
        if tunables::rebuild_huge.get() != 0 && self.algorithm.rebuild(id, &zone.state()) {
            store.rebuilder.ask();
        }
    }

    fn drain(&self, _: &Rcu, zone: Zone) -> usize {
        (self.store(zone.id())).map_or(0, |store| self.empty(store))
    }

    fn shortfall(&self, _: &Rcu, zone: Zone) -> usize {
        self.store(zone.id()).map_or(0, |store| store.shortfall())
    }
}
