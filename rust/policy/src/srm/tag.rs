// SPDX-License-Identifier: GPL-2.0

//! What is kept with each file. A tree has too many files for any table.

/// How far a file is on its way into a sequence, or out of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Unknown,
    /// It has been read.
    Seen,
    /// And again, after more than the cache holds.
    Walked,
    /// And again. This read confines it.
    Moving,
    Confined,
    /// Setting it free has failed once, or twice.
    Stuck,
    StuckTwice,
    Free,
}

/// A file's stage, and when it was last read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub stage: Stage,
    /// Whether it has been written beyond its end.
    pub(super) sparse: bool,
    /// Tells apart the times that the policy has been on.
    pub(super) epoch: u8,
    /// On the clock of [`super::scans`].
    pub(super) read_at: u16,
}

impl Tag {
    /// The tag that [`Tag::to_bits`] packed. Any bits give a valid one, and a new file has 0.
    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        let stage = match bits & 7 {
            0 => Stage::Unknown,
            1 => Stage::Seen,
            2 => Stage::Walked,
            3 => Stage::Moving,
            4 => Stage::Confined,
            5 => Stage::Stuck,
            6 => Stage::StuckTwice,
            _ => Stage::Free,
        };
        Self {
            stage,
            sparse: bits & 8 != 0,
            epoch: (bits >> 8) as u8,
            read_at: (bits >> 16) as u16,
        }
    }

    #[inline]
    pub fn to_bits(self) -> u32 {
        self.stage as u32
            | u32::from(self.sparse) << 3
            | u32::from(self.epoch) << 8
            | u32::from(self.read_at) << 16
    }

    /// Whether some of its pages may be in runs of one colour.
    #[inline]
    pub fn may_be_confined(self) -> bool {
        use Stage::{Confined, Moving, Stuck, StuckTwice};
        matches!(self.stage, Moving | Confined | Stuck | StuckTwice)
    }

    /// The tag after a try at setting it free. Pages that never move must not cost every `exec`.
    pub fn freed(self, wholly: bool) -> Self {
        let stage = match self.stage {
            _ if wholly => Stage::Free,
            Stage::Stuck => Stage::StuckTwice,
            Stage::StuckTwice => Stage::Free,
            _ => Stage::Stuck,
        };
        Self { stage, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn any_tag_survives_packing_and_is_free_after_three_tries(bits: u32) {
            let tag = Tag::from_bits(bits);
            prop_assert_eq!(Tag::from_bits(tag.to_bits()), tag);
            prop_assert!(!tag.freed(true).may_be_confined());
            let mut tries = core::iter::successors(Some(tag), |tag| Some(tag.freed(false))).take(4);
            prop_assert!(tries.any(|tag| !tag.may_be_confined()));
        }
    }
}
