// SPDX-License-Identifier: GPL-2.0

//! Which node a process counts as being on, and when its mappings are worth following.

/// A replica costs more to map and unmap than an original, which a program that is over in a
/// moment cannot win back.
const STARTUP_NS: u64 = 2_000_000;
/// Most processes are gone before a second look could confirm the first.
const MIN_AGE_NS: u64 = 100_000_000;
/// The most nodes that Linux supports.
const MAX_NODES: usize = 1024;

/// Whether a thread that has run for `cpu_ns` is still being loaded. The loader's mappings are
/// never `shared`.
pub fn just_started(cpu_ns: u64, shared: bool) -> bool {
    cpu_ns < STARTUP_NS && !shared
}

/// Whether a process has lived long enough for its page tables to be scanned.
pub fn worth_scanning(age_ns: u64) -> bool {
    age_ns >= MIN_AGE_NS
}

/// Where a process runs.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The node of at least three quarters of its threads.
    pub node: usize,
    visited: [u64; MAX_NODES / 64],
}

impl Place {
    /// `threads` is called twice, and each time reports the node of every thread.
    ///
    /// Threads share a page table, so following any smaller share of them would bounce it.
    pub fn find(threads: impl Fn(&mut dyn FnMut(usize))) -> Option<Self> {
        let (mut node, mut lead) = (0, 0usize);
        threads(&mut |at| {
            node = if lead == 0 { at } else { node };
            lead = if at == node { lead + 1 } else { lead - 1 };
        });
        let (mut visited, mut there, mut all) = ([0; MAX_NODES / 64], 0, 0);
        threads(&mut |at| {
            there += usize::from(at == node);
            all += 1;
            if let Some(word) = visited.get_mut(at / 64) {
                *word |= 1 << (at % 64);
            }
        });
        (all > 0 && there * 4 >= all * 3).then_some(Self { node, visited })
    }

    /// Whether any thread is on `node`.
    pub fn has_thread_on(&self, node: usize) -> bool {
        (self.visited.get(node / 64)).is_some_and(|word| word >> (node % 64) & 1 != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    fn find(nodes: &[usize]) -> Option<Place> {
        Place::find(|report| nodes.iter().copied().for_each(report))
    }

    #[test]
    fn three_quarters_of_the_threads_decide() {
        let node = |nodes: &[usize]| find(nodes).map(|place| place.node);
        assert_eq!(node(&[1, 2, 2, 2]), Some(2));
        assert_eq!(node(&[2, 2, 1]), None);
        assert_eq!(node(&[]), None);
    }

    #[test]
    fn a_node_beyond_the_last_has_no_thread() {
        let place = find(&[MAX_NODES, 1, 1, 1]).unwrap();
        assert!(!place.has_thread_on(MAX_NODES) && !place.has_thread_on(0));
    }

    #[test]
    fn young_processes_are_left_alone_unless_they_share() {
        assert!(just_started(STARTUP_NS - 1, false));
        assert!(!just_started(STARTUP_NS, false) && !just_started(0, true));
        assert!(worth_scanning(MIN_AGE_NS) && !worth_scanning(MIN_AGE_NS - 1));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn matches_a_plain_count(
            home in 0..MAX_NODES,
            strays in vec(prop::option::weighted(0.25, 0..MAX_NODES), 1..24),
        ) {
            let nodes: Vec<_> = strays.iter().map(|stray| stray.unwrap_or(home)).collect();
            let count = |node| nodes.iter().filter(|&&at| at == node).count();
            let expected = nodes.iter().copied().find(|&node| count(node) * 4 >= nodes.len() * 3);
            let place = find(&nodes);
            prop_assert_eq!(place.map(|place| place.node), expected);
            if let Some(place) = place {
                prop_assert!((0..MAX_NODES).all(|at| place.has_thread_on(at) == (count(at) > 0)));
            }
        }
    }
}
