// SPDX-License-Identifier: GPL-2.0

//! Whether a domain is full, what it has to share out, and how reclaim is to treat it.

use super::{Memory, MS};

/// Bounds on the worker's time, and on memory that no cgroup is charged for. A job has a claim in
/// each of its domains.
pub const MAX_CLAIMS: usize = 16_384;
pub const MAX_DOMAIN_CLAIMS: usize = 512;

/// A cgroup's statistics are brought up to date this often. That can take a global lock, and they
/// change slowly.
pub const FLUSH_MS: u32 = 100;
/// A cgroup that has reclaimed this recently explains the refaults in it.
pub const BLAME_MS: u32 = 1000;
/// An order to delay a job, and one to protect it, lapse unless they are repeated this soon.
pub const PACE_LIFETIME_MS: u32 = 1000;
pub const PROTECT_LIFETIME_MS: u32 = 5000;

/// Once reclaim has had to ignore a domain's tokens, it goes on ignoring them for this many times
/// as long as a fruitless round took, which bounds the share of time that is spent on such rounds.
const STAND_DOWN_FACTOR: u64 = 32;
const MIN_STAND_DOWN_MS: u64 = 8;
pub const MAX_STAND_DOWN_MS: u32 = 1000;

/// How long a domain's tokens are ignored. If reclaim is `desperate`, the retries before an OOM
/// kill run as stock for the longest time.
pub fn stand_down_ms(round: u64, desperate: bool) -> u32 {
    let ms = round.saturating_mul(STAND_DOWN_FACTOR) / MS;
    match desperate {
        true => MAX_STAND_DOWN_MS,
        false => ms.clamp(MIN_STAND_DOWN_MS, MAX_STAND_DOWN_MS.into()) as u32,
    }
}

/// How many pages under writeback are worth waiting for, in reclaim that wants `pages`.
pub fn write_batch(pages: usize) -> u32 {
    pages.clamp(64, 1024) as u32
}

/// The time until the next samples, if the last ones took `cpu` to gather and act on.
pub fn rest_ms(cpu: u64) -> u32 {
    // In whole ticks of the usual length, as a timer would add the rest of one.
    let ticks = cpu.saturating_mul(20) / (4 * MS);
    (ticks * 4).clamp(8, 500) as u32
}

/// How full a cgroup or a node is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    pub is_cgroup: bool,
    pub limit: u64,
    pub free: u64,
    /// Reclaim may run when no more than this is free.
    pub reserve: u64,
}

/// What fills it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    pub anon: u64,
    pub file: u64,
    /// For a cgroup: what reclaim cannot take.
    pub fixed: u64,
    pub can_swap: bool,
}

impl Room {
    /// Whether it is so full that it may be to blame for a refault.
    pub fn is_short(&self) -> bool {
        match self.is_cgroup {
            true => self.free <= self.reserve.saturating_add(self.limit / 16),
            false => self.free < self.reserve.saturating_mul(2),
        }
    }

    /// Its sizes, on a machine of `machine` pages. The other fields are left at their defaults.
    pub fn memory(&self, contents: &Contents, machine: u64) -> Memory {
        let total = match self.is_cgroup {
            true => self.limit.min(machine).saturating_sub(contents.fixed),
            false => (self.free.saturating_add(contents.anon))
                .saturating_add(contents.file)
                .saturating_sub(self.reserve),
        };
        let stuck = if contents.can_swap { 0 } else { contents.anon };
        Memory {
            total,
            capacity: total.saturating_sub(stuck),
            ..Memory::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const CONTENTS: Contents = Contents {
        anon: 500,
        file: 300,
        fixed: 100,
        can_swap: true,
    };

    fn room(is_cgroup: bool, free: u64) -> Room {
        Room {
            is_cgroup,
            limit: 1600,
            free,
            reserve: 20,
        }
    }

    fn sizes(room: Room, contents: Contents, machine: u64) -> (u64, u64) {
        let memory = room.memory(&contents, machine);
        (memory.total, memory.capacity)
    }

    #[test]
    fn times_and_batches_follow_their_cost_within_bounds() {
        let stand_down = [0, 2 * MS, u64::MAX].map(|round| stand_down_ms(round, false));
        assert_eq!(stand_down, [8, 64, MAX_STAND_DOWN_MS]);
        assert_eq!(stand_down_ms(0, true), MAX_STAND_DOWN_MS);
        assert_eq!([MS / 2, 2 * MS, u64::MAX].map(rest_ms), [8, 40, 500]);
        assert_eq!([0, 100, usize::MAX].map(write_batch), [64, 100, 1024]);
    }

    #[test]
    fn a_cgroup_is_short_near_its_limit_and_a_node_near_its_reserve() {
        assert!(room(true, 120).is_short() && !room(true, 121).is_short());
        assert!(room(false, 39).is_short() && !room(false, 40).is_short());
    }

    #[test]
    fn a_cgroup_has_its_limit_or_the_machine_less_what_is_fixed() {
        assert_eq!(sizes(room(true, 50), CONTENTS, 9000), (1500, 1500));
        assert_eq!(sizes(room(true, 50), CONTENTS, 1000), (900, 900));
    }

    #[test]
    fn a_node_without_swap_cannot_pass_on_anonymous_memory() {
        let stuck = Contents {
            can_swap: false,
            ..CONTENTS
        };
        assert_eq!(sizes(room(false, 50), CONTENTS, 9000), (830, 830));
        assert_eq!(sizes(room(false, 50), stuck, 9000), (830, 330));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn no_counts_give_more_than_there_is(counts: [u64; 7], is_cgroup: bool, can_swap: bool) {
            let [limit, free, reserve, anon, file, fixed, machine] = counts;
            let room = Room { is_cgroup, limit, free, reserve };
            let (total, capacity) = sizes(room, Contents { anon, file, fixed, can_swap }, machine);
            prop_assert!(capacity <= total && (capacity == total || !can_swap));
            prop_assert!(!is_cgroup || total <= limit.min(machine));
        }
    }
}
