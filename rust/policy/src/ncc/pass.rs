// SPDX-License-Identifier: GPL-2.0

//! One note for a whole file, in the place of one for each page that has been read once.
//!
//! Most data is read once, in order. So a file remembers which node has read it how far, and the
//! pages up to there count as read once by that node. Any other remote use stops the pass.

/// A file's first pass.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Pass(pub u64);

/// A node, during one period for which passes are trusted.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub node: usize,
    pub epoch: u32,
}

const NODE_MASK: u64 = 0x3ff << 1;
const READER_MASK: u64 = 0x1_ffff << 1;
/// To the kernel, this makes the position one that no read has.
const STOPPED: u64 = 1 << 63;

#[inline]
fn node_bits(node: usize) -> u64 {
    (node as u64) << 1 & NODE_MASK
}

impl Pass {
    /// Of a file that no other node has used. Its local readers leave it so, and share no write.
    pub const NONE: Self = Self(0);
    /// No page has been written or evicted since the pass began. The kernel clears it.
    pub const INTACT: u64 = 1;
    /// Where the position of its next read is.
    pub const NEXT_SHIFT: u32 = 18;

    /// One that has read nothing yet.
    #[inline]
    pub fn new(reader: Reader) -> Self {
        Self((node_bits(reader.node) | u64::from(reader.epoch) << 11) & READER_MASK | Self::INTACT)
    }

    /// Whether a read at `start` would go on with it.
    #[inline]
    pub fn continues(self, node: usize, start: u64) -> bool {
        self.0 & NODE_MASK == node_bits(node) && self.0 >> Self::NEXT_SHIFT == start
    }

    /// After a read up to `end`, unless that is too far into the file.
    #[inline]
    pub fn after(self, end: u64) -> Option<Self> {
        let kept = self.0 & (READER_MASK | Self::INTACT);
        (end < STOPPED >> Self::NEXT_SHIFT).then_some(Self(kept | end << Self::NEXT_SHIFT))
    }

    /// Once pages have notes or replicas of their own, every read must look for those.
    #[inline]
    pub fn stopped(self) -> Self {
        Self(self.0 | STOPPED)
    }

    /// Whether it has stopped, and nothing counts as read by `node`.
    #[inline]
    pub fn is_over_for(self, node: usize) -> bool {
        self.0 & STOPPED != 0
            && self.0 & (NODE_MASK | Self::INTACT) != node_bits(node) | Self::INTACT
    }

    /// Whether the page that starts at `position` counts as read once by `reader`.
    pub fn covers(self, reader: Reader, position: u64) -> bool {
        let end = (self.0 & !STOPPED) >> Self::NEXT_SHIFT;
        self.0 & (READER_MASK | Self::INTACT) == Self::new(reader).0 && position < end
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const READER: Reader = Reader { node: 1, epoch: 7 };

    #[test]
    fn a_change_or_a_new_epoch_voids_what_it_has_read() {
        let pass = Pass::new(READER).after(8192).unwrap();
        assert!(pass.covers(READER, 4096) && !pass.stopped().is_over_for(1));
        assert!(!pass.covers(Reader { epoch: 8, ..READER }, 0));
        let changed = Pass(pass.0 - Pass::INTACT).after(9000).unwrap();
        assert!(!changed.covers(READER, 0) && changed.stopped().is_over_for(1));
    }

    #[test]
    fn it_ends_before_32_tib() {
        assert!(Pass::new(READER).after((1 << 45) - 1).is_some());
        assert!(Pass::new(READER).after(1 << 45).is_none());
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_covers_what_its_node_has_read(
            node in 0..1024usize, other in 0..1024usize, epoch: u32, end in 1..1u64 << 45,
        ) {
            let reader = Reader { node, epoch };
            let pass = Pass::new(reader).after(end).unwrap();
            prop_assert_eq!(pass.continues(other, end), other == node);
            prop_assert!(!pass.continues(node, end - 1) && !pass.stopped().continues(node, end));
            for pass in [pass, pass.stopped()] {
                prop_assert!(!pass.covers(reader, end));
                prop_assert_eq!(pass.covers(Reader { node: other, epoch }, end - 1), other == node);
            }
            prop_assert_eq!(pass.stopped().is_over_for(other), other != node);
            prop_assert!(!Pass::NONE.is_over_for(node) && Pass::NONE.stopped().is_over_for(node));
        }
    }
}
