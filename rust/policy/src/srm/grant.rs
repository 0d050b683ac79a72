// SPDX-License-Identifier: GPL-2.0

//! Answers that cover many pages, so that the policy is not asked about each.
//!
//! A grant is charged to its sequence or round at once, and the receipt returns what was not used.

use super::Event;

/// The most further pages that one answer covers.
pub const MAX_GRANT: usize = 63;

/// A colour for one page, and for those that continue it in the same thread, zone and file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The first page's colour.
    pub color: usize,
    /// How many further pages it covers.
    pub more: usize,
    /// Whether each of those takes the next colour, and not the same.
    pub in_turn: bool,
    /// To be handed back in the [`Receipt`].
    pub ticket: u32,
}

/// What became of a [`Grant`]'s further pages. The default is that there was none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Receipt {
    /// The grant's.
    pub ticket: u32,
    /// Pages that were allocated.
    pub used: usize,
    /// The rest.
    pub unused: usize,
}

/// What a grant was charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Account {
    /// A run of the sequence in slot `sequence`.
    Run { sequence: usize, color: usize },
    /// The round of file pages in slot `turn`, for a reader that `sequence` may be watching.
    FileTurn {
        turn: usize,
        sequence: Option<usize>,
    },
    /// The round of other pages in slot `turn`.
    AnonTurn { turn: usize },
}

/// Enough for a slot or a colour.
const FIELD_BITS: u32 = 12;
const FIELD: usize = (1 << FIELD_BITS) - 1;

impl Account {
    #[inline]
    pub(super) fn ticket(self) -> u32 {
        let (kind, first, second) = match self {
            Self::Run { sequence, color } => (0, sequence, color),
            Self::FileTurn { turn, sequence } => (1, turn, sequence.unwrap_or(FIELD)),
            Self::AnonTurn { turn } => (2, turn, 0),
        };
        (kind << (2 * FIELD_BITS) | (first & FIELD) << FIELD_BITS | second & FIELD) as u32
    }

    #[inline]
    pub(super) fn of(ticket: u32) -> Self {
        let ticket = ticket as usize;
        let (first, second) = (ticket >> FIELD_BITS & FIELD, ticket & FIELD);
        match ticket >> (2 * FIELD_BITS) {
            0 => Self::Run {
                sequence: first,
                color: second,
            },
            1 => Self::FileTurn {
                turn: first,
                sequence: (second != FIELD).then_some(second),
            },
            _ => Self::AnonTurn { turn: first },
        }
    }

    /// What its pages count as.
    #[inline]
    pub(super) fn event(self) -> Event {
        match self {
            Self::Run { .. } => Event::Confined,
            Self::FileTurn { .. } => Event::Spread,
            Self::AnonTurn { .. } => Event::Rotated,
        }
    }
}
