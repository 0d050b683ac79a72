// SPDX-License-Identifier: GPL-2.0

//! A set of hash buckets that is read without their locks.
//!
//! Reclaim looks for work at every priority and mostly finds none, which must cost next to nothing.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const BUCKETS: usize = 128;
const BITS: usize = u64::BITS as usize;

#[derive(Default)]
pub struct Buckets([AtomicU64; BUCKETS / BITS]);

impl Buckets {
    fn word(&self, bucket: usize) -> Option<&AtomicU64> {
        self.0.get(bucket % BUCKETS / BITS)
    }

    /// Only the holder of the bucket's lock may call this. It writes only to make a change.
    pub fn set(&self, bucket: usize, member: bool) {
        let Some(word) = self.word(bucket) else {
            return;
        };
        let bit = 1 << (bucket % BITS);
        if (word.load(Relaxed) & bit != 0) != member {
            word.fetch_xor(bit, Relaxed);
        }
    }

    /// The members, going round once from `first`.
    pub fn round(&self, first: usize) -> impl Iterator<Item = usize> + '_ {
        let mut next = first % BUCKETS;
        let end = next + BUCKETS;
        core::iter::from_fn(move || {
            while next < end {
                let rest = self.word(next)?.load(Relaxed) >> (next % BITS);
                if rest != 0 {
                    let found = next + rest.trailing_zeros() as usize;
                    next = found + 1;
                    return (found < end).then_some(found % BUCKETS);
                }
                next += BITS - next % BITS;
            }
            None
        })
    }
}
