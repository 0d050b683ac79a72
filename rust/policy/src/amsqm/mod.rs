// SPDX-License-Identifier: GPL-2.0

//! AMSQM (Itshak and Wiseman): one ARC for each page size, and a rank that balances the sizes.
//!
//! [`Queues`] is the paper's bookkeeping, which trace replay drives page by page. A [`Space`]
//! drives it for one process in the kernel, with an entry for each 2 MiB region: it hears of
//! faults and of samples of the page tables, and answers with folio orders and [`Chore`]s.

mod backlog;
mod buckets;
mod budget;
mod demand;
mod echo;
mod fault;
mod ledger;
mod locality;
mod pressure;
mod queues;
mod region;
mod relief;
mod sample;
mod shortage;
mod space;
mod table;
#[cfg(test)]
mod tests;
mod trail;
mod turns;

pub use backlog::Backlog;
pub use buckets::{Buckets, BUCKETS};
pub use budget::Budget;
pub use echo::Echo;
pub use fault::{Grant, Probe, Spacing};
pub use ledger::Ledger;
pub use queues::{Balance, Queues, SIZES};
pub use region::Region;
pub use relief::Relief;
pub use sample::{Sample, Step};
pub use space::{Chore, Params, Space};
pub use table::{Id, List, Slot};
pub use turns::Turns;

/// The order of the largest page size, and so of a region.
pub const REGION_ORDER: u8 = 9;
/// The base pages in a region.
pub const REGION_PAGES: u16 = 1 << REGION_ORDER;
/// A process with fewer anonymous pages, and no mapping that a huge page would fit, is left alone.
pub const MIN_PAGES: usize = 256;
