// SPDX-License-Identifier: GPL-2.0

//! How many replicas a node may have, and how much is done about them each second.

use super::{Params, Usage};

/// No replica is made for this long after reclaim has run on the node: the paper's second.
pub const QUIET_MS: u32 = 1000;
/// A tick looks at this many replicas, or on a large node at this share of them.
const REVIEW_MIN: u32 = 16384;
const REVIEW_SHARE: u32 = 64;
/// A tick replaces at most this share of the replicas of a node that is at its cap.
const TURNOVER_SHARE: usize = 8;
const TURNOVER_MAX: usize = 1 << 16;

/// A node's memory, in pages.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub pages: usize,
    pub replicas: usize,
    /// What it could give to an ordinary allocation without coming near reclaim.
    pub spare: usize,
    /// Whether reclaim has wanted its replicas in the last [`QUIET_MS`].
    pub reclaimed: bool,
    /// Whether this replica may take the place of cold page cache.
    pub may_displace: bool,
}

/// Whether a node may take another replica.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Admission {
    Granted,
    /// Granted if a page is free, and cold page cache is to make up for it.
    Displacing,
    AtCap,
    NoMemory,
}

impl Params {
    /// The most replicas on a node of `pages`.
    pub fn cap(&self, pages: usize) -> usize {
        pages * usize::from(self.max_percent) / 100
    }

    /// Replicas are made while a node of `pages` has more than this to spare.
    pub fn plenty(&self, pages: usize) -> usize {
        pages * usize::from(self.min_free_percent) / 100
    }

    pub fn admit(&self, room: Room) -> Admission {
        if room.replicas >= self.cap(room.pages) {
            Admission::AtCap
        } else if room.reclaimed {
            Admission::NoMemory
        } else if room.spare > self.plenty(room.pages) {
            Admission::Granted
        } else if room.may_displace {
            Admission::Displacing
        } else {
            Admission::NoMemory
        }
    }

    /// Whether a replica on a full node has outstayed its use.
    pub fn is_stale(&self, usage: Usage) -> bool {
        usage.idle_ms >= self.review().idle_ms
    }

    /// Whether a replica gives way to a new one at the cap. It must have gone out of use: swapping
    /// busy ones for each other would copy for ever.
    pub fn gives_way(&self, usage: Usage) -> bool {
        usage.idle_ms >= self.review().promote_ms
    }
}

/// How many of a node's `replicas` one tick may ask to give way.
pub fn turnover_quota(replicas: usize) -> usize {
    (replicas / TURNOVER_SHARE).min(TURNOVER_MAX)
}

/// How many of a node's `handles` one tick reviews.
pub fn review_quota(handles: u32) -> u32 {
    REVIEW_MIN.max(handles / REVIEW_SHARE).min(handles)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn admit(replicas: usize, spare: usize, reclaimed: bool) -> Admission {
        Params::DEFAULT.admit(Room {
            pages: 1000,
            replicas,
            spare,
            reclaimed,
            may_displace: false,
        })
    }

    #[test]
    fn displacing_is_for_a_full_node_that_is_not_short() {
        let admit = |replicas, spare, reclaimed| {
            Params::DEFAULT.admit(Room {
                pages: 1000,
                replicas,
                spare,
                reclaimed,
                may_displace: true,
            })
        };
        assert_eq!(admit(0, 21, false), Admission::Granted);
        assert_eq!(admit(0, 0, false), Admission::Displacing);
        assert_eq!(admit(0, 0, true), Admission::NoMemory);
        assert_eq!(admit(500, 0, false), Admission::AtCap);
    }

    #[test]
    fn a_replica_needs_a_place_under_the_cap_and_memory_to_spare() {
        assert_eq!(admit(499, 21, false), Admission::Granted);
        assert_eq!(admit(500, 21, false), Admission::AtCap);
        assert_eq!(admit(499, 20, false), Admission::NoMemory);
        assert_eq!(admit(0, 1000, true), Admission::NoMemory);
    }

    #[test]
    fn only_an_idle_replica_gives_way() {
        let gives_way = |idle_ms| {
            Params::DEFAULT.gives_way(Usage {
                idle_ms,
                ..Usage::default()
            })
        };
        assert!(!gives_way(4999) && gives_way(5000));
        assert_eq!([800, 1 << 25].map(turnover_quota), [100, 1 << 16]);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn every_replica_is_reviewed_in_about_a_minute(handles: u32) {
            let quota = review_quota(handles);
            prop_assert!(quota <= handles && u64::from(quota) * 65 >= handles.into());
        }
    }
}
