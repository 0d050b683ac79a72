// SPDX-License-Identifier: GPL-2.0

//! Which nodes a process counts as being on, and when its mappings are worth following.

/// A replica costs more to map and unmap than an original, which a program that is over in a
/// moment cannot win back.
const STARTUP_NS: u64 = 2_000_000;
/// Most processes are gone before a second look could confirm the first.
const MIN_AGE_NS: u64 = 100_000_000;
/// The most nodes that Linux supports.
const MAX_NODES: usize = 1024;
/// A node becomes busy at one part in so many of the busiest one's time, and stays so down to less.
const JOIN: u64 = 64;
const STAY: u64 = 256;
/// The passes that probe a process after it has spread, and how often they do in the long run.
const PROBES: [u32; 3] = [8, 32, 128];
const PROBE_PERIOD: u32 = 1024;

/// Whether a thread that has run for `cpu_ns` is still being loaded. The loader's mappings are
/// never `shared`.
pub fn just_started(cpu_ns: u64, shared: bool) -> bool {
    cpu_ns < STARTUP_NS && !shared
}

/// Whether a process has lived long enough for its page tables to be scanned.
pub fn worth_scanning(age_ns: u64) -> bool {
    age_ns >= MIN_AGE_NS
}

/// Where a process runs: the nodes on which its threads have lately spent their time.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    busy: [u64; MAX_NODES / 64],
    /// Whether this pass asks anew who uses each page.
    pub probes: bool,
}

/// What is remembered of a process between passes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trail {
    /// Its busy nodes, modulo 64.
    nodes: u64,
    /// Those that it has been busy on in this period of probes.
    visited: u64,
    /// Since it last spread to another node.
    passes: u32,
}

impl Trail {
    /// Begins a pass, given the weight of the process's threads on each node.
    ///
    /// Threads share a page table, whose accessed bits do not say which of them set one. Only a
    /// fault does. So a process that is busy on several nodes is probed, and ever more rarely,
    /// since a page that its threads share may change sides each time.
    pub fn pass(&mut self, weights: &[u64]) -> Place {
        let most = weights.iter().copied().max().unwrap_or(0);
        let (mut busy, mut nodes) = ([0; MAX_NODES / 64], 0);
        for (node, &weight) in weights.iter().enumerate() {
            let bit = 1 << (node % 64);
            let share = if self.nodes & bit == 0 { JOIN } else { STAY };
            let counts = weight > 0 && weight >= most / share;
            if let Some(word) = busy.get_mut(node / 64).filter(|_| counts) {
                *word |= bit;
                nodes |= bit;
            }
        }
        let spread = nodes & !self.visited != 0;
        let passes = if spread {
            0
        } else {
            self.passes.wrapping_add(1)
        };
        let period_ends = passes > 0 && passes % PROBE_PERIOD == 0;
        let visited = nodes | if period_ends { 0 } else { self.visited };
        *self = Self {
            nodes,
            visited,
            passes,
        };
        let probes = period_ends || PROBES.contains(&passes);
        Place { busy, probes }
    }

    /// Goes on with a pass that has `begun`, wherever the process is by now.
    pub fn resume(mut self, begun: Place, weights: &[u64]) -> Place {
        Place {
            probes: begun.probes,
            ..self.pass(weights)
        }
    }
}

impl Place {
    pub fn has(&self, node: usize) -> bool {
        (self.busy.get(node / 64)).is_some_and(|word| word >> (node % 64) & 1 != 0)
    }

    /// Whether it is busy on several nodes.
    pub fn is_spread(&self) -> bool {
        self.busy.iter().map(|word| word.count_ones()).sum::<u32>() > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn a_node_joins_by_its_share_of_running_time_and_is_slow_to_leave() {
        let mut trail = Trail::default();
        let spread = [0, 90, 100, 30, 20, 30].map(|other| trail.pass(&[6400, other]).is_spread());
        assert_eq!(spread, [false, false, true, true, false, false]);
    }

    #[test]
    fn probes_grow_rare_until_the_process_spreads_again() {
        let mut trail = Trail::default();
        let mut probes = |weights: &[u64], passes| -> Vec<_> {
            (0..passes).filter(|_| trail.pass(weights).probes).collect()
        };
        assert_eq!(probes(&[5, 5, 0], 3000), [8, 32, 128, 1024, 2048]);
        assert_eq!(probes(&[5, 5, 5], 10), [8]);
        probes(&[5, 0, 0], 1);
        assert_eq!(probes(&[5, 5, 5], 10), []);
    }

    #[test]
    fn young_processes_are_left_alone_unless_they_share() {
        assert!(just_started(STARTUP_NS - 1, false));
        assert!(!just_started(STARTUP_NS, false) && !just_started(0, true));
        assert!(worth_scanning(MIN_AGE_NS) && !worth_scanning(MIN_AGE_NS - 1));
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn the_heaviest_node_is_busy_and_no_idle_one(
            passes in vec(vec(prop_oneof![Just(0u64), 0..1u64 << 40], 0..200), 1..4),
        ) {
            let mut trail = Trail::default();
            for weights in passes {
                let (place, most) = (trail.pass(&weights), weights.iter().max());
                for (node, weight) in weights.iter().enumerate() {
                    prop_assert!(place.has(node) || Some(weight) != most || *weight == 0);
                    prop_assert!(!place.has(node) || *weight > 0);
                }
                prop_assert!(!place.has(weights.len()) && !place.has(MAX_NODES));
            }
        }
    }
}
