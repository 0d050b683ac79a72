// SPDX-License-Identifier: GPL-2.0

//! When each copy of a page was last used, in words that readers change without a lock.

use super::Handle;

/// Longer waits all count as this one.
pub const LONG_AGO_MS: u32 = 24 * 60 * 60 * 1000;
/// A stamp's clock has steps of this length, and wraps after three days.
const STEP_MS: u32 = 16;
const TIME_MASK: u32 = (1 << 24) - 1;

/// The time between two readings of a wrapping clock, up to [`LONG_AGO_MS`].
pub fn ms_since(then_ms: u32, now_ms: u32) -> u32 {
    now_ms.wrapping_sub(then_ms).min(LONG_AGO_MS)
}

/// What a replica itself carries.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Stamp {
    /// Its place in the queues.
    pub handle: Handle,
    /// Reads that have not been credited there.
    pub hits: u8,
    /// When it was last read, or made.
    steps: u32,
}

impl Stamp {
    /// The stamp of a new replica.
    #[inline]
    pub fn new(handle: Handle, now_ms: u32) -> Self {
        Self {
            handle,
            hits: 0,
            steps: (now_ms / STEP_MS) & TIME_MASK,
        }
    }

    /// The stamp that [`Stamp::to_bits`] packed. Any bits give a valid one.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self {
            handle: (bits >> 32) as Handle,
            hits: bits as u8,
            steps: bits as u32 >> 8,
        }
    }

    #[inline]
    pub fn to_bits(self) -> u64 {
        u64::from(self.handle) << 32 | u64::from(self.steps) << 8 | u64::from(self.hits)
    }

    /// The stamp after a read.
    #[inline]
    pub fn read(self, now_ms: u32) -> Self {
        let hits = self.hits.saturating_add(1);
        Self {
            hits,
            ..Self::new(self.handle, now_ms)
        }
    }

    /// The stamp once its reads have been credited.
    pub fn credited(self) -> Self {
        Self { hits: 0, ..self }
    }

    /// The time since the last read, up to [`LONG_AGO_MS`]. Read the clock after the stamp.
    pub fn idle_ms(self, now_ms: u32) -> u32 {
        let steps = (now_ms / STEP_MS).wrapping_sub(self.steps) & TIME_MASK;
        (steps * STEP_MS).min(LONG_AGO_MS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn reads_saturate_and_leave_the_handle() {
        let stamp = (0..300).fold(Stamp::new(7, 0), |stamp, _| stamp.read(1600));
        assert_eq!((stamp.handle, stamp.hits, stamp.idle_ms(1600)), (7, 255, 0));
        assert_eq!(stamp.credited(), Stamp::new(7, 1600));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_bits_survive_packing(bits: u64) {
            prop_assert_eq!(Stamp::from_bits(bits).to_bits(), bits);
        }

        #[test]
        fn waits_are_right_across_a_wrap(before in 0..LONG_AGO_MS, wait in 0..2 * LONG_AGO_MS) {
            let then = before.wrapping_neg();
            let (now, expected) = (then.wrapping_add(wait), wait.min(LONG_AGO_MS));
            prop_assert_eq!(ms_since(then, now), expected);
            prop_assert!(Stamp::new(0, then).idle_ms(now).abs_diff(expected) < STEP_MS);
        }
    }
}
