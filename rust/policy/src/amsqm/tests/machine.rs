// SPDX-License-Identifier: GPL-2.0

//! A toy kernel that does what a [`Space`] tells it.

use super::super::{Chore, Params, Probe, Region, Sample, Slot, Space, Spacing, Step};
use std::collections::BTreeMap;

#[derive(Clone)]
struct Table {
    mapped: [bool; 512],
    written: [bool; 512],
    young: [bool; 512],
    order: u8,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            mapped: [false; 512],
            written: [false; 512],
            young: [false; 512],
            order: 0,
        }
    }
}

fn count<'a>(bits: impl IntoIterator<Item = &'a bool>) -> u16 {
    bits.into_iter().filter(|&&bit| bit).count() as u16
}

pub struct Machine {
    pub space: Space<Vec<Slot<Region>>>,
    pub params: Params,
    pub now: u32,
    /// Whether memory is plentiful.
    pub plenty: bool,
    pub faults: usize,
    pub copies: usize,
    tables: BTreeMap<u64, Table>,
}

impl Machine {
    pub fn new() -> Self {
        Self {
            space: Space::new(vec![Slot::default(); 128]),
            params: Params::default(),
            now: u32::MAX - 300,
            plenty: true,
            faults: 0,
            copies: 0,
            tables: BTreeMap::new(),
        }
    }

    pub fn resident(&self) -> usize {
        let tables = self.tables.values();
        tables.map(|table| usize::from(count(&table.mapped))).sum()
    }

    pub fn huge(&self) -> usize {
        self.tables
            .values()
            .filter(|table| table.order == 9)
            .count()
    }

    fn zeros(&self, region: u64, spacing: Spacing) -> u16 {
        let written = &self.tables[&region].written;
        spacing.offsets().filter(|&page| !written[page]).count() as u16
    }

    fn order_for(&mut self, page: u64) -> u8 {
        let (now, params) = (self.now, self.params);
        if !self.tables.contains_key(&(page / 512)) {
            let probe = self.space.witness(page).map(|region| Probe {
                region,
                zeros: self.zeros(region, Spacing::PROBE),
            });
            let grant = self.space.first_fault(page, false, probe, now, &params);
            if grant.order > 0 {
                return grant.order;
            }
        }
        let total = self.resident() as u64;
        self.space.fault(page, (8, true), total, now, &params).order
    }

    pub fn write(&mut self, pages: impl IntoIterator<Item = u64>) {
        for page in pages {
            let (region, offset) = (page / 512, (page % 512) as usize);
            if !self
                .tables
                .get(&region)
                .is_some_and(|table| table.mapped[offset])
            {
                let order = self.order_for(page);
                let table = self.tables.entry(region).or_default();
                table.mapped[offset >> order << order..][..1 << order].fill(true);
                table.order = table.order.max(order);
                self.faults += 1;
                self.do_chores();
            }
            let table = self.tables.get_mut(&region).unwrap();
            (
                table.mapped[offset],
                table.written[offset],
                table.young[offset],
            ) = (true, true, true);
        }
    }

    pub fn discard(&mut self, pages: impl IntoIterator<Item = u64>) {
        for page in pages {
            let (table, offset) = (
                self.tables.get_mut(&(page / 512)).unwrap(),
                page as usize % 512,
            );
            (table.mapped[offset], table.written[offset], table.order) = (false, false, 0);
        }
    }

    fn survey(&self, region: u64) -> Sample {
        let table = &self.tables[&region];
        let (huge, young) = (table.order == 9, count(&table.young));
        Sample {
            region,
            present: count(&table.mapped),
            young: if huge && young > 0 { 512 } else { young },
            order: table.order,
            huge,
            whole: true,
            ..Sample::default()
        }
    }

    fn copy(&mut self, region: u64) {
        let table = self.tables.get_mut(&region).unwrap();
        (table.mapped, table.order) = ([true; 512], 9);
        self.copies += 1;
    }

    fn collapse(&mut self, region: u64, on_trial: bool) {
        self.copy(region);
        self.space.promoted(region, true, on_trial, self.now);
    }

    fn split(&mut self, region: u64, order: u8) {
        let table = self.tables.get_mut(&region).unwrap();
        table.order = order;
        if order == 0 {
            table.mapped = table.written;
        }
    }

    pub fn do_chores(&mut self) {
        while let Some(chore) = self.space.next_chore() {
            match chore {
                Chore::Promote { region, on_trial } => {
                    if self.survey(region).confirms(on_trial, &self.params) {
                        self.collapse(region, on_trial);
                    }
                }
                Chore::Gamble { region } => {
                    let made = self.plenty && self.survey(region).allows_gamble();
                    if made {
                        self.copy(region);
                    }
                    self.space.gambled(region, made, self.now);
                }
                // Nothing here is ever swapped.
                Chore::Rate { .. } => {}
                Chore::Trim { region } => self.split(region, 0),
                Chore::Demote { region, order } => self.split(region, order),
            }
        }
    }

    /// Lets a sampling period pass.
    pub fn tick(&mut self) {
        self.now = self.now.wrapping_add(200);
        for region in Vec::from_iter(self.tables.keys().copied()) {
            let sample = self.survey(region);
            self.tables.get_mut(&region).unwrap().young = [false; 512];
            match self.space.observe(&sample, self.now, &self.params) {
                Some(Step::Promote) => self.collapse(region, false),
                Some(Step::Inspect) => {
                    let zeros = self.zeros(region, Spacing::ALL);
                    if self.space.inspected(region, zeros, &self.params) {
                        self.split(region, 0);
                    }
                }
                _ => {}
            }
        }
        self.space.sweep(0..usize::MAX);
        self.space.next_pass();
    }

    /// Keeps pages hot for some periods.
    pub fn heat(&mut self, pages: &[u64], periods: usize) {
        for _ in 0..periods {
            self.write(pages.iter().copied());
            self.tick();
        }
    }
}
