// SPDX-License-Identifier: GPL-2.0

//! DULO, from the source that the module runs.

use super::clock::{Order, SecondChance};
use anyhow::{Context, Result};
use pagewise_policy::dulo::{Block, Config, Dulo, Limits, Page, Storage};
use std::collections::TryReserveError;

/// There is one cache.
const KEY: u64 = 0;

#[derive(clap::Args, Clone, Debug)]
pub(crate) struct DuloOptions {
    /// The sequencing bank [default: 1/32 of the cache, up to 2048]
    #[arg(long, value_name = "PAGES", value_parser = clap::value_parser!(u16).range(1..))]
    bank_pages: Option<u16>,
    /// The evicting section [default: all but 1/32 of the cache and the bank]
    #[arg(long, value_name = "PAGES", value_parser = clap::value_parser!(u32).range(1..))]
    evicting_pages: Option<u32>,
    /// The weight of a reused block [default: 1 for dulo, 8 for dulo-kernel]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=128))]
    reuse_weight: Option<u8>,
}

impl DuloOptions {
    pub(crate) fn build(&self, pages: usize, kernel: bool) -> Result<SecondChance<Dulo<Heap>>> {
        let base = if kernel {
            Config::KERNEL
        } else {
            Config::PAPER
        };
        let config = Config {
            bank: self.bank_pages.map_or(0, usize::from),
            evicting: self.evicting_pages.map_or(0, |pages| pages as usize),
            reuse_weight: self.reuse_weight.unwrap_or(base.reuse_weight),
            floor: Config::KERNEL.floor.min(pages / 8),
            ..base
        };
        let limits = Limits {
            slots: pages,
            queues: 1,
            bank: config.bank.max(Config::REFERENCE_BANK),
            table_pages: (pages / 512).max(64),
        };
        let no_memory = || format!("no memory for a cache of {pages} pages");
        let mut dulo = Dulo::new(limits, config).with_context(no_memory)?;
        while dulo.table.grow(Page::new().with_context(no_memory)?) {}
        // Only a queue that exists can be told its size.
        dulo.admit(KEY, Block::adopted(0, 0, 0));
        dulo.resize(KEY, pages);
        dulo.forget(0);
        Ok(SecondChance::with_order(pages, dulo))
    }
}

pub(crate) struct Heap;

impl Storage for Heap {
    type Array<T> = Vec<T>;
    type Error = TryReserveError;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, TryReserveError> {
        let mut array = Vec::new();
        array.try_reserve_exact(len)?;
        array.resize_with(len, fill);
        Ok(array)
    }
}

impl Order for Dulo<Heap> {
    fn admit(&mut self, slot: u32, block: u64) {
        let location = self.table.locate(0, block);
        Dulo::admit(self, KEY, Block::fetched(slot, location, 0, 0));
    }

    fn victim(&mut self, mut spare: impl FnMut(u32) -> bool) -> u32 {
        loop {
            let (mut block, _) = self.pop(KEY).expect("a full cache has a candidate");
            if !spare(block.slot) {
                return block.slot;
            }
            block.reused = true;
            self.requeue(KEY, block);
        }
    }
}
