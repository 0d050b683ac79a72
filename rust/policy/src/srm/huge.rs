// SPDX-License-Identifier: GPL-2.0

//! Choosing the broken huge pages to make whole again, and the frames to try in an exchange.
//!
//! A run of one colour takes a page or two out of each of many free huge pages. Until later runs
//! have used the rest, an allocation that does not compact finds fewer whole ones than it would
//! have. kcompactd does not help: it starts only when the last has gone, and stops at the first.

/// Huge pages by which the rebuilding can be behind the demand, and ahead of it.
const MAX_BEHIND: isize = 256;
const MAX_AHEAD: isize = 16;
/// The smallest free block that suggests a sparse huge page.
pub const MIN_HINT_ORDER: u8 = 3;
/// Huge pages in a row that cannot be emptied before a free list is given up.
const MAX_FAILURES: u8 = 8;
/// The pause after a search that found nothing.
pub const PAUSE_MS: u32 = 1000;

/// One search through a zone's free lists, from large blocks to small.
#[derive(Debug)]
pub struct Rebuild {
    /// The order of a huge page.
    huge: u8,
    order: u8,
    failures: u8,
}

impl Rebuild {
    pub fn new(huge: u8) -> Self {
        Self {
            huge,
            order: huge.saturating_sub(1),
            failures: 0,
        }
    }

    /// Whether another huge page may be asked for, with `owed` pages still to be made whole.
    pub fn accepts(huge: u8, owed: isize) -> bool {
        owed >> huge < MAX_BEHIND
    }

    /// Whether to go on. Once the debt is paid, the `targets` that were allocated for the moved
    /// pages are used up, since what is left of them is a broken huge page.
    pub fn goes_on(&self, owed: isize, targets: usize) -> bool {
        let pages = 1 << self.huge;
        owed >= pages || (owed > -MAX_AHEAD * pages && targets > pages as usize / 4)
    }

    /// The free list to take a candidate from, or `None` if all have been given up.
    pub fn order(&self) -> Option<u8> {
        (self.order >= MIN_HINT_ORDER).then_some(self.order)
    }

    /// The most pages in use that a candidate may have.
    pub fn most_used(&self) -> usize {
        (1 << self.huge) / 4 * 3
    }

    /// Notes whether a candidate was made whole. `None` means that the list had none.
    pub fn tried(&mut self, whole: Option<bool>) {
        self.failures = match whole {
            Some(true) => 0,
            Some(false) => self.failures.saturating_add(1),
            None => MAX_FAILURES,
        };
        if self.failures >= MAX_FAILURES {
            self.failures = 0;
            self.order = self.order.saturating_sub(1);
        }
    }
}

/// The most frames that one exchange frees, and how many it tries for each.
pub const MAX_EXCHANGE: usize = 32;
pub const PROBES_PER_PAGE: usize = 8;

/// The frame of `color` that probe number `probe` looks at, in a zone of `span` frames from
/// `start`. Probes are spread over the zone, so that no file's run loses more than a few pages.
///
/// `None` if the zone is too small to have a frame of every colour.
pub fn probe(start: usize, span: usize, colors: usize, color: usize, probe: u32) -> Option<usize> {
    let rows = span.checked_div(colors)?.min(u32::MAX as usize) as u64;
    let row = (u64::from(probe.wrapping_mul(0x61c8_8647)) * rows) >> 32;
    let first = (color + colors - start.checked_rem(colors)?).checked_rem(colors)?;
    (rows > 0).then_some(start + first + row as usize * colors)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_debt_is_bounded() {
        assert!(Rebuild::accepts(9, -512) && Rebuild::accepts(9, MAX_BEHIND * 512 - 1));
        assert!(!Rebuild::accepts(9, MAX_BEHIND * 512));
    }

    #[test]
    fn a_search_pays_the_debt_and_then_uses_up_its_targets() {
        let search = Rebuild::new(9);
        assert!(search.goes_on(512, 0) && search.goes_on(0, 129));
        assert!(!search.goes_on(511, 128) && !search.goes_on(-MAX_AHEAD * 512, 512));
        assert_eq!(search.most_used(), 384);
    }

    #[test]
    fn only_failures_in_a_row_give_up_a_list() {
        let mut search = Rebuild::new(9);
        for last in [true, true, false] {
            (1..MAX_FAILURES).for_each(|_| search.tried(Some(false)));
            assert_eq!(search.order(), Some(8));
            search.tried(Some(last));
        }
        assert_eq!(search.order(), Some(7));
    }

    #[test]
    fn empty_lists_are_passed_from_large_to_small() {
        let mut search = Rebuild::new(9);
        let orders = core::iter::from_fn(|| search.order().inspect(|_| search.tried(None)));
        assert_eq!(orders.collect::<Vec<_>>(), [8, 7, 6, 5, 4, 3]);
    }

    #[test]
    fn the_probes_of_an_exchange_are_spread_over_the_zone() {
        let probes = 0..(MAX_EXCHANGE * PROBES_PER_PAGE) as u32;
        let mut parts = [0; 16];
        probes.for_each(|n| parts[probe(0, 1 << 20, 64, 5, n).unwrap() >> 16] += 1);
        assert!(parts.iter().all(|hits| (14..=18).contains(hits)));
    }

    #[test]
    fn a_zone_without_every_colour_is_not_probed() {
        assert_eq!(probe(0, 63, 64, 63, 0), None);
        assert_eq!(probe(0, 63, 0, 0, 0), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_probe_is_in_the_zone_and_of_the_colour(
            start in 0..1usize << 40,
            span in 1024..8192usize,
            bits in 1..=10u32,
            color in 0..1024usize,
            number: u32,
        ) {
            let (colors, color) = (1 << bits, color % (1 << bits));
            let frame = probe(start, span, colors, color, number).unwrap();
            prop_assert!((start..start + span).contains(&frame));
            prop_assert_eq!(frame % colors, color);
        }
    }
}
