// SPDX-License-Identifier: GPL-2.0

//! Files that were cached before the policy saw them.

use super::machine::{page, Heap};
use crate::srm::{Geometry, Srm, Tag, WINDOW};
use proptest::prelude::*;

/// The pages that the cache holds.
const CAPACITY: usize = 1024;

fn srm(epoch: u8) -> Srm<Heap> {
    Srm::in_epoch(Geometry::new(64, 16).unwrap(), 1, epoch).unwrap()
}

/// Reads each file through, as a new process, and returns how many pages are to be confined.
fn walk(srm: &Srm<Heap>, process: usize, tags: &mut [Tag], size: usize) -> usize {
    let mut confined = 0;
    for (file, tag) in tags.iter_mut().enumerate() {
        for index in (0..size).step_by(WINDOW) {
            let pages = WINDOW.min(size - index);
            confined += pages * usize::from(srm.scan(process, page(file, index, size), pages, tag));
        }
    }
    confined
}

/// The walks, of so many, that confine anything. Each confines everything.
fn confining(srm: &Srm<Heap>, tags: &mut [Tag], size: usize, walks: usize) -> Vec<usize> {
    let confines = |&process: &usize| {
        let pages = walk(srm, process, tags, size);
        assert!(pages == 0 || pages == tags.len() * size, "{pages}");
        pages > 0
    };
    (1..=walks).filter(confines).collect()
}

#[test]
fn a_large_file_is_confined_by_its_third_scan_and_checked_ever_more_rarely() {
    let scans = confining(&srm(1), &mut [Tag::from_bits(0)], 2 * CAPACITY, 200);
    assert_eq!(scans, [3, 5, 9, 17, 33, 65, 129, 193]);
}

#[test]
fn a_hot_part_of_a_large_file_is_no_scan() {
    let (srm, mut tag) = (srm(1), Tag::from_bits(0));
    let mut windows = (0..CAPACITY / 2).step_by(WINDOW).cycle().take(10_000);
    assert!(!windows.any(|index| srm.scan(1, page(1, index, 4 * CAPACITY), WINDOW, &mut tag)));
}

#[test]
fn a_tree_that_was_placed_is_left_alone_but_only_in_that_epoch() {
    let mut tags = [srm(1).placed(Tag::from_bits(0)); 500];
    assert_eq!(confining(&srm(1), &mut tags, 8, 5), []);
    assert_eq!(confining(&srm(2), &mut tags, 8, 5), [3]);
}

#[test]
fn random_reads_make_a_small_file_hot() {
    let srm = srm(1);
    let reads = (1..100).find(|_| srm.read_at_random(7, 512, WINDOW));
    assert_eq!(reads, Some(3 * 512 / WINDOW));
}

proptest! {
    #![proptest_config(crate::seeded(32))]

    #[test]
    fn a_tree_is_confined_once_and_a_set_that_fits_never(size in 1..200usize, epoch: u8) {
        let mut tree = vec![Tag::from_bits(0); 2 * CAPACITY / size];
        prop_assert_eq!(confining(&srm(epoch), &mut tree, size, 8), [3]);
        let mut set = vec![Tag::from_bits(0); CAPACITY * 9 / 10 / size];
        prop_assert_eq!(confining(&srm(epoch), &mut set, size, 30), []);
    }
}
