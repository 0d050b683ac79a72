// SPDX-License-Identifier: GPL-2.0

//! How far a walk of a job's page tables goes at a time.

/// The entries in one turn. It bounds the time for which the address space is locked.
const ENTRIES: usize = 16_384;
/// A mapping counts as this many, even if it has none.
const MAPPING_COST: usize = 8;

/// What one turn has spent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turn(usize);

impl Turn {
    pub fn note_mapping(&mut self) {
        self.0 = self.0.saturating_add(MAPPING_COST);
    }

    /// It has walked so many entries of a page table, or with 0 a huge entry in the place of one.
    pub fn note_table(&mut self, entries: usize) {
        self.0 = self.0.saturating_add(entries).saturating_add(1);
    }

    pub fn is_over(&self) -> bool {
        self.0 >= ENTRIES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steps(step: fn(&mut Turn)) -> usize {
        let mut turn = Turn::default();
        let over = |_: &usize| {
            step(&mut turn);
            turn.is_over()
        };
        (1..).find(over).unwrap()
    }

    #[test]
    fn a_turn_ends_whatever_the_address_space_is_made_of() {
        assert_eq!(steps(|turn| turn.note_table(512)), 32);
        assert_eq!(steps(|turn| turn.note_table(0)), ENTRIES);
        assert_eq!(steps(Turn::note_mapping), 2048);
    }
}
