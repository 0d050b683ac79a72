// SPDX-License-Identifier: GPL-2.0

//! How often the sampler runs, and how much it does in one run.

use super::Sample;

/// What work costs, where sampling a huge page counts 1.
const TABLE_COST: usize = 8;
const STEP_COST: usize = 24;

/// The work that is left to a run of the sampler.
pub struct Budget(usize);

impl Budget {
    /// The default budget of a run.
    pub const REGIONS: usize = 2048;
    /// The default time between runs.
    pub const PERIOD_MS: usize = 200;

    pub fn new(regions: usize) -> Self {
        Self(regions)
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// Pays for a sample, and for a [`Step`](super::Step) if it led to one.
    pub fn sampled(&mut self, sample: &Sample, stepped: bool) {
        let cost = if sample.huge { 1 } else { TABLE_COST };
        let cost = cost + usize::from(stepped) * STEP_COST;
        self.0 = self.0.saturating_sub(cost);
    }

    /// Pays for coming to a process, so that those with nothing to sample cannot prolong a run.
    pub fn visited(&mut self) {
        self.0 = self.0.saturating_sub(1);
    }
}
