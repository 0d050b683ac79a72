// SPDX-License-Identifier: GPL-2.0
//! The memory model: a last-level cache for each socket, a TLB for each CPU,
//! and the node on which each address lives.
//!
//! The QEMU plugin owns one [`Machine`] and a [`Cpu`] for each vCPU, and hands
//! them what the guest executes. Benchmarks read the [`Report`] that results.

#![forbid(unsafe_code)]

mod cache;
mod config;
mod cpu;
mod layout;
mod machine;
mod paging;
pub mod protocol;
mod report;
mod tlb;

pub use config::{Config, Options};
pub use cpu::{Access, Cpu, Guest};
pub use machine::{Machine, Watch};
pub use report::{Counts, Phase, Report};

const LINE_SHIFT: u32 = 6;
const PAGE_SHIFT: u32 = 12;
