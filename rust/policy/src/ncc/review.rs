// SPDX-License-Identifier: GPL-2.0

//! What becomes of a replica when the other copies, or the replica itself, fall out of use.

/// Reads from one node alone that justify moving the original there.
const SOLE_READS: u8 = 8;
/// How long a mapped replica of data must have been the only copy in use.
const SOLE_MAPPED_MS: u32 = 1000;
/// Times of use are coarser than ages, so differences below this mean nothing.
const CLOCK_SLACK_MS: u32 = 100;

/// How a replica has been used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Reads since the last look.
    pub hits: u32,
    /// Time since it was last read, or made.
    pub idle_ms: u32,
    /// Time since any other copy of the page was read.
    pub others_idle_ms: u32,
    /// Whether it is or has been mapped.
    pub mapped: bool,
}

/// The outcome of a review.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fate {
    /// Several nodes use the page, or it is too early to tell.
    Keep,
    /// Only this node uses the page: move the original here.
    Promote,
    /// Only other nodes use the page: drop the replica.
    Expire,
}

/// The waiting times of a review.
#[derive(Clone, Copy, Debug)]
pub struct Review {
    /// How long a busy replica must have been the only copy ever used.
    pub promote_ms: u32,
    /// How long a copy must have gone unused, while another was used, to count as abandoned.
    pub idle_ms: u32,
}

impl Review {
    /// Judges a replica that was made `age_ms` ago and has reached `frequency`. `text` is for
    /// program text, which the next run may want on any node.
    ///
    /// Nodes that share a file often read it in bursts, seconds apart, and moving it after each
    /// would undo the replication. So once a page has been shared, only the long wait applies.
    /// A use shortly before the replica was made counts as sharing.
    pub fn judge(&self, usage: Usage, age_ms: u32, frequency: u8, text: bool) -> Fate {
        let shared =
            usage.others_idle_ms <= age_ms.saturating_add(self.promote_ms.max(CLOCK_SLACK_MS));
        if !shared {
            let busy = frequency >= SOLE_READS && age_ms >= self.promote_ms;
            let mapped = usage.mapped && age_ms >= SOLE_MAPPED_MS;
            if (busy || mapped) && !text || age_ms >= self.idle_ms {
                return Fate::Promote;
            }
        } else if usage.others_idle_ms.saturating_sub(usage.idle_ms) >= self.idle_ms {
            return Fate::Promote;
        } else if usage.idle_ms.saturating_sub(usage.others_idle_ms) >= self.idle_ms {
            return Fate::Expire;
        }
        Fate::Keep
    }
}

/// Whether a folio that reclaim has chosen should move to a node with `copies` of its `pages`.
pub fn worth_rescuing(pages: usize, copies: usize, idle_ms: u32, limit_ms: u32) -> bool {
    copies >= pages.div_ceil(2) && idle_ms < limit_ms
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEVER: u32 = u32::MAX;

    fn judge(idle_s: u32, others_idle_s: u32, age_s: u32, frequency: u8) -> Fate {
        let review = Review {
            promote_ms: 5_000,
            idle_ms: 30_000,
        };
        let usage = Usage {
            hits: 0,
            idle_ms: idle_s * 1000,
            others_idle_ms: others_idle_s.saturating_mul(1000),
            mapped: false,
        };
        review.judge(usage, age_s * 1000, frequency, false)
    }

    #[test]
    fn a_moved_job_takes_its_cache_along() {
        assert_eq!(judge(0, NEVER, 4, 200), Fate::Keep);
        assert_eq!(judge(0, NEVER, 5, 7), Fate::Keep);
        assert_eq!(judge(0, NEVER, 5, 8), Fate::Promote);
        assert_eq!(judge(30, NEVER, 30, 1), Fate::Promote);
    }

    #[test]
    fn shared_data_stays_through_bursts_and_pauses() {
        assert_eq!(judge(0, 20, 100, 255), Fate::Keep);
        assert_eq!(judge(0, 12, 10, 255), Fate::Keep);
        assert_eq!(judge(20, 0, 100, 255), Fate::Keep);
        assert_eq!(judge(500, 510, 600, 255), Fate::Keep);
    }

    #[test]
    fn the_abandoned_copy_of_shared_data_goes() {
        assert_eq!(judge(1, 31, 100, 2), Fate::Promote);
        assert_eq!(judge(31, 1, 100, 255), Fate::Expire);
    }

    #[test]
    fn a_coarse_clock_does_not_hide_sharing() {
        let review = Review {
            promote_ms: 0,
            idle_ms: 30_000,
        };
        let usage = Usage {
            others_idle_ms: 1_004,
            ..Usage::default()
        };
        assert_eq!(review.judge(usage, 1_000, 255, false), Fate::Keep);
    }

    #[test]
    fn mapped_data_moves_soon_and_text_late() {
        let review = Review {
            promote_ms: 5_000,
            idle_ms: 30_000,
        };
        let usage = Usage {
            others_idle_ms: NEVER,
            mapped: true,
            ..Usage::default()
        };
        assert_eq!(review.judge(usage, 1_000, 1, false), Fate::Promote);
        assert_eq!(review.judge(usage, 29_000, 255, true), Fate::Keep);
    }

    #[test]
    fn only_recent_and_mostly_copied_folios_are_rescued() {
        assert!(worth_rescuing(1, 1, 0, 1000));
        assert!(worth_rescuing(512, 256, 999, 1000));
        assert!(!worth_rescuing(512, 255, 0, 1000));
        assert!(!worth_rescuing(1, 0, 0, 1000));
        assert!(!worth_rescuing(1, 1, 1000, 1000));
    }
}
