// SPDX-License-Identifier: GPL-2.0

//! What a fault costs a job, and the delay with which a waiting job pays for a refault.

use super::MS;

/// A fault that takes this long has waited or reclaimed, even if it read nothing.
const SLOW_FAULT: u64 = MS / 10;
/// Shorter delays are saved up.
const MIN_DELAY: u64 = MS;
/// No single refault costs more.
const MAX_COST: u64 = 1000 * MS;

/// Whether a fault that read nothing from a disk counts as a stall.
pub fn is_stall(elapsed: u64, refaulted: bool) -> bool {
    elapsed >= SLOW_FAULT || refaulted
}

/// A refault of a job that is being paced.
#[derive(Clone, Copy, Debug)]
pub struct Refault {
    pub start: u64,
    pub end: u64,
    /// The time by which it is paced: elapsed, or on a CPU.
    pub cost: u64,
}

impl Refault {
    /// When the job has paid for this refault too, if it has for the others at `paid_at`. Its
    /// threads pay one after another, so more threads get no more time.
    pub fn paid_at(&self, paid_at: u64, stretch_percent: u32, max_delay_ms: u32) -> u64 {
        let price = self
            .cost
            .min(MAX_COST)
            .saturating_mul(stretch_percent.into())
            / 100;
        let latest = self.end.saturating_add(u64::from(max_delay_ms) * MS);
        paid_at.max(self.start).saturating_add(price).min(latest)
    }

    /// The delay that is due now, if all is paid for at `paid_at`.
    pub fn delay(&self, paid_at: u64) -> u64 {
        Some(paid_at.saturating_sub(self.end))
            .filter(|&delay| delay >= MIN_DELAY)
            .unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn refault(start: u64, cost: u64) -> Refault {
        Refault {
            start,
            end: start + cost,
            cost,
        }
    }

    #[test]
    fn a_quick_fault_is_a_stall_only_if_it_refaulted() {
        assert!(!is_stall(SLOW_FAULT - 1, false));
        assert!(is_stall(SLOW_FAULT, false) && is_stall(0, true));
    }

    #[test]
    fn threads_pay_one_after_another_up_to_the_longest_delay() {
        let (fault, mut paid_at) = (refault(100 * MS, 2 * MS), 0);
        let delays = [(); 4].map(|()| {
            paid_at = fault.paid_at(paid_at, 500, 30);
            fault.delay(paid_at) / MS
        });
        assert_eq!(delays, [8, 18, 28, 30]);
    }

    #[test]
    fn short_delays_are_saved_up() {
        let (mut now, mut paid_at) = (0, 0);
        let delays = [(); 4].map(|()| {
            let fault = refault(now, MS / 10);
            paid_at = fault.paid_at(paid_at, 500, 50);
            now = fault.end + fault.delay(paid_at);
            fault.delay(paid_at)
        });
        assert_eq!(delays, [0, 0, 12 * MS / 10, 0]);
    }

    #[test]
    fn the_cost_of_one_refault_is_bounded() {
        assert_eq!(refault(0, u64::MAX).paid_at(0, 200, u32::MAX), 2 * MAX_COST);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn no_delay_exceeds_the_longest(
            times in any::<[u64; 4]>(),
            scale in 0..48u32,
            stretch: u32,
            max_ms in 0..2000u32,
        ) {
            let [start, elapsed, cost, paid_at] = times.map(|time| time >> scale);
            let fault = Refault { start, end: start.saturating_add(elapsed), cost };
            let delay = fault.delay(fault.paid_at(paid_at, stretch, max_ms));
            prop_assert!(delay == 0 || (MIN_DELAY..=u64::from(max_ms) * MS).contains(&delay));
        }
    }
}
