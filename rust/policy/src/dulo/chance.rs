// SPDX-License-Identifier: GPL-2.0

//! The second chance: which candidates count as referenced, given the marks that Linux leaves.
//!
//! The access that brought a page in leaves a mark too, and must not count, or a scan would look
//! like a working set. So the meaning of a mark depends on whether the page has been here before.

use super::Block;

/// What earlier turns as a candidate have shown of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum History {
    /// It has had none.
    Fresh,
    /// It was read ahead and had not been used yet.
    Unread,
    /// It was mapped, and the mark of its first use has been cleared.
    Seen,
    /// It has been used again, or was here before it was noticed.
    Kept,
}

impl History {
    pub(super) fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Fresh,
            1 => Self::Unread,
            2 => Self::Seen,
            _ => Self::Kept,
        }
    }
}

/// The marks on a page. All but `active` and `mapped` were cleared at its last turn.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The LRU itself protects it.
    pub active: bool,
    /// It was used through a file descriptor.
    pub referenced: bool,
    /// It was used twice, or has been demoted from the active list.
    pub workingset: bool,
    pub mapped: bool,
    /// It was used through a page table.
    pub young: bool,
    /// It was used as code.
    pub executed: bool,
}

impl Block {
    /// The block as it should go round again, or `None` if it is to be evicted.
    pub fn second_chance(self, usage: Usage, file: bool) -> Option<Self> {
        let frequent = usage.active || usage.workingset;
        let history = match self.history {
            _ if usage.executed => History::Kept,
            // A fault activates what it maps, so at first only later faults tell anything.
            History::Fresh | History::Unread if usage.mapped => {
                (usage.young || usage.active).then_some(History::Seen)?
            }
            History::Fresh | History::Unread if file && frequent => History::Kept,
            History::Fresh if !usage.referenced => History::Unread,
            History::Seen if usage.young || usage.referenced && !usage.mapped => History::Kept,
            History::Kept if usage.young || usage.referenced || frequent => History::Kept,
            _ => return None,
        };
        Some(Self {
            history,
            reused: self.reused || history == History::Kept,
            ..self
        })
    }
}
