// SPDX-License-Identifier: GPL-2.0

//! Whether a process is short of memory, and where to look for some.

/// This many major faults, in quick succession and while reclaim runs, cost one demotion.
const FAULTS_PER_DEMOTION: u16 = 4;
/// A shortage ends after this many milliseconds without such a burst.
const CALM: u32 = 1000;
/// What counts as quick succession, in milliseconds.
const BURST: u32 = 200;

#[derive(Default)]
pub(super) struct Shortage {
    /// When the last burst of major faults ended.
    last_burst: Option<u32>,
    burst_start: u32,
    burst_faults: u16,
    /// The next slot, and how many are left, in the search for huge pages with zeros.
    pub(super) cursor: usize,
    pub(super) unsearched: usize,
    pub(super) has_cold: bool,
}

impl Shortage {
    /// Notes that one of `slots` entries may be a huge page with zeros.
    pub(super) fn suspect(&mut self, slots: usize) {
        self.unsearched = slots;
    }

    pub(super) fn lasts(&self, now: u32) -> bool {
        self.last_burst
            .is_some_and(|then| now.wrapping_sub(then) < CALM)
    }

    /// Counts a major fault, and returns whether it completes a burst.
    pub(super) fn strike(&mut self, now: u32) -> bool {
        if self.burst_faults == 0 || now.wrapping_sub(self.burst_start) > BURST {
            (self.burst_start, self.burst_faults) = (now, 0);
        }
        self.burst_faults = (self.burst_faults + 1) % FAULTS_PER_DEMOTION;
        if self.burst_faults == 0 {
            self.last_burst = Some(now);
        }
        self.burst_faults == 0
    }
}
