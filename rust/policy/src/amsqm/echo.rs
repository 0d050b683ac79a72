// SPDX-License-Identifier: GPL-2.0

//! Whether reclaim has run lately.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Reclaim counts as running for this many milliseconds after it was last seen.
const LENGTH: u32 = 1000;

/// When reclaim last ran, in milliseconds that may wrap.
pub struct Echo(AtomicU32);

impl Echo {
    /// One that has just died away.
    pub fn silent(now: u32) -> Self {
        Self(AtomicU32::new(now.wrapping_sub(LENGTH)))
    }

    /// Reclaim is running. Every swap fault reads the time, so it is written only once a tick.
    pub fn sound(&self, now: u32) {
        if self.0.load(Relaxed) != now {
            self.0.store(now, Relaxed);
        }
    }

    pub fn lasts(&self, now: u32) -> bool {
        // Another CPU may have stored a later time than `now`.
        let elapsed = now.wrapping_sub(self.0.load(Relaxed)) as i32;
        elapsed.unsigned_abs() < LENGTH
    }
}
