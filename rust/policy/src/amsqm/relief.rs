// SPDX-License-Identifier: GPL-2.0

//! How hard one round of reclaim searches for huge pages that hold zeros.

/// At this scan priority and below, an OOM kill may be near.
const DESPERATE: i32 = 3;
/// The searches for a huge page with zeros that one round of reclaim pays for.
const PROBES: usize = 64;

/// One such search, through some processes in turn.
pub struct Relief {
    desperate: bool,
    wanted: usize,
    freed: usize,
    probes: usize,
}

impl Relief {
    pub fn new(priority: i32, wanted: usize) -> Self {
        Self {
            desperate: priority <= DESPERATE,
            wanted,
            freed: 0,
            probes: PROBES,
        }
    }

    /// Whether every huge page is a suspect, and every process gets its own probes.
    pub fn is_desperate(&self) -> bool {
        self.desperate
    }

    pub fn freed(&self) -> usize {
        self.freed
    }

    /// Probes one process. `probe` returns the pages that it freed, or `None` if there is no
    /// suspect left. Returns whether to go on to the next process.
    pub fn search(&mut self, mut probe: impl FnMut() -> Option<usize>) -> bool {
        if self.desperate {
            self.probes = PROBES;
        }
        while self.freed < self.wanted && self.probes > 0 {
            self.probes -= 1;
            let Some(pages) = probe() else { break };
            self.freed += pages;
        }
        self.freed < self.wanted && (self.probes > 0 || self.desperate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The probes that three processes get, if each probe frees `pages`.
    fn probes(priority: i32, pages: usize) -> usize {
        let (mut relief, mut probes) = (Relief::new(priority, 32), 0);
        let mut probe = || {
            probes += 1;
            Some(pages)
        };
        (0..3).all(|_| relief.search(&mut probe));
        probes
    }

    #[test]
    fn it_stops_once_reclaim_has_enough() {
        assert_eq!(probes(12, 10), 4);
        assert_eq!(probes(0, 10), 4);
    }

    #[test]
    fn only_near_a_kill_does_each_process_get_probes_of_its_own() {
        assert_eq!(probes(4, 0), 64);
        assert_eq!(probes(3, 0), 3 * 64);
    }

    #[test]
    fn a_process_without_suspects_passes_the_turn_on() {
        let mut relief = Relief::new(12, 32);
        assert!(relief.search(|| None));
        assert!(!relief.search(|| Some(500)));
        assert_eq!(relief.freed(), 500);
    }
}
