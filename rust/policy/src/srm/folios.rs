// SPDX-License-Identifier: GPL-2.0

//! Whether a filesystem with large folios gets groups or single pages.
//!
//! Reads and writes pay for each folio, so a group costs them a quarter of what its pages would.

use super::{FilePage, Tag, GROUP_ORDER};

/// A file that has grown this far will probably fill the rest of a group.
const GROWN: usize = 256;
/// Folios and readahead windows that get single pages after a group could not be coloured.
const SINGLES_FOR: usize = 64;

/// Whether to use a group at `page`, where the filesystem would take a folio of `order`.
///
/// Small appends get one too. It spares the policy three of four choices, which makes up for the
/// larger folios that it denies to others. But a hole inside a dirty folio makes XFS write that
/// folio and wait, so the first hole ends this for the file.
#[inline]
pub fn wants_group(page: FilePage, order: u8, tag: &mut Tag) -> bool {
    tag.sparse |= page.index > page.size;
    let appends = page.index == page.size && page.size >= GROWN && !tag.sparse;
    order >= GROUP_ORDER || appends && page.index % (1 << GROUP_ORDER) == 0
}

/// One CPU's retreat to single pages. Memory that is all in those has no groups to give.
#[derive(Debug, Default)]
pub struct Fallback {
    left: usize,
}

impl Fallback {
    /// Notes that no group of a useful colour was to be had.
    pub fn begin(&mut self) {
        self.left = SINGLES_FOR;
    }

    /// Whether to try for groups this time.
    #[inline]
    pub fn allows_groups(&mut self) -> bool {
        let allows = self.left == 0;
        self.left = self.left.saturating_sub(1);
        allows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(index: usize, size: usize) -> FilePage {
        FilePage {
            file: 1,
            index,
            size,
        }
    }

    #[test]
    fn only_large_requests_and_appends_to_a_grown_file_get_groups() {
        let wants =
            |index, size, order| wants_group(page(index, size), order, &mut Tag::from_bits(0));
        assert!(wants(0, 0, 2) && wants(8, 1000, 4) && wants(256, 256, 0) && wants(400, 400, 1));
        assert!(
            !wants(0, 0, 1) && !wants(252, 252, 0),
            "a small file would waste memory"
        );
        assert!(!wants(400, 1000, 1) && !wants(402, 402, 1));
    }

    #[test]
    fn a_file_with_a_hole_gets_no_more_than_it_asks_for() {
        let tag = &mut Tag::from_bits(0);
        assert!(!wants_group(page(400, 399), 0, tag));
        assert!(!wants_group(page(404, 404), 1, tag) && wants_group(page(404, 404), 2, tag));
    }

    #[test]
    fn groups_are_tried_again_after_a_while() {
        let mut fallback = Fallback::default();
        assert!(fallback.allows_groups());
        fallback.begin();
        assert_eq!((0..).find(|_| fallback.allows_groups()), Some(SINGLES_FOR));
    }
}
