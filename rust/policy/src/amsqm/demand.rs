// SPDX-License-Identifier: GPL-2.0

//! Reading ahead from swap where faults are frequent but in no order.
//!
//! A page read ahead displaces another, so it pays only if it is the likelier of the two to be
//! wanted. How likely that is for what reclaim evicts shows in the process's faults for each page
//! in swap. A region whose own rate is well above that is read back in blocks.

use super::space::{Chore, Params, Space};
use super::table::{Id, Slot};
use super::{Region, Sample};
use core::ops::DerefMut;

/// The faults over which a region's rate is taken. With 16, chance doubles it once in a hundred.
const WINDOW: u8 = 16;
/// The order of the first blocks, which are small in case the rate was chance.
const FIRST_ORDER: u8 = 3;

impl<S: DerefMut<Target = [Slot<Region>]>> Space<S> {
    /// Counts a swap fault that continues no run. Returns whether there is a new chore.
    pub(super) fn note_demand(&mut self, id: Id, params: &Params) -> bool {
        self.demands = self.demands.wrapping_add(1);
        let demand = &mut self.queues.value_mut(id).demand;
        if demand.faults == 0 {
            demand.since = self.demands;
        }
        demand.faults += 1;
        if demand.faults <= WINDOW {
            return false;
        }
        let elapsed = self.demands.wrapping_sub(demand.since);
        (demand.faults, demand.since) = (1, self.demands);
        let region = self.queues.key(id);
        let order = core::mem::take(&mut self.queues.value_mut(id).demand.order);
        params.demand > 0
            && self.assign(Chore::Rate {
                region,
                elapsed,
                order,
            })
    }

    /// Completes a [`Chore::Rate`], for a process that has `swapped` pages in swap.
    pub fn rated(
        &mut self,
        sample: &Sample,
        (elapsed, order): (u32, u8),
        swapped: u64,
        params: &Params,
    ) {
        let Some(id) = self.queues.find(sample.region) else {
            return;
        };
        // The window's faults have brought their pages in, so it began with more.
        let own = u64::from(sample.swapped) + u64::from(WINDOW / 2);
        let expected = (own * u64::from(elapsed)).saturating_mul(params.demand.into());
        if swapped.saturating_mul(u64::from(WINDOW) * 100) >= expected {
            let order = order.saturating_add(2).max(FIRST_ORDER);
            self.queues.value_mut(id).demand.order = order.min(params.fetch_order);
        }
    }
}
