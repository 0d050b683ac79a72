// SPDX-License-Identifier: GPL-2.0

//! Bounds on what colouring may cost the rest of the machine, whatever a run asks for.

use super::{Geometry, ZoneState};

/// The most of a zone that its pool holds, in thousandths.
pub const MAX_PERMILLE: usize = 100;
/// Fewer pages of each colour than this are not worth sorting: they make no runs.
const MIN_SORTED_RUN: usize = 4;

/// The most that the pool of a zone of `pages` holds.
pub fn most_held(pages: usize) -> usize {
    pages.saturating_mul(MAX_PERMILLE) / 1000
}

/// How many of the pages that a pool has `asked` for are added to kswapd's target. Colour is worth
/// some page cache, but only where that is plentiful.
pub fn shortfall(asked: usize, zone: &ZoneState) -> usize {
    asked.min(most_held(zone.managed)).min(zone.cache / 8)
}

/// A cgroup's part in a sort of `wanted` pages, if it has `own` of the node's `total` page cache.
pub fn sort_share(geometry: Geometry, wanted: usize, own: usize, total: usize) -> Option<usize> {
    let share = wanted.min(total).saturating_mul(own).checked_div(total)?;
    (geometry.per_color(share) >= MIN_SORTED_RUN).then_some(share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kswapd_is_asked_for_a_tenth_of_the_zone_and_an_eighth_of_the_cache_at_most() {
        let zone = |cache| ZoneState {
            managed: 10_000,
            cache,
            ..ZoneState::default()
        };
        assert_eq!(shortfall(50, &zone(800)), 50);
        assert_eq!(shortfall(5000, &zone(800)), 100);
        assert_eq!(shortfall(5000, &zone(9600)), 1000);
    }

    #[test]
    fn a_sort_is_shared_by_size_among_those_that_can_make_runs() {
        let geometry = Geometry::new(64, 0).unwrap();
        let share = |wanted, own, total| sort_share(geometry, wanted, own, total);
        assert_eq!(share(1024, 3000, 4000), Some(768));
        assert_eq!(share(1024, 1000, 4000), Some(256));
        assert_eq!(share(1024, 999, 4000), None);
        assert_eq!(share(usize::MAX, 1000, 4000), Some(1000));
        assert_eq!(share(1024, 0, 0), None);
    }
}
