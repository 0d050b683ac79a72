// SPDX-License-Identifier: GPL-2.0

//! The replacement policies.

pub(crate) mod amsqm;
mod arc;
pub(crate) mod clock;
pub(crate) mod dulo;
pub(crate) mod lru;
pub(crate) mod opt;
mod tlb;

use crate::access::Access;

pub(crate) trait Cache {
    /// Returns whether it hit. A miss brings the block in.
    fn access(&mut self, access: Access) -> bool;

    /// Brings a block in before its first use. Returns false if it is there already, or if the
    /// policy has no readahead.
    fn prefetch(&mut self, _block: u64) -> bool {
        false
    }

    /// Figures of the policy's own.
    fn extras(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}
