// SPDX-License-Identifier: GPL-2.0

//! The size that a process's swap faults call for.

use super::queues::SIZES;

/// How much of an aligned block is used once a swap fault has entered it.
#[derive(Default)]
pub(super) struct Locality {
    faults: u32,
    /// For each order, the faults that fell in another block than the one before them.
    entries: [u32; SIZES as usize],
}

impl Locality {
    const MIN_EVIDENCE: u32 = 32;
    const MEMORY: u32 = 1024;

    pub(super) fn record(&mut self, last: Option<u16>, offset: u16) {
        self.faults += 1;
        for (order, entries) in self.entries.iter_mut().enumerate() {
            *entries += u32::from(last.map(|last| last >> order) != Some(offset >> order));
        }
        if self.faults >= Self::MEMORY {
            self.faults /= 2;
            self.entries.iter_mut().for_each(|entries| *entries /= 2);
        }
    }

    /// The largest order whose blocks, like all smaller ones, are three quarters used.
    pub(super) fn order(&self) -> u8 {
        let used = (0..SIZES)
            .zip(self.entries)
            .take_while(|&(order, entries)| {
                self.faults >= Self::MIN_EVIDENCE && 4 * self.faults >= (3 * entries) << order
            });
        used.last().map_or(0, |(order, _)| order)
    }
}
