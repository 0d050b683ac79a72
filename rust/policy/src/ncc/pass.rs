// SPDX-License-Identifier: GPL-2.0

//! One note for a whole file, in the place of one for each page that has been read once.
//!
//! Most data is read once, in order. So a file remembers which node has read it how far, and the
//! pages up to there count as read once by that node. Any other remote use stops the pass.

/// A file's first pass. All zero bits for a file that has not been read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Pass(pub u64);

/// A node, during one period for which passes are trusted.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub node: usize,
    pub epoch: u32,
}

impl Reader {
    const NODE_MASK: u64 = 0x3ff << 2;
    const MASK: u64 = 0xffff << 2;

    #[inline]
    fn bits(self) -> u64 {
        ((self.node as u64) << 2 & Self::NODE_MASK | u64::from(self.epoch) << 12) & Self::MASK
    }
}

impl Pass {
    /// No page has been written or evicted since the pass began. The kernel clears it.
    pub const INTACT: u64 = 1;
    /// It has met no remote page, so nothing is lost if another begins.
    pub const RESTARTS: u64 = 2;
    /// Where the position of its next read is.
    pub const NEXT_SHIFT: u32 = 18;
    /// To the kernel, this makes the position one that no read has.
    const STOPPED: u64 = 1 << 63;

    #[inline]
    fn next(self) -> u64 {
        (self.0 & !Self::STOPPED) >> Self::NEXT_SHIFT
    }

    /// Whether a read at `start` would begin a pass.
    #[inline]
    pub fn begins(self, start: u64) -> bool {
        start == 0 && (self.0 == 0 || self.0 & Self::RESTARTS != 0)
    }

    /// Whether a read at `start` would go on with this one.
    #[inline]
    pub fn continues(self, node: usize, start: u64) -> bool {
        let owner = self.0 & Reader::NODE_MASK == (node as u64) << 2;
        owner && self.0 >> Self::NEXT_SHIFT == start
    }

    /// One that has read nothing yet.
    #[inline]
    pub fn new(reader: Reader) -> Self {
        Self(reader.bits() | Self::INTACT | Self::RESTARTS)
    }

    /// After a read up to `end`, unless that is too far into the file.
    #[inline]
    pub fn after(self, end: u64, remote: bool) -> Option<Self> {
        let kept = Reader::MASK | Self::INTACT | if remote { 0 } else { Self::RESTARTS };
        let fits = end < Self::STOPPED >> Self::NEXT_SHIFT;
        fits.then_some(Self(self.0 & kept | end << Self::NEXT_SHIFT))
    }

    /// Once pages have notes or replicas of their own, every read must look for those.
    #[inline]
    pub fn stopped(self) -> Self {
        Self(self.0 & !Self::RESTARTS | Self::STOPPED)
    }

    /// Whether it has stopped, and nothing counts as read by `node`.
    #[inline]
    pub fn is_over_for(self, node: usize) -> bool {
        let counts = Self::INTACT | (node as u64) << 2;
        self.0 & Self::STOPPED != 0 && self.0 & (Reader::NODE_MASK | Self::INTACT) != counts
    }

    /// Whether the page that starts at `position` counts as read once by `reader`.
    pub fn covers(self, reader: Reader, position: u64) -> bool {
        self.0 & (Reader::MASK | Self::INTACT) == reader.bits() | Self::INTACT && position < self.next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const READER: Reader = Reader { node: 1, epoch: 7 };

    #[test]
    fn only_a_pass_that_met_no_remote_page_gives_way_to_another() {
        assert!(Pass(0).begins(0) && !Pass(0).begins(4096) && !Pass(0).stopped().begins(0));
        let local = Pass::new(READER).after(100, false).unwrap();
        assert!(local.begins(0) && !local.stopped().begins(0));
        let remote = local.after(200, true).unwrap();
        assert!(!remote.after(300, false).unwrap().begins(0));
    }

    #[test]
    fn a_change_or_a_new_epoch_voids_what_it_has_read() {
        let pass = Pass::new(READER).after(8192, true).unwrap();
        assert!(pass.covers(READER, 4096) && !pass.stopped().is_over_for(1));
        assert!(!pass.covers(Reader { epoch: 8, ..READER }, 0));
        let changed = Pass(pass.0 - Pass::INTACT).after(9000, true).unwrap();
        assert!(!changed.covers(READER, 0) && changed.stopped().is_over_for(1));
    }

    #[test]
    fn it_ends_before_32_tib() {
        assert!(Pass::new(READER).after((1 << 45) - 1, true).is_some());
        assert!(Pass::new(READER).after(1 << 45, true).is_none());
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_covers_what_its_node_has_read(
            node in 0..1024usize, other in 0..1024usize, epoch: u32, end in 1..1u64 << 45,
        ) {
            let reader = Reader { node, epoch };
            let pass = Pass::new(reader).after(end, true).unwrap();
            prop_assert_eq!(pass.continues(other, end), other == node);
            prop_assert!(!pass.continues(node, end - 1) && !pass.stopped().continues(node, end));
            for pass in [pass, pass.stopped()] {
                prop_assert!(!pass.covers(reader, end));
                prop_assert_eq!(pass.covers(Reader { node: other, epoch }, end - 1), other == node);
            }
            prop_assert_eq!(pass.stopped().is_over_for(other), other != node);
        }
    }
}
