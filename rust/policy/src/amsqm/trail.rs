// SPDX-License-Identifier: GPL-2.0

//! The path of a process's faults.

use super::region::MIN_RETURNS;

/// How a process's faults on new memory move among its regions.
#[derive(Default)]
pub(super) struct Trail {
    pub(super) region: u64,
    /// The last move was a return.
    returning: bool,
}

impl Trail {
    /// Notes a fault, which may lie `backwards` from its region's last. Gives its weight as a
    /// return: one that follows another is no chance.
    pub(super) fn step(&mut self, region: u64, backwards: bool) -> u8 {
        if core::mem::replace(&mut self.region, region) == region {
            return 0;
        }
        let again = core::mem::replace(&mut self.returning, backwards);
        u8::from(backwards) * if again { MIN_RETURNS } else { 1 }
    }
}
