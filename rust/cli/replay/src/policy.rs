// SPDX-License-Identifier: GPL-2.0

//! The policies by name, and the cache that each stands for.

use crate::cache::{
    amsqm::AmsqmOptions,
    clock,
    dulo::DuloOptions,
    lru,
    opt::{self, Future},
    Cache,
};
use anyhow::{Context, Result};
use clap::ValueEnum;
use std::rc::Rc;

#[derive(ValueEnum, Clone, Copy, Debug, PartialEq)]
pub(crate) enum Policy {
    /// Least recently used
    Lru,
    /// Second chance, with the bit clear on insertion
    Clock,
    /// DULO as published
    Dulo,
    /// DULO with the module's defaults
    DuloKernel,
    /// Adaptive replacement, with TLBs of base pages
    Arc,
    /// AMSQM as published, with TLBs of every page size
    Amsqm,
    /// Belady's optimum; holds the whole trace in memory
    #[value(alias = "belady", alias = "optimum", alias = "optimal", alias = "min")]
    Opt,
}

impl Policy {
    pub(crate) fn name(self) -> String {
        let value = self.to_possible_value();
        value.map_or_else(String::new, |value| value.get_name().into())
    }

    /// A bound on the memory of a cache of `pages`, once it has read so many.
    pub(crate) fn bytes(self, pages: u64, read: u64) -> u64 {
        let held = read.min(pages);
        match self {
            Self::Lru | Self::Clock | Self::Opt => 128 * held,
            // Its own tables are whole from the start.
            Self::Dulo | Self::DuloKernel => 32 * pages + 128 * held,
            // They remember as many pages again as they hold.
            Self::Arc | Self::Amsqm => 256 * read.min(2 * pages),
        }
    }

    pub(crate) fn build(
        self,
        pages: usize,
        dulo: &DuloOptions,
        amsqm: &AmsqmOptions,
        future: Option<&Rc<Future>>,
    ) -> Result<Box<dyn Cache>> {
        Ok(match self {
            Self::Lru => Box::new(lru::Lru::new(pages)),
            Self::Clock => Box::new(clock::Clock::new(pages)),
            Self::Dulo => Box::new(dulo.build(pages, false)?),
            Self::DuloKernel => Box::new(dulo.build(pages, true)?),
            Self::Arc => Box::new(amsqm.arc(pages)),
            Self::Amsqm => Box::new(amsqm.amsqm(pages)),
            Self::Opt => Box::new(opt::Opt::new(pages, future.context("no future")?.clone())),
        })
    }
}
